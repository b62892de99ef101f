//! The estimators against dense inverses, and what their tests share.

mod approximate;
mod bfgs;
mod error_bars;
mod exact;
mod fixed;
mod modified_cholesky;

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use varda_core::internal::stats::rms;
use varda_core::internal::vector::cast;
use varda_core::{Differentiable, Gaussian, Matrix, Position, Problem, Real};
use varda_covariance::{Coordinates, Posterior};
use varda_linalg::internal::Cholesky;
use varda_linalg::{Correlation, Geometry, Spatial};

const PRIOR_SD: f64 = 2.0;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn inverse(matrix: &Matrix<f64>) -> Matrix<f64> {
    let mut inverse = Matrix::identity(matrix.rows());
    Cholesky::new(matrix.view()).unwrap().solve(inverse.as_mut_slice());
    inverse
}

fn line(size: usize) -> Coordinates {
    Coordinates::new(Geometry::Plane, Position::along_line(size), 0.0).unwrap()
}

/// Unknowns on a line, whose prior errors are correlated over `length`, and observations with an
/// sd of 1.
fn problem<T: Real, G: Differentiable<T>>(operator: G, length: Option<f64>) -> Problem<T, G> {
    let shape = operator.shape();
    let mean = vec![T::zero(); shape.inputs];
    let sd = vec![T::of(PRIOR_SD); shape.inputs];
    let prior = match length {
        None => Gaussian::diagonal(mean, sd),
        Some(length) => {
            let positions = Position::along_line(shape.inputs);
            let covariance =
                Spatial::new(Correlation::Exponential, length, Geometry::Plane, &positions, sd);
            Gaussian::new(mean, covariance.unwrap())
        }
    };

    let observations = Gaussian::isotropic(vec![T::zero(); shape.outputs], T::one()).unwrap();
    Problem::new(operator, observations).unwrap().with_prior(prior.unwrap()).unwrap()
}

/// The whole covariance, column by column.
fn dense<T: Real>(posterior: &Posterior<T>) -> Matrix<f64> {
    let column = |index| cast(&posterior.column(index).unwrap());
    let columns: Vec<Vec<f64>> = (0..posterior.variances().len()).map(column).collect();
    Matrix::from_columns(&columns).unwrap()
}

/// The RMS relative error of the sds.
fn sd_error<T: Real>(estimate: &Posterior<T>, exact: &Posterior<T>) -> f64 {
    let pairs = estimate.sd().into_iter().zip(exact.sd());
    rms(pairs.map(|(estimate, exact)| (estimate / exact).as_f64() - 1.0))
}
