//! LAST_DIAG's update (Bousserez et al. 2015, Eq. 21), arranged for the thousands of them that
//! full cycles take.
//!
//! With U = triu(SᵀY), C = diag(U) and Z = Y·U⁻¹, the first k pairs around D give (Eq. 15)
//!
//! Hₖ = (I − Sₖ·Zₖᵀ)·D·(I − Zₖ·Sₖᵀ) + Sₖ·Eₖ·Sₖᵀ, where E = U⁻ᵀ·C·U⁻¹.
//!
//! U⁻¹ is triangular, so Zₖ and Eₖ are the leading parts of Z and E, which are found once. An
//! update then takes 3·n·k² operations.

use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{Matrix, Real, Result};
use varda_linalg::internal::{Cholesky, gram, multiply, multiply_transposed};
use varda_optim::Pairs;

/// In blocks of so many rows, the products never leave the cache.
const HEIGHT: usize = 512;

pub(crate) struct FullCycle<T> {
    blocks: Vec<Block<T>>,
    /// E.
    from_curvatures: Matrix<T>,
}

/// Some neighbouring unknowns.
struct Block<T> {
    /// Their rows of S.
    steps: Matrix<T>,
    /// Their rows of Z.
    duals: Matrix<T>,
    /// For each k, the diagonal of I − 2·Sₖ·Zₖᵀ.
    kept: Matrix<T>,
}

impl<T: Real> FullCycle<T> {
    pub fn new(pairs: &Pairs<T>) -> Result<Self> {
        let (steps, changes): (Vec<_>, Vec<_>) = pairs.iter().unzip();
        let steps = Matrix::from_columns(&steps)?;
        let changes = Matrix::from_columns(&changes)?;
        let count = pairs.len();

        // The lower triangle of YᵀS is Uᵀ.
        let products = multiply_transposed(changes.view(), steps.view());
        let roots: Vec<T> = (0..count).map(|k| products[(k, k)].sqrt()).collect();
        let inverse = Cholesky::from_lower(products).inverse_factor();
        let scaled = Matrix::from_fn(count, count, |row, col| roots[row] * inverse[(row, col)]);

        let duals = multiply(changes.view(), inverse.view());
        let firsts = (0..steps.rows()).step_by(HEIGHT);
        let blocks = firsts.map(|first| Block::new(&steps, &duals, first)).collect();
        Ok(Self { blocks, from_curvatures: gram(scaled.view()) })
    }

    /// D ← diag(Hₖ), for k = `count`.
    pub fn update(&self, count: usize, diagonal: &mut [T]) {
        let threads = diagonal.len() * count * count > 20 * WORTH_A_THREAD;

        // Eₖ + Zₖᵀ·D·Zₖ.
        let mut middle = Matrix::from_fn(count, count, |row, col| self.from_curvatures[(row, col)]);
        let blocks = self.blocks.iter().zip(diagonal.chunks(HEIGHT)).collect();
        for part in spread(blocks, threads, |(block, diagonal)| block.gram(count, diagonal)) {
            vector::add_scaled(middle.as_mut_slice(), T::one(), part.as_slice());
        }

        let blocks = self.blocks.iter().zip(diagonal.chunks_mut(HEIGHT)).collect();
        spread(blocks, threads, |(block, diagonal)| block.update(&middle, diagonal));
    }
}

impl<T: Real> Block<T> {
    fn new(steps: &Matrix<T>, duals: &Matrix<T>, first: usize) -> Self {
        let height = HEIGHT.min(steps.rows() - first);
        let rows_of = |whole: &Matrix<T>| {
            Matrix::from_fn(height, whole.cols(), |row, col| whole[(first + row, col)])
        };
        let steps = rows_of(steps);
        let duals = rows_of(duals);

        let mut kept = Matrix::zeros(height, steps.cols());
        for row in 0..height {
            let mut share = T::one();
            for col in 0..steps.cols() {
                share -= T::of(2.0) * steps[(row, col)] * duals[(row, col)];
                kept[(row, col)] = share;
            }
        }
        Self { steps, duals, kept }
    }

    /// Its part of Zₖᵀ·D·Zₖ.
    fn gram(&self, count: usize, diagonal: &[T]) -> Matrix<T> {
        let roots: Vec<T> = diagonal.iter().map(|entry| entry.sqrt()).collect();
        let mut scaled = self.duals.view().column_range(0..count).to_matrix();
        for column in scaled.columns_mut() {
            vector::update(column, &roots, |dual, root| dual * root);
        }
        gram(scaled.view())
    }

    /// D ← D ∘ diag(I − 2·Sₖ·Zₖᵀ) + diag(Sₖ·middle·Sₖᵀ).
    fn update(&self, middle: &Matrix<T>, diagonal: &mut [T]) {
        let count = middle.cols();
        let mut next = diagonal.to_vec();
        vector::update(&mut next, self.kept.column(count - 1), |entry, kept| entry * kept);

        let steps = self.steps.view().column_range(0..count);
        let weighted = multiply(steps, middle.view());
        for (step, weighted) in steps.columns().zip(weighted.columns()) {
            for ((entry, &step), &weighted) in next.iter_mut().zip(step).zip(weighted) {
                *entry += step * weighted;
            }
        }

        // An entry that rounding spoils keeps its old value.
        let sound = |old, new: T| if new > T::zero() && new.is_finite() { new } else { old };
        vector::update(diagonal, &next, sound);
    }
}
