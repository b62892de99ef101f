//! Factorisations of a symmetric matrix, with their arguments checked.

use super::{divide, require_in_range, unit_of};
use crate::factor::{self, Eigen, require_symmetric};
use varda_core::internal::{require, vector};
use varda_core::{Error, Matrix, MatrixRef, Real, Result};

/// A = L·Lᵀ, for a symmetric positive definite A and a lower triangular L.
///
/// The factor takes n³/6 multiplications, and then each right-hand side takes n².
///
/// ```
/// use varda_linalg::kernels::Cholesky;
/// use varda_linalg::varda_core::{Matrix, MatrixRef};
///
/// // The weights (H·B·Hᵀ + R)⁻¹·d of two innovations.
/// let covariance = Matrix::from_columns(&[[4.0, 2.0], [2.0, 5.0]])?;
/// let factor = Cholesky::new(covariance.view())?;
/// let weights = factor.solve(MatrixRef::from_column(&[2.0, -3.0]))?;
///
/// assert_eq!(factor.lower(), &Matrix::from_columns(&[[2.0, 1.0], [0.0, 2.0]])?);
/// assert_eq!(weights.column(0), [1.0, -1.0]);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Cholesky<T> {
    factor: factor::Cholesky<T>,
}

impl<T: Real> Cholesky<T> {
    /// Factorises A, of which both triangles must be given.
    ///
    /// # Errors
    ///
    /// If A is empty, or is not square, finite, symmetric and positive definite.
    pub fn new(matrix: MatrixRef<T>) -> Result<Self> {
        require::at_least("the size of the matrix", matrix.rows(), 1)?;
        require_symmetric("the matrix", matrix)?;
        let Some(factor) = factor::Cholesky::new(matrix) else {
            let remedy = "Add a little to its diagonal, or use `symmetric_eigen`.";
            return Err(Error::input("the matrix is not positive definite", remedy));
        };
        Ok(Self { factor })
    }

    /// L, with zeros above its diagonal.
    pub fn lower(&self) -> &Matrix<T> {
        self.factor.lower()
    }

    /// A⁻¹·right, for one column or several.
    ///
    /// # Errors
    ///
    /// If `right` has another number of rows than A, or it or the solution is not finite.
    pub fn solve(&self, right: MatrixRef<T>) -> Result<Matrix<T>> {
        require::length("each right-hand side", right.rows(), self.lower().rows())?;
        require::finite("the right-hand side", right.as_slice())?;

        let mut solution = right.to_matrix();
        self.factor.solve(solution.as_mut_slice());
        require_in_range("the solution", solution.as_slice())?;
        Ok(solution)
    }
}

/// Eigenvalues of a symmetric matrix, with their vectors.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpairs<T> {
    /// The eigenvalues, the least first.
    pub values: Vec<T>,
    /// An orthonormal column for each value.
    pub vectors: Matrix<T>,
}

impl<T: Real> Eigenpairs<T> {
    /// Those of A, from those of A/unit.
    pub(super) fn rescaled(eigen: Eigen<T>, unit: T) -> Result<Self> {
        let Eigen { mut values, vectors } = eigen;
        vector::scale(&mut values, unit);
        require_in_range("an eigenvalue", &values)?;
        Ok(Self { values, vectors })
    }
}

/// A = V·diag(values)·Vᵀ, for a symmetric A of which both triangles are given.
///
/// It takes a few times n³ multiplications. Each value is right to about ε times the largest.
///
/// ```
/// use varda_linalg::kernels::symmetric_eigen;
/// use varda_linalg::varda_core::Matrix;
///
/// // Two errors with a correlation of 0.8: most of the variance lies along their sum.
/// let covariance = Matrix::from_columns(&[[1.0, 0.8], [0.8, 1.0f64]])?;
/// let modes = symmetric_eigen(covariance.view())?;
///
/// let leading = modes.vectors.column(1);
/// assert!((modes.values[1] - 1.8).abs() < 1e-14);
/// assert!((leading[0] - leading[1]).abs() < 1e-14);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If A is empty, or is not square, finite and symmetric, or an eigenvalue overflows.
pub fn symmetric_eigen<T: Real>(matrix: MatrixRef<T>) -> Result<Eigenpairs<T>> {
    require::at_least("the size of the matrix", matrix.rows(), 1)?;
    require_symmetric("the matrix", matrix)?;

    let unit = unit_of(matrix.as_slice());
    let mut scaled = matrix.to_matrix();
    divide(scaled.as_mut_slice(), unit);
    Eigenpairs::rescaled(Eigen::new(scaled.view())?, unit)
}
