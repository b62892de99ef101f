use crate::factor::{Cholesky, pseudo_inverse};
use varda_core::internal::{require, sample_root, vector};
use varda_core::{Covariance, Error, Matrix, MatrixRef, Real, Result};

/// out ← matrix·v.
fn apply<T: Real>(matrix: &Matrix<T>, v: &[T], out: &mut [T]) {
    out.fill(T::zero());
    let used = matrix.columns().zip(v).filter(|(_, weight)| !weight.is_zero());
    used.for_each(|(column, &weight)| vector::add_scaled(out, weight, column));
}

/// out ← matrixᵀ·x.
fn apply_transpose<T: Real>(matrix: &Matrix<T>, x: &[T], out: &mut [T]) {
    out.iter_mut().zip(matrix.columns()).for_each(|(out, column)| *out = vector::dot(column, x));
}

/// A covariance that is given as a full matrix.
#[derive(Clone, Debug)]
pub struct Dense<T>(Cholesky<T>);

impl<T: Real> Dense<T> {
    /// The matrix must be symmetric and positive definite.
    pub fn new(matrix: MatrixRef<T>) -> Result<Self> {
        require::length("a row of the covariance", matrix.cols(), matrix.rows())?;
        require::finite("the covariance", matrix.as_slice())?;
        for (row, col) in (0..matrix.rows()).flat_map(|col| (0..col).map(move |row| (row, col))) {
            let slack = (matrix[(row, row)] * matrix[(col, col)] * T::epsilon()).abs().sqrt();
            if (matrix[(row, col)] - matrix[(col, row)]).abs() > slack {
                let cause =
                    format!("the covariance is not symmetric at row {row} and column {col}");
                return Err(Error::input(
                    cause,
                    "Give the whole matrix, with equal entries across the diagonal.",
                ));
            }
        }
        let remedy = "Add a little to its diagonal, or give its root to `LowRank`.";
        Cholesky::new(matrix)
            .map(Self)
            .ok_or_else(|| Error::input("the covariance is not positive definite", remedy))
    }
}

impl<T: Real> Covariance<T> for Dense<T> {
    fn size(&self) -> usize {
        self.0.lower().rows()
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        apply(self.0.lower(), v, x);
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        apply_transpose(self.0.lower(), x, v);
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        v.copy_from_slice(x);
        self.0.forward(v);
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        x.copy_from_slice(v);
        self.0.backward(x);
    }
}

/// A covariance S·Sᵀ of low rank, such as an ensemble's. As a prior, it confines the estimate to the span of S.
#[derive(Clone, Debug)]
pub struct LowRank<T> {
    root: Matrix<T>,
    inverse: Matrix<T>,
}

impl<T: Real> LowRank<T> {
    /// Takes S.
    pub fn new(root: Matrix<T>) -> Result<Self> {
        require::finite("the covariance's root", root.as_slice())?;
        let cutoff = T::epsilon() * T::of(100.0 + root.cols() as f64);
        Ok(Self { inverse: pseudo_inverse(root.view(), cutoff)?, root })
    }

    /// The sample covariance of an ensemble, a member a column.
    pub fn from_ensemble(members: MatrixRef<T>) -> Result<Self> {
        Self::new(sample_root(members)?)
    }
}

impl<T: Real> Covariance<T> for LowRank<T> {
    fn size(&self) -> usize {
        self.root.rows()
    }
    fn rank(&self) -> usize {
        self.root.cols()
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        apply(&self.root, v, x);
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        apply_transpose(&self.root, x, v);
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        apply(&self.inverse, x, v);
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        apply_transpose(&self.inverse, v, x);
    }
}
