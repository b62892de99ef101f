//! Small matrix operations, named so that an analysis reads as its equations do.

use varda_core::internal::vector;
use varda_core::{LinearOperator, Matrix, Real, Result};

/// Aᵀ·y.
pub(crate) fn transpose_times<T: Real>(matrix: &Matrix<T>, y: &[T]) -> Result<Vec<T>> {
    let mut product = vec![T::zero(); matrix.cols()];
    matrix.adjoint(y, &mut product)?;
    Ok(product)
}

/// A ← A + value·I.
pub(crate) fn add_to_diagonal<T: Real>(matrix: &mut Matrix<T>, value: T) {
    for k in 0..matrix.cols() {
        matrix[(k, k)] += value;
    }
}

/// A ← scale·A + shift·1ᵀ.
pub(crate) fn scale_and_shift<T: Real>(matrix: &mut Matrix<T>, scale: T, shift: &[T]) {
    for column in matrix.columns_mut() {
        vector::update(column, shift, |entry, shift| scale * entry + shift);
    }
}
