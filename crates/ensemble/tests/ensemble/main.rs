//! The ensemble methods against the Kalman analysis, and their promises.

mod cycling;
mod degenerate;
mod esmda;
mod filters;
mod fixed_unknowns;
mod hybrid_prior;
mod large;
mod local_mlef;
mod majorization;
mod mlef;
mod solvers;

use proptest::prelude::*;
use varda_core::internal::vector::{add_scaled, cast, difference};
use varda_core::{Matrix, MatrixRef, Real};
use varda_linalg::internal::{Cholesky, multiply, multiply_transposed, times_transpose};

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 16,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// A mean and a covariance.
type Moments = (Vec<f64>, Matrix<f64>);

/// A copy in `f64`.
fn wide<T: Real>(matrix: MatrixRef<T>) -> Matrix<f64> {
    Matrix::from_vec(cast(matrix.as_slice()), matrix.rows(), matrix.cols()).unwrap()
}

/// The members' mean, and their covariance X·Xᵀ/(N − 1).
fn moments<T: Real>(ensemble: MatrixRef<T>) -> Moments {
    let ensemble = wide(ensemble);
    let mean = ensemble.view().mean();
    let scale = (ensemble.cols() as f64 - 1.0).sqrt();
    let root = Matrix::from_fn(mean.len(), ensemble.cols(), |row, member| {
        (ensemble[(row, member)] - mean[row]) / scale
    });
    (mean, times_transpose(root.view(), root.view()))
}

/// The textbook analysis, for observations with an sd of 1.
fn kalman<T: Real>(prior: Moments, operator: &Matrix<T>, observed: &[T]) -> Moments {
    let (mut mean, mut covariance) = prior;
    let operator = wide(operator.view());

    // Kᵀ = (H·P·Hᵀ + I)⁻¹·H·P.
    let cross_covariance = multiply(operator.view(), covariance.view());
    let mut innovation_covariance = times_transpose(cross_covariance.view(), operator.view());
    for k in 0..operator.rows() {
        innovation_covariance[(k, k)] += 1.0;
    }
    let mut gain = cross_covariance.clone();
    Cholesky::new(innovation_covariance.view()).unwrap().solve(gain.as_mut_slice());

    // x ← x + K·(y − H·x).
    let predicted = multiply(operator.view(), MatrixRef::from_column(&mean));
    let innovation = difference(&cast(observed), predicted.as_slice());
    let increment = multiply_transposed(gain.view(), MatrixRef::from_column(&innovation));
    add_scaled(&mut mean, 1.0, increment.as_slice());

    // P ← P − K·H·P.
    let reduction = multiply_transposed(gain.view(), cross_covariance.view());
    add_scaled(covariance.as_mut_slice(), -1.0, reduction.as_slice());
    (mean, covariance)
}
