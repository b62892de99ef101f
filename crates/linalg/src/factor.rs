//! Dense factorisations.

use crate::backend::{self, Singular, View};
use crate::product::times_transpose;
use varda_core::internal::{WORTH_A_THREAD, require, spread, vector};
use varda_core::{Error, Matrix, MatrixMut, MatrixRef, Real, Result};

pub(crate) fn breakdown() -> Error {
    Error::numerical(
        "a matrix factorisation met NaN or infinity",
        "Rescale the unknowns and observations, or use f64.",
    )
}

/// The matrix is square and finite, and equals its transpose to half of the precision's digits.
pub(crate) fn require_symmetric<T: Real>(what: &str, matrix: MatrixRef<T>) -> Result<()> {
    require::length(&format!("a row of {what}"), matrix.cols(), matrix.rows())?;
    require::finite(what, matrix.as_slice())?;

    // Each pair is judged in the units of its own two variables, which the diagonal gives.
    let scales: Vec<T> = (0..matrix.rows()).map(|k| matrix[(k, k)].abs().sqrt()).collect();
    let share = T::epsilon().sqrt();
    for col in 0..matrix.cols() {
        for row in 0..col {
            let upper = matrix[(row, col)];
            let size = (scales[row] * scales[col]).max(upper.abs());
            if (upper - matrix[(col, row)]).abs() > share * size {
                let cause = format!("{what} is not symmetric at row {row} and column {col}");
                let remedy = "Give the whole matrix, with equal entries across the diagonal.";
                return Err(Error::input(cause, remedy));
            }
        }
    }
    Ok(())
}

/// A ← A + shift·I.
pub(crate) fn add_to_diagonal<T: Real>(matrix: &mut Matrix<T>, shift: T) {
    for k in 0..matrix.cols() {
        matrix[(k, k)] += shift;
    }
}

/// A = L·Lᵀ.
#[derive(Clone, Debug)]
pub struct Cholesky<T> {
    lower: Matrix<T>,
}

impl<T: Real> Cholesky<T> {
    /// Reads the lower triangle. `None` if the matrix is not positive definite.
    pub fn new(matrix: MatrixRef<T>) -> Option<Self> {
        let lower =
            backend::cholesky(View::of(matrix)).filter(|lower| vector::all_finite(lower))?;
        Matrix::from_vec(lower, matrix.rows(), matrix.rows()).ok().map(Self::from_lower)
    }

    /// As `new`, for a matrix that is positive definite unless the numbers have broken down.
    pub fn of_definite(matrix: MatrixRef<T>) -> Result<Self> {
        Self::new(matrix).ok_or_else(breakdown)
    }

    /// Takes a lower triangle as the factor.
    pub fn from_lower(lower: Matrix<T>) -> Self {
        Self { lower }
    }

    /// L.
    pub fn lower(&self) -> &Matrix<T> {
        &self.lower
    }

    fn substitute(&self, triangle: View<T>, right: &mut [T]) {
        const BLOCK_COLUMNS: usize = 128;
        let size = self.lower.rows();
        let threads = size * right.len() > 40 * WORTH_A_THREAD;
        let blocks = right.chunks_mut(BLOCK_COLUMNS * size.max(1)).collect();
        spread(blocks, threads, |block| backend::solve_triangular(triangle, block));
    }

    /// right ← L⁻¹·right, for one column or several.
    pub fn forward(&self, right: &mut [T]) {
        self.substitute(View::of(self.lower.view()), right);
    }

    /// right ← L⁻ᵀ·right.
    pub fn backward(&self, right: &mut [T]) {
        self.substitute(View::of(self.lower.view()).t(), right);
    }

    /// right ← A⁻¹·right.
    pub fn solve(&self, right: &mut [T]) {
        self.forward(right);
        self.backward(right);
    }

    /// L⁻ᵀ, a root of A⁻¹.
    pub fn inverse_factor(&self) -> Matrix<T> {
        let mut factor = Matrix::identity(self.lower.rows());
        self.backward(factor.as_mut_slice());
        factor
    }
}

/// A = V·diag(values)·Vᵀ, with rising values.
#[derive(Clone, Debug)]
pub struct Eigen<T> {
    /// The eigenvalues.
    pub values: Vec<T>,
    /// The eigenvectors, one a column.
    pub vectors: Matrix<T>,
}

impl<T: Real> Eigen<T> {
    /// Reads the lower triangle.
    pub fn new(matrix: MatrixRef<T>) -> Result<Self> {
        if matrix.rows() == 0 {
            return Ok(Self { values: Vec::new(), vectors: Matrix::zeros(0, 0) });
        }
        if !vector::all_finite(matrix.as_slice()) {
            return Err(breakdown());
        }
        let (values, vectors) = backend::eigen(View::of(matrix)).ok_or_else(breakdown)?;
        Ok(Self { values, vectors: Matrix::from_vec(vectors, matrix.rows(), matrix.rows())? })
    }

    /// V·diag(f(values)).
    pub fn scaled_vectors(&self, function: impl Fn(T) -> T) -> Matrix<T> {
        let mut scaled = self.vectors.clone();
        for (column, &value) in scaled.columns_mut().zip(&self.values) {
            vector::scale(column, function(value));
        }
        scaled
    }

    /// The matrix function V·diag(f(values))·Vᵀ.
    pub fn map(&self, function: impl Fn(T) -> T) -> Matrix<T> {
        times_transpose(self.scaled_vectors(function).view(), self.vectors.view())
    }
}

/// The pseudo-inverse, without the singular values below `cutoff` times the largest.
pub fn pseudo_inverse<T: Real>(matrix: MatrixRef<T>, cutoff: T) -> Result<Matrix<T>> {
    let count = matrix.rows().min(matrix.cols());
    if count == 0 {
        return Ok(Matrix::zeros(matrix.cols(), matrix.rows()));
    }

    // A⁺ = V·Σ⁺·Uᵀ.
    let Singular { left, values, right } =
        backend::singular(View::of(matrix)).ok_or_else(breakdown)?;
    let mut right = Matrix::from_vec(right, matrix.cols(), count)?;
    for (column, &value) in right.columns_mut().zip(&values) {
        vector::scale(column, if value > cutoff * values[0] { value.recip() } else { T::zero() });
    }
    Ok(times_transpose(right.view(), MatrixRef::new(&left, matrix.rows(), count)?))
}

/// Makes the columns orthonormal, in order, and returns which of them were independent. The others
/// become zero.
pub fn orthonormalize<T: Real>(mut matrix: MatrixMut<T>) -> Vec<bool> {
    let rows = matrix.rows();
    let mut independent = Vec::with_capacity(matrix.cols());
    let mut overlaps = vec![T::zero(); matrix.cols()];
    let mut projection = vec![T::zero(); rows];
    for col in 0..matrix.cols() {
        let (done, rest) = matrix.as_mut_slice().split_at_mut(col * rows);
        let Ok(basis) = MatrixRef::new(done, rows, col) else { break };
        let basis = View::of(basis);
        let column = &mut rest[..rows];
        let overlaps = &mut overlaps[..col];

        // Gram-Schmidt, q ← q − Q·Qᵀq, repeated once if much of the column cancelled.
        let original = vector::norm(column);
        let mut length = original;
        for _ in 0..2 {
            backend::product(basis.t(), View::column(column), overlaps, false);
            backend::product(basis, View::column(overlaps), &mut projection, false);
            vector::add_scaled(column, -T::one(), &projection);
            let before = length;
            length = vector::norm(column);
            if length > T::of(0.1) * before {
                break;
            }
        }

        let is_independent = length > T::epsilon().sqrt() * original;
        vector::scale(column, if is_independent { length.recip() } else { T::zero() });
        independent.push(is_independent);
    }
    independent
}
