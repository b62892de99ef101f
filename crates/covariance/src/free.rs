//! The unknowns that the prior does not hold fixed.

use varda_core::{Gaussian, Matrix, MatrixRef, Real};

/// The unknowns whose prior sd is above zero. Probes and spot checks are spent on these alone.
pub(crate) struct Free<T> {
    /// Their indices among all the unknowns.
    pub indices: Vec<usize>,
    /// Their prior sds.
    pub prior_sd: Vec<T>,
    /// The number of all the unknowns.
    total: usize,
}

impl<T: Real> Free<T> {
    pub fn of(prior: &Gaussian<T>) -> Self {
        let all = prior.sd().into_iter().enumerate();
        let (indices, prior_sd) = all.filter(|&(_, sd)| sd > T::zero()).unzip();
        Self { indices, prior_sd, total: prior.size() }
    }

    pub fn count(&self) -> usize {
        self.indices.len()
    }

    /// Their rows, of a matrix with a row for every unknown.
    pub fn select(&self, all: Matrix<T>) -> Matrix<T> {
        if self.count() == self.total {
            return all;
        }
        Matrix::from_fn(self.count(), all.cols(), |row, col| all[(self.indices[row], col)])
    }

    /// A matrix with a row for every unknown: these rows, and zeros for the fixed ones.
    pub fn embed(&self, rows: MatrixRef<T>) -> Matrix<T> {
        let mut all = Matrix::zeros(self.total, rows.cols());
        for (from, to) in rows.columns().zip(all.columns_mut()) {
            for (&value, &index) in from.iter().zip(&self.indices) {
                to[index] = value;
            }
        }
        all
    }
}
