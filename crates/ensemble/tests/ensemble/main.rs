//! The ensemble methods against the Kalman analysis, and their promises.

mod cycling;
mod filters;
mod solvers;

use proptest::prelude::*;
use varda_core::internal::vector::cast;
use varda_core::{Matrix, MatrixRef, Real};
use varda_linalg::internal::{Cholesky, multiply, times_transpose};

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

fn wide<T: Real>(matrix: MatrixRef<T>) -> Matrix<f64> {
    Matrix::from_vec(cast(matrix.as_slice()), matrix.rows(), matrix.cols()).unwrap()
}

fn moments<T: Real>(ensemble: MatrixRef<T>) -> Moments {
    let (ensemble, scale) = (wide(ensemble), (ensemble.cols() as f64 - 1.0).sqrt());
    let mean = ensemble.view().mean();
    let root = Matrix::from_fn(mean.len(), ensemble.cols(), |row, col| {
        (ensemble[(row, col)] - mean[row]) / scale
    });
    (mean, times_transpose(root.view(), root.view()))
}

/// The textbook analysis, for observations with an sd of 1.
fn kalman<T: Real>((mean, covariance): Moments, operator: &Matrix<T>, observed: &[T]) -> Moments {
    let (h, size) = (wide(operator.view()), mean.len());
    let hp = multiply(h.view(), covariance.view());
    let (mut total, mut gain) = (times_transpose(hp.view(), h.view()), hp.clone());
    (0..h.rows()).for_each(|k| total[(k, k)] += 1.0);
    Cholesky::new(total.view()).unwrap().solve(gain.as_mut_slice());
    let innovation =
        |k: usize| observed[k].as_f64() - (0..size).map(|col| h[(k, col)] * mean[col]).sum::<f64>();
    let analysis = (0..size)
        .map(|row| mean[row] + (0..h.rows()).map(|k| gain[(k, row)] * innovation(k)).sum::<f64>())
        .collect();
    (
        analysis,
        Matrix::from_fn(size, size, |a, b| {
            covariance[(a, b)] - (0..h.rows()).map(|k| gain[(k, a)] * hp[(k, b)]).sum::<f64>()
        }),
    )
}
