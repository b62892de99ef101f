//! Covariances and kernels against dense algebra.

mod covariances;
mod damped;
mod fixed;
mod geometry;
mod hybrid;
mod kernels;
mod local;
mod operators;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{Matrix, Real};

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn to_f64<T: Real>(matrix: &Matrix<T>) -> Matrix<f64> {
    Matrix::from_vec(cast(matrix.as_slice()), matrix.rows(), matrix.cols()).unwrap()
}

/// A·B by its definition, in `f64`.
fn plain_product<T: Real>(a: &Matrix<T>, b: &Matrix<T>) -> Matrix<f64> {
    Matrix::from_fn(a.rows(), b.cols(), |row, col| {
        (0..a.cols()).map(|k| a[(row, k)].as_f64() * b[(k, col)].as_f64()).sum()
    })
}

#[track_caller]
fn assert_close<A: Real, B: Real>(found: &[A], expected: &[B], tolerance: f64) {
    let gap = largest_gap::<f64>(&cast(found), &cast(expected));
    assert!(gap < tolerance, "a gap of {gap:e}, where {tolerance:e} is allowed");
}
