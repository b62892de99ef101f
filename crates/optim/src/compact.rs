use crate::Pairs;
use varda_core::internal::{spread, vector};
use varda_core::{Matrix, Real, Result};
use varda_linalg::internal::{Cholesky, gram, multiply, multiply_transposed};

/// The compact form of BFGS (Byrd, Nocedal and Schnabel 1994). With U = triu(SᵀY), W = S·U⁻ᵀ and M = diag(U) + YᵀDY,
/// H = D + W·M·Wᵀ − D·Y·Wᵀ − W·YᵀD.
pub struct Compact<T> {
    steps: Matrix<T>,
    changes: Matrix<T>,
    /// U⁻¹. Its leading block serves any number of the first pairs.
    inverse: Matrix<T>,
    curvatures: Vec<T>,
}

impl<T: Real> Compact<T> {
    /// The form of all the pairs.
    pub fn new(pairs: &Pairs<T>) -> Result<Self> {
        let (steps, changes): (Vec<_>, Vec<_>) = pairs.iter().unzip();
        let (steps, changes) = (Matrix::from_columns(&steps)?, Matrix::from_columns(&changes)?);
        // Only the lower triangle of YᵀS is read, and that is Uᵀ.
        let inverse = Cholesky::from_lower(multiply_transposed(changes.view(), steps.view()))
            .inverse_factor();
        Ok(Self { steps, changes, inverse, curvatures: pairs.curvatures().collect() })
    }

    /// W, W·M and D·Y, for the first `count` pairs and the starting diagonal D.
    pub fn parts(&self, count: usize, start: &[T]) -> [Matrix<T>; 3] {
        let changes = self.changes.view().column_range(0..count);
        let mut scaled = changes.to_matrix();
        scaled.columns_mut().for_each(|column| vector::update(column, start, |y, d| y * d));
        let mut middle = multiply_transposed(changes, scaled.view());
        (0..count).for_each(|k| middle[(k, k)] += self.curvatures[k]);
        let w = multiply(
            self.steps.view().column_range(0..count),
            self.inverse_transposed(count).view(),
        );
        let weighted = multiply(w.view(), middle.view());
        [w, weighted, scaled]
    }

    /// D ← diag(H), from the first `count` pairs, in O(n·count²). An entry that rounding spoils keeps its old value.
    pub fn update_diagonal(&self, count: usize, diagonal: &mut [T]) {
        // In blocks of rows, W and W·M never leave the cache.
        const HEIGHT: usize = 512;
        let threads = diagonal.len() * count * count > 20 * varda_core::internal::WORTH_A_THREAD;
        let rows = |matrix: &Matrix<T>, block: usize, height: usize| {
            let mut part = Matrix::zeros(height, count);
            part.columns_mut()
                .zip(matrix.columns())
                .for_each(|(part, whole)| part.copy_from_slice(&whole[block * HEIGHT..][..height]));
            part
        };
        let parts =
            spread(diagonal.chunks(HEIGHT).enumerate().collect(), threads, |(block, diagonal)| {
                let (mut changes, roots) = (
                    rows(&self.changes, block, diagonal.len()),
                    diagonal.iter().map(|d| d.sqrt()).collect::<Vec<_>>(),
                );
                changes
                    .columns_mut()
                    .for_each(|column| vector::update(column, &roots, |y, root| y * root));
                gram(changes.view())
            });
        let mut middle = Matrix::from_fn(count, count, |row, col| {
            if row == col { self.curvatures[row] } else { T::zero() }
        });
        parts
            .iter()
            .for_each(|part| vector::add_scaled(middle.as_mut_slice(), T::one(), part.as_slice()));
        let inverse = self.inverse_transposed(count);
        spread(diagonal.chunks_mut(HEIGHT).enumerate().collect(), threads, |(block, diagonal)| {
            let w = multiply(rows(&self.steps, block, diagonal.len()).view(), inverse.view());
            let (weighted, mut new) = (multiply(w.view(), middle.view()), diagonal.to_vec());
            for ((w, weighted), changes) in
                w.columns().zip(weighted.columns()).zip(self.changes.columns())
            {
                let scaled = changes[block * HEIGHT..].iter().zip(&*diagonal).map(|(&y, &d)| y * d);
                for (((new, &w), &weighted), scaled) in
                    new.iter_mut().zip(w).zip(weighted).zip(scaled)
                {
                    *new += w * (weighted - scaled - scaled);
                }
            }
            vector::update(diagonal, &new, |old, new| {
                if new > T::zero() && new.is_finite() { new } else { old }
            });
        });
    }

    fn inverse_transposed(&self, count: usize) -> Matrix<T> {
        Matrix::from_fn(count, count, |row, col| self.inverse[(col, row)])
    }
}
