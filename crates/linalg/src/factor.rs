//! Dense factorisations.

use crate::backend::{self, View};
use crate::product::{multiply_into, times_transpose};
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{Error, Matrix, MatrixMut, MatrixRef, Real, Result};

pub(crate) fn breakdown() -> Error {
    Error::numerical(
        "a matrix factorisation met NaN or infinity",
        "Rescale the unknowns and observations, or use f64.",
    )
}

/// A = L·Lᵀ.
#[derive(Clone, Debug)]
pub struct Cholesky<T>(Matrix<T>);

impl<T: Real> Cholesky<T> {
    /// Reads the lower triangle. `None` if the matrix is not positive definite.
    pub fn new(matrix: MatrixRef<T>) -> Option<Self> {
        let lower =
            backend::cholesky(View::of(matrix)).filter(|lower| vector::all_finite(lower))?;
        Matrix::from_vec(lower, matrix.rows(), matrix.rows()).ok().map(Self)
    }

    /// As `new`, for a matrix that is positive definite unless the numbers have broken down.
    pub fn of_definite(matrix: MatrixRef<T>) -> Result<Self> {
        Self::new(matrix).ok_or_else(breakdown)
    }

    /// Takes a lower triangle as the factor.
    pub fn from_lower(lower: Matrix<T>) -> Self {
        Self(lower)
    }

    /// L.
    pub fn lower(&self) -> &Matrix<T> {
        &self.0
    }

    fn substitute(&self, triangle: View<T>, right: &mut [T]) {
        let (size, threads) =
            (self.0.rows().max(1), self.0.rows() * right.len() > 40 * WORTH_A_THREAD);
        spread(right.chunks_mut(128 * size).collect(), threads, |block| {
            backend::solve_triangular(triangle, block)
        });
    }

    /// right ← L⁻¹·right, for one column or several.
    pub fn forward(&self, right: &mut [T]) {
        self.substitute(View::of(self.0.view()), right);
    }

    /// right ← L⁻ᵀ·right.
    pub fn backward(&self, right: &mut [T]) {
        self.substitute(View::of(self.0.view()).t(), right);
    }

    /// right ← A⁻¹·right.
    pub fn solve(&self, right: &mut [T]) {
        self.forward(right);
        self.backward(right);
    }

    /// L⁻ᵀ, a root of A⁻¹.
    pub fn inverse_factor(&self) -> Matrix<T> {
        let mut factor = Matrix::identity(self.0.rows());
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
        let finite = vector::all_finite(matrix.as_slice());
        let (values, vectors) =
            finite.then(|| backend::eigen(View::of(matrix))).flatten().ok_or_else(breakdown)?;
        Ok(Self { values, vectors: Matrix::from_vec(vectors, matrix.rows(), matrix.rows())? })
    }

    /// V·diag(f(values)).
    pub fn scaled_vectors(&self, function: impl Fn(T) -> T) -> Matrix<T> {
        let mut scaled = self.vectors.clone();
        scaled
            .columns_mut()
            .zip(&self.values)
            .for_each(|(column, &value)| vector::scale(column, function(value)));
        scaled
    }

    /// The matrix function V·diag(f(values))·Vᵀ.
    pub fn map(&self, function: impl Fn(T) -> T) -> Matrix<T> {
        times_transpose(self.scaled_vectors(function).view(), self.vectors.view())
    }
}

/// (shift·I + G)^(−1/2), for a positive semi-definite G.
///
/// A well-conditioned matrix takes a few products of the coupled Newton-Schulz iteration, rescaled at each step to the
/// interval that holds the spectrum. At an ensemble's size that is several times faster than an eigendecomposition.
pub fn inverse_root<T: Real>(gram: MatrixRef<T>, shift: T) -> Result<Matrix<T>> {
    let (size, top) = (gram.rows(), shift + vector::norm(gram.as_slice()));
    let mut low = (shift / top).as_f64().sqrt();
    if !(low > 0.03) {
        return Ok(Eigen::new(gram)?.map(|value| (value.max(T::zero()) + shift).sqrt().recip()));
    }
    let (mut root, mut inverse) = (gram.to_matrix(), Matrix::identity(size));
    (0..size).for_each(|k| root[(k, k)] += shift);
    vector::scale(root.as_mut_slice(), top.recip());
    let (mut step, mut spare, mut first) = (root.clone(), root.clone(), true);
    while 1.0 - low > 4.0 * T::epsilon().as_f64() {
        // The roots of the eigenvalues of inverse·root lie in [low, 1]. This stretch sends both ends to one value.
        let stretch = (3.0 / (1.0 + low + low * low)).sqrt();
        low = 0.5 * stretch * low * (3.0 - (stretch * low).powi(2));
        if !first {
            multiply_into(inverse.view(), root.view(), step.view_mut());
        }
        vector::scale(step.as_mut_slice(), T::of(-0.5 * stretch.powi(3)));
        (0..size).for_each(|k| step[(k, k)] += T::of(1.5 * stretch));
        if std::mem::take(&mut first) {
            inverse.clone_from(&step);
        } else {
            multiply_into(step.view(), inverse.view(), spare.view_mut());
            std::mem::swap(&mut inverse, &mut spare);
        }
        if 1.0 - low > 4.0 * T::epsilon().as_f64() {
            multiply_into(root.view(), step.view(), spare.view_mut());
            std::mem::swap(&mut root, &mut spare);
        }
    }
    vector::scale(inverse.as_mut_slice(), top.sqrt().recip());
    Ok(inverse)
}

/// The pseudo-inverse, without the singular values below `cutoff` times the largest.
pub fn pseudo_inverse<T: Real>(matrix: MatrixRef<T>, cutoff: T) -> Result<Matrix<T>> {
    let count = matrix.rows().min(matrix.cols());
    if count == 0 {
        return Ok(Matrix::zeros(matrix.cols(), matrix.rows()));
    }
    let [left, values, right] = backend::singular(View::of(matrix)).ok_or_else(breakdown)?;
    let mut right = Matrix::from_vec(right, matrix.cols(), count)?;
    for (column, &value) in right.columns_mut().zip(&values) {
        vector::scale(column, if value > cutoff * values[0] { value.recip() } else { T::zero() });
    }
    Ok(times_transpose(right.view(), MatrixRef::new(&left, matrix.rows(), count)?))
}

/// Makes the columns orthonormal, in order, and returns which of them were independent. The others become zero.
pub fn orthonormalize<T: Real>(mut matrix: MatrixMut<T>) -> Vec<bool> {
    let (rows, mut independent) = (matrix.rows(), Vec::with_capacity(matrix.cols()));
    let mut overlaps = vec![T::zero(); matrix.cols()];
    let mut shadow = vec![T::zero(); rows];
    for col in 0..matrix.cols() {
        let (done, rest) = matrix.as_mut_slice().split_at_mut(col * rows);
        let (column, Ok(done)) = (&mut rest[..rows], MatrixRef::new(done, rows, col)) else {
            break;
        };
        let original = vector::norm(column);
        let mut length = original;
        // Gram-Schmidt, repeated once if much of the column cancelled.
        for _ in 0..2 {
            let overlaps = &mut overlaps[..col];
            backend::product(
                View::of(done).t(),
                View::of(MatrixRef::from_column(column)),
                overlaps,
                false,
            );
            backend::product(
                View::of(done),
                View::of(MatrixRef::from_column(overlaps)),
                &mut shadow,
                false,
            );
            vector::add_scaled(column, -T::one(), &shadow);
            let before = std::mem::replace(&mut length, vector::norm(column));
            if length > T::of(0.1) * before {
                break;
            }
        }
        independent.push(length > T::epsilon().sqrt() * original);
        vector::scale(column, if independent[col] { length.recip() } else { T::zero() });
    }
    independent
}
