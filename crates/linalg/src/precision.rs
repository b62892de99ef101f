//! Covariances that are given by a sparse inverse.

use varda_core::internal::require;
use varda_core::{Covariance, Error, Real, Result, SparseMatrix};

/// A covariance whose inverse is UᵀU for a sparse U: each variable is a regression on a few
/// earlier ones.
#[derive(Clone, Debug)]
pub struct SparsePrecision<T> {
    root: SparseMatrix<T>,
}

impl<T: Real> SparsePrecision<T> {
    /// Takes U. Each row must end with a variable that no earlier row has, and have only earlier
    /// rows' before it.
    pub fn new(root: SparseMatrix<T>) -> Result<Self> {
        require::length("the number of rows of the precision's root", root.rows(), root.cols())?;
        let mut seen = vec![false; root.cols()];
        for (index, row) in root.each_row().enumerate() {
            let is_earlier = |&(other, value): &(usize, T)| seen[other] && value.is_finite();
            match row {
                [others @ .., (own, pivot)]
                    if !seen[*own] && pivot.is_normal() && others.iter().all(is_earlier) =>
                {
                    seen[*own] = true;
                }
                _ => {
                    let cause = format!(
                        "row {index} of the precision's root is not triangular, or not finite"
                    );
                    let remedy = "End each row with its own variable, at a value that is not zero.";
                    return Err(Error::input(cause, remedy));
                }
            }
        }
        Ok(Self { root })
    }

    /// U.
    pub fn precision_root(&self) -> &SparseMatrix<T> {
        &self.root
    }

    fn regression(&self, row: usize) -> Regression<'_, T> {
        let entries = self.root.row(row);
        let last = entries.len() - 1;
        let (own, pivot) = entries[last];
        Regression { own, pivot, others: &entries[..last] }
    }
}

/// A row of U·x = v: `pivot·x[own] + Σ value·x[other] = v[row]`.
struct Regression<'a, T> {
    own: usize,
    pivot: T,
    others: &'a [(usize, T)],
}

/// The covariance's root is U⁻¹, so it takes a substitution, and whitening takes a product.
impl<T: Real> Covariance<T> for SparsePrecision<T> {
    fn size(&self) -> usize {
        self.root.cols()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        for (row, &v) in v.iter().enumerate() {
            let Regression { own, pivot, others } = self.regression(row);
            let mut rest = v;
            for &(other, value) in others {
                rest -= value * x[other];
            }
            x[own] = rest / pivot;
        }
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        let mut rest = x.to_vec();
        for (row, v) in v.iter_mut().enumerate().rev() {
            let Regression { own, pivot, others } = self.regression(row);
            *v = rest[own] / pivot;
            for &(other, value) in others {
                rest[other] -= value * *v;
            }
        }
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        for (v, row) in v.iter_mut().zip(self.root.each_row()) {
            *v = row.iter().map(|&(col, value)| value * x[col]).sum();
        }
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        x.fill(T::zero());
        for (&v, row) in v.iter().zip(self.root.each_row()) {
            for &(col, value) in row {
                x[col] += value * v;
            }
        }
    }
}
