//! The linear algebra that varda's methods are built on, for your own methods.
//!
//! | job | call | cost in multiplications |
//! |---|---|---|
//! | A·B, Aᵀ·B, A·Bᵀ | [`multiply`], [`transpose_times`], [`times_transpose`] | m·n·k |
//! | Aᵀ·A | [`gram`] | down to half of that |
//! | solve with a positive definite matrix | [`Cholesky`] | n³/6, then n² a column |
//! | the same, from products alone | [`ConjugateGradient`] | a product an iteration |
//! | every eigenpair of a symmetric matrix | [`symmetric_eigen`] | a few n³ |
//! | its outer eigenpairs, from products alone | [`lanczos`] | a product a step |
//!
//! Each works in `f32` and `f64`, and gives the same bits on any number of threads. A shape that
//! does not fit, a NaN or an infinity is an error of the kind `Input`, and an overflow is one of
//! the kind `Numerical`.

mod factorisations;
mod iterative;
mod products;

pub use factorisations::{Cholesky, Eigenpairs, symmetric_eigen};
pub use iterative::{ConjugateGradient, LinearSolution, lanczos};
pub use products::{gram, multiply, times_transpose, transpose_times};

use varda_core::internal::vector;
use varda_core::{Error, Real, Result};

/// A result from finite input must be finite itself.
fn require_in_range<T: Real>(what: &str, values: &[T]) -> Result<()> {
    if vector::all_finite(values) {
        return Ok(());
    }
    Err(Error::numerical(format!("{what} overflows"), "Rescale the numbers, or use f64."))
}

/// The largest magnitude, or 1 if all are zero. In this unit, sums of squares neither overflow nor
/// vanish.
fn unit_of<T: Real>(values: &[T]) -> T {
    let largest = values.iter().map(|value| value.abs()).fold(T::zero(), T::max);
    if largest.is_zero() { T::one() } else { largest }
}

fn divide<T: Real>(values: &mut [T], unit: T) {
    for value in values {
        *value /= unit;
    }
}
