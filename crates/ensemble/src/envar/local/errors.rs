//! The error bars of local EnVar, which take no runs.

use varda_core::internal::vector;
use varda_core::{Matrix, Real, Uncertainty};

/// Each ensemble counts this much, beside the one that follows it.
const FADING: f64 = 0.8;

/// How far the data narrow the prior of each unknown, pooled over the last ensembles.
///
/// Only the ratio of the posterior's variance to the prior's comes from the members, so an unknown
/// with no observation in reach keeps exactly its prior sd.
pub(super) struct Narrowing<T> {
    /// For each unknown, the sum of the squares of its draws from the prior.
    before: Vec<T>,
    /// The same for the posterior.
    after: Vec<T>,
    /// The last draws from the posterior, which give the correlations.
    draws: Matrix<T>,
}

impl<T: Real> Narrowing<T> {
    pub fn new(size: usize) -> Self {
        let zeros = vec![T::zero(); size];
        Self { before: zeros.clone(), after: zeros, draws: Matrix::zeros(size, 0) }
    }

    pub fn is_empty(&self) -> bool {
        self.draws.cols() == 0
    }

    /// Takes draws from the prior, and the same draws shrunk to the posterior.
    pub fn add(&mut self, prior: &Matrix<T>, posterior: Matrix<T>) {
        let fade = |sum: T, squares: T| T::of(FADING) * sum + squares;
        vector::update(&mut self.before, &row_squares(prior), fade);
        vector::update(&mut self.after, &row_squares(&posterior), fade);
        self.draws = posterior;
    }

    /// The last draws, with each row scaled to its pooled sd.
    pub fn into_uncertainty(self, prior_sd: &[T]) -> Uncertainty<T> {
        let mut factor = self.draws;
        let squares = row_squares(&factor);
        for (row, &prior_sd) in prior_sd.iter().enumerate() {
            let ratio = (self.after[row] / self.before[row]).min(T::one());
            let sd = prior_sd * ratio.sqrt();
            if squares[row].is_normal() {
                for column in factor.columns_mut() {
                    column[row] *= sd / squares[row].sqrt();
                }
            } else {
                // The last members left it on its bound.
                let col = row % factor.cols();
                factor[(row, col)] = sd;
            }
        }
        Uncertainty::new(factor).into_sampled()
    }
}

fn row_squares<T: Real>(matrix: &Matrix<T>) -> Vec<T> {
    let mut sums = vec![T::zero(); matrix.rows()];
    for column in matrix.columns() {
        vector::update(&mut sums, column, |sum, entry| sum + entry * entry);
    }
    sums
}
