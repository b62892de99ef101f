//! The inverse Hessian of BFGS as products of matrices, from which its diagonal comes cheaply.

use crate::Pairs;
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{Matrix, Real, Result};
use varda_linalg::internal::{Cholesky, gram, multiply, multiply_transposed};

/// In blocks of this many rows, W and W·M never leave the cache.
const BLOCK_HEIGHT: usize = 512;

/// The compact form of BFGS (Byrd, Nocedal and Schnabel 1994). With U = triu(SᵀY), W = S·U⁻ᵀ and
/// M = diag(U) + YᵀDY, the inverse Hessian is H = D + W·M·Wᵀ − D·Y·Wᵀ − W·YᵀD.
pub struct Compact<T> {
    /// S.
    steps: Matrix<T>,
    /// Y.
    changes: Matrix<T>,
    /// U⁻¹. Its leading block serves any number of the first pairs.
    inverse: Matrix<T>,
    /// diag(U): sᵀy of each pair.
    curvatures: Vec<T>,
}

impl<T: Real> Compact<T> {
    /// The form of all the pairs.
    pub fn new(pairs: &Pairs<T>) -> Result<Self> {
        let (steps, changes): (Vec<_>, Vec<_>) = pairs.iter().unzip();
        let steps = Matrix::from_columns(&steps)?;
        let changes = Matrix::from_columns(&changes)?;

        // Only the lower triangle of YᵀS is read, and that is Uᵀ.
        let products = multiply_transposed(changes.view(), steps.view());
        let inverse = Cholesky::from_lower(products).inverse_factor();

        Ok(Self { steps, changes, inverse, curvatures: pairs.curvatures().collect() })
    }

    /// W, W·M and D·Y, for the first `count` pairs and the starting diagonal D.
    pub fn parts(&self, count: usize, start: &[T]) -> [Matrix<T>; 3] {
        let steps = self.steps.view().column_range(0..count);
        let changes = self.changes.view().column_range(0..count);

        let mut scaled_changes = changes.to_matrix();
        scale_rows(&mut scaled_changes, start);

        let mut middle = multiply_transposed(changes, scaled_changes.view());
        for k in 0..count {
            middle[(k, k)] += self.curvatures[k];
        }

        let w = multiply(steps, self.inverse_transposed(count).view());
        let w_middle = multiply(w.view(), middle.view());
        [w, w_middle, scaled_changes]
    }

    /// D ← diag(H), from the first `count` pairs, in O(n·count²). An entry that rounding spoils
    /// keeps its old value.
    pub fn update_diagonal(&self, count: usize, diagonal: &mut [T]) {
        let threads = diagonal.len() * count * count > 20 * WORTH_A_THREAD;
        let middle = self.middle(count, diagonal, threads);
        let inverse = self.inverse_transposed(count);

        let blocks = diagonal.chunks_mut(BLOCK_HEIGHT).enumerate().collect();
        spread(blocks, threads, |(block, diagonal)| {
            let top = block * BLOCK_HEIGHT;
            let steps = block_of(&self.steps, top, diagonal.len(), count);
            let w = multiply(steps.view(), inverse.view());
            let w_middle = multiply(w.view(), middle.view());

            // Hᵢᵢ = Dᵢ + Σₖ Wᵢₖ·((W·M)ᵢₖ − 2·Dᵢ·Yᵢₖ).
            let mut updated = diagonal.to_vec();
            let height = updated.len();
            for k in 0..count {
                let w = &w.column(k)[..height];
                let w_middle = &w_middle.column(k)[..height];
                let change = &self.changes.column(k)[top..][..height];
                for i in 0..height {
                    let scaled_change = change[i] * diagonal[i];
                    updated[i] += w[i] * (w_middle[i] - scaled_change - scaled_change);
                }
            }

            let sound = |old, new: T| if new > T::zero() && new.is_finite() { new } else { old };
            vector::update(diagonal, &updated, sound);
        });
    }

    /// M = diag(U) + YᵀDY for the first `count` pairs, summed over blocks of rows in their order.
    fn middle(&self, count: usize, diagonal: &[T], threads: bool) -> Matrix<T> {
        let blocks = diagonal.chunks(BLOCK_HEIGHT).enumerate().collect();
        let terms = spread(blocks, threads, |(block, diagonal)| {
            let roots: Vec<T> = diagonal.iter().map(|entry| entry.sqrt()).collect();
            let mut changes = block_of(&self.changes, block * BLOCK_HEIGHT, roots.len(), count);
            scale_rows(&mut changes, &roots);
            gram(changes.view())
        });

        let mut middle = Matrix::zeros(count, count);
        for k in 0..count {
            middle[(k, k)] = self.curvatures[k];
        }
        for term in terms {
            vector::add_scaled(middle.as_mut_slice(), T::one(), term.as_slice());
        }
        middle
    }

    /// U⁻ᵀ for the first `count` pairs.
    fn inverse_transposed(&self, count: usize) -> Matrix<T> {
        Matrix::from_fn(count, count, |row, col| self.inverse[(col, row)])
    }
}

/// A copy of `height` rows from `top` down, of the first `count` columns.
fn block_of<T: Real>(matrix: &Matrix<T>, top: usize, height: usize, count: usize) -> Matrix<T> {
    let mut block = Matrix::zeros(height, count);
    for (part, whole) in block.columns_mut().zip(matrix.columns()) {
        part.copy_from_slice(&whole[top..][..height]);
    }
    block
}

/// A ← diag(factors)·A.
fn scale_rows<T: Real>(matrix: &mut Matrix<T>, factors: &[T]) {
    for column in matrix.columns_mut() {
        vector::update(column, factors, |entry, factor| entry * factor);
    }
}
