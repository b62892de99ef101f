use varda_core::internal::require;
use varda_core::{Covariance, Error, Real, Result, SparseMatrix};

/// A covariance whose inverse is UᵀU for a sparse U: each variable is a regression on a few earlier ones.
#[derive(Clone, Debug)]
pub struct SparsePrecision<T> {
    root: SparseMatrix<T>,
}

impl<T: Real> SparsePrecision<T> {
    /// Takes U. Each row must end with a variable that no earlier row has, and have only earlier rows' before it.
    pub fn new(root: SparseMatrix<T>) -> Result<Self> {
        require::length("the number of rows of the precision's root", root.rows(), root.cols())?;
        let mut seen = vec![false; root.cols()];
        for (index, row) in root.each_row().enumerate() {
            let sound = row.split_last().filter(|((own, pivot), others)| {
                !seen[*own]
                    && pivot.is_normal()
                    && others.iter().all(|(other, value)| seen[*other] && value.is_finite())
            });
            let Some(((own, _), _)) = sound else {
                let cause =
                    format!("row {index} of the precision's root is not triangular, or not finite");
                return Err(Error::input(
                    cause,
                    "End each row with its own variable, at a value that is not zero.",
                ));
            };
            seen[*own] = true;
        }
        Ok(Self { root })
    }

    /// U.
    pub fn precision_root(&self) -> &SparseMatrix<T> {
        &self.root
    }

    fn split(&self, row: usize) -> ((usize, T), &[(usize, T)]) {
        let entries = self.root.row(row);
        (entries[entries.len() - 1], &entries[..entries.len() - 1])
    }
}

impl<T: Real> Covariance<T> for SparsePrecision<T> {
    fn size(&self) -> usize {
        self.root.cols()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        for (row, &v) in v.iter().enumerate() {
            let ((own, pivot), others) = self.split(row);
            x[own] = others.iter().fold(v, |rest, &(other, value)| rest - value * x[other]) / pivot;
        }
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        let mut rest = x.to_vec();
        for (row, v) in v.iter_mut().enumerate().rev() {
            let ((own, pivot), others) = self.split(row);
            *v = rest[own] / pivot;
            others.iter().for_each(|&(other, value)| rest[other] -= value * *v);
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
            row.iter().for_each(|&(col, value)| x[col] += value * v);
        }
    }
}
