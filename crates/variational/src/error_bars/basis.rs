//! Orthonormal columns that grow a block at a time.

use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{multiply, multiply_transposed, orthonormalize};

/// Block Gram-Schmidt, in which nearly all the work is products of matrices.
pub(super) struct Basis<T> {
    length: usize,
    /// The columns, one after another.
    values: Vec<T>,
}

impl<T: Real> Basis<T> {
    /// No columns yet, of this length.
    pub fn new(length: usize) -> Self {
        Self { length, values: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.values.len() / self.length
    }

    /// Adds what is new in `block`, and returns the columns that were added.
    pub fn extend(&mut self, mut block: Matrix<T>) -> Result<Matrix<T>> {
        // The first pass drops a column that only rounding leaves. The second mends the rounding of
        // the first, and drops a column that it turns out to have made up.
        for least_share in [T::of(100.0) * T::epsilon(), T::of(0.5)] {
            let lengths: Vec<T> = block.columns().map(vector::norm).collect();
            self.project_out(&mut block)?;
            let is_new =
                |(column, &before): (&[T], &T)| vector::norm(column) > least_share * before;
            let kept: Vec<bool> = block.columns().zip(&lengths).map(is_new).collect();
            block.retain_columns(|column| kept[column]);

            let independent = orthonormalize(block.view_mut());
            block.retain_columns(|column| independent[column]);
        }
        self.values.extend_from_slice(block.as_slice());
        Ok(block)
    }

    /// X ← X − Q·QᵀX.
    fn project_out(&self, block: &mut Matrix<T>) -> Result<()> {
        if !self.values.is_empty() && block.cols() > 0 {
            let basis = MatrixRef::new(&self.values, self.length, self.len())?;
            let known = multiply(basis, multiply_transposed(basis, block.view()).view());
            vector::add_scaled(block.as_mut_slice(), -T::one(), known.as_slice());
        }
        Ok(())
    }

    pub fn into_matrix(self) -> Result<Matrix<T>> {
        let columns = self.len();
        Matrix::from_vec(self.values, self.length, columns)
    }
}
