//! Covariances whose root is held as a matrix.

use crate::factor::{Cholesky, pseudo_inverse, require_symmetric};
use crate::fixed::Free;
use varda_core::internal::{require, sample_root, vector};
use varda_core::{Covariance, Error, Matrix, MatrixRef, Real, Result};

/// out ← matrix·v.
fn apply<T: Real>(matrix: &Matrix<T>, v: &[T], out: &mut [T]) {
    out.fill(T::zero());
    for (column, &weight) in matrix.columns().zip(v) {
        if !weight.is_zero() {
            vector::add_scaled(out, weight, column);
        }
    }
}

/// out ← matrixᵀ·x.
fn apply_transpose<T: Real>(matrix: &Matrix<T>, x: &[T], out: &mut [T]) {
    for (out, column) in out.iter_mut().zip(matrix.columns()) {
        *out = vector::dot(column, x);
    }
}

/// A covariance that is given as a full matrix.
#[derive(Clone, Debug)]
pub struct Dense<T> {
    /// Of the free variables' matrix.
    factor: Cholesky<T>,
    free: Free,
}

impl<T: Real> Dense<T> {
    /// The matrix must be symmetric and positive definite, but for any variables whose row and
    /// column are all 0. A prior holds those fixed.
    pub fn new(matrix: MatrixRef<T>) -> Result<Self> {
        require_symmetric("the covariance", matrix)?;
        let variances: Vec<T> = (0..matrix.rows()).map(|k| matrix[(k, k)]).collect();
        for (index, column) in matrix.columns().enumerate() {
            if variances[index].is_zero() && !column.iter().all(T::is_zero) {
                return Err(Error::input(
                    format!("the covariance is not positive definite: variance {index} is 0"),
                    "To hold that variable fixed, set its whole row and column to 0.",
                ));
            }
        }

        let free = Free::of(&variances);
        let factor = if free.are_all() {
            Cholesky::new(matrix)
        } else {
            let kept = free.indices();
            let entry = |row: usize, col: usize| matrix[(kept[row], kept[col])];
            Cholesky::new(Matrix::from_fn(kept.len(), kept.len(), entry).view())
        };
        let Some(factor) = factor else {
            let remedy = "Add a little to its diagonal, or give its root to `LowRank`.";
            return Err(Error::input("the covariance is not positive definite", remedy));
        };
        Ok(Self { factor, free })
    }
}

impl<T: Real> Covariance<T> for Dense<T> {
    fn size(&self) -> usize {
        self.free.size()
    }

    fn rank(&self) -> usize {
        self.factor.lower().rows()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.free.write(x, |x| apply(self.factor.lower(), v, x));
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        apply_transpose(self.factor.lower(), &self.free.read(x), v);
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        v.copy_from_slice(&self.free.read(x));
        self.factor.forward(v);
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.free.write(x, |x| {
            x.copy_from_slice(v);
            self.factor.backward(x);
        });
    }
}

/// A covariance S·Sᵀ of low rank, such as an ensemble's. As a prior, it confines the estimate to
/// the span of S.
#[derive(Clone, Debug)]
pub struct LowRank<T> {
    root: Matrix<T>,
    /// The pseudo-inverse of the root.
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
