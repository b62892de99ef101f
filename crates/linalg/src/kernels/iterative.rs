//! Krylov methods, for a symmetric matrix that is known by its products.

use super::{Eigenpairs, divide, require_in_range, unit_of};
use crate::conjugate_gradient::{BlockMap, conjugate_gradient};
use varda_core::internal::{require, vector};
use varda_core::{Error, LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result, Seed};

/// The size of an operator, which must be square and not empty.
fn square_size<T: Real>(what: &str, operator: &dyn LinearOperator<T>) -> Result<usize> {
    let shape = operator.dimensions();
    require::length(&format!("a row of {what}"), shape.inputs, shape.outputs)?;
    require::at_least(&format!("the size of {what}"), shape.inputs, 1)?;
    Ok(shape.inputs)
}

/// ys ← A·xs, which must be finite.
fn product<T: Real>(
    what: &str,
    operator: &dyn LinearOperator<T>,
    xs: MatrixRef<T>,
    mut ys: MatrixMut<T>,
) -> Result<()> {
    operator.tangent_many(xs, ys.view_mut())?;
    if vector::all_finite(ys.as_slice()) {
        return Ok(());
    }
    let cause = format!("a product with {what} holds NaN or infinity");
    Err(Error::numerical(cause, "Check that its entries are finite. Rescale them, or use f64."))
}

/// Estimates the outer eigenpairs of a symmetric matrix from its products alone (Lanczos 1950).
///
/// It returns one Ritz pair for each of `steps`, or for each row if those are fewer. The largest
/// and the least values converge first, and those between them are not yet eigenvalues: test a pair
/// by |A·v − λ·v|. A repeated eigenvalue may appear only once. The start is drawn from `seed`.
///
/// Each step takes one product, and two more test the symmetry. Keeping the basis orthogonal takes
/// 2·n·steps² multiplications, and memory for `steps` vectors.
///
/// ```
/// use varda_linalg::kernels::lanczos;
/// use varda_linalg::varda_core::Matrix;
///
/// // 200 errors that share a bias: I + 0.1·11ᵀ, whose leading eigenvalue is 21.
/// let covariance = Matrix::from_fn(200, 200, |row, col| f64::from(row == col) + 0.1);
/// let modes = lanczos(&covariance, 5, 1)?;
///
/// assert!((modes.values[4] - 21.0).abs() < 1e-10);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If `steps` is 0; if the matrix is empty, not square or not symmetric; or if a product fails or
/// is not finite.
pub fn lanczos<T: Real>(
    matrix: &dyn LinearOperator<T>,
    steps: usize,
    seed: impl Into<Seed>,
) -> Result<Eigenpairs<T>> {
    let size = square_size("the matrix", matrix)?;
    require::at_least("the number of Lanczos steps", steps, 1)?;
    let seed = seed.into();

    // Two random vectors show A's scale, and whether uᵀA·v = vᵀA·u.
    let probes = seed.split(0).normal_matrix::<T>(size, 2);
    let mut images = Matrix::zeros(size, 2);
    product("the matrix", matrix, probes.view(), images.view_mut())?;
    let unit = unit_of(images.as_slice());
    divide(images.as_mut_slice(), unit);
    let forward = vector::dot(probes.column(0), images.column(1));
    let backward = vector::dot(probes.column(1), images.column(0));
    if (forward - backward).abs() > T::epsilon().sqrt() * vector::norm(images.as_slice()) {
        let remedy = "Give a matrix that equals its transpose, such as Aᵀ·A.";
        return Err(Error::input("the matrix is not symmetric", remedy));
    }

    let mut scaled = |xs: MatrixRef<T>, mut ys: MatrixMut<T>| {
        product("the matrix", matrix, xs, ys.view_mut())?;
        divide(ys.as_mut_slice(), unit);
        Ok(())
    };
    Eigenpairs::rescaled(crate::lanczos::lanczos(&mut scaled, size, steps, seed.split(1))?, unit)
}

/// Solves A·x = b for a symmetric positive definite A, from its products alone (Hestenes and
/// Stiefel 1952).
///
/// Each iteration takes one product with A for all the right-hand sides together, and one more at
/// the end measures the residual. The iterations grow as the root of A's condition number.
///
/// ```
/// use varda_linalg::kernels::ConjugateGradient;
/// use varda_linalg::varda_core::{MatrixRef, SparseMatrix};
///
/// // −u″ = 2 between u(0) = u(100) = 0, whose solution is u = x·(100 − x).
/// let row = |k: usize| {
///     let neighbours = k.saturating_sub(1)..(k + 2).min(99);
///     neighbours.map(move |col| (col, if col == k { 2.0 } else { -1.0f64 }))
/// };
/// let laplacian = SparseMatrix::from_rows(99, (0..99).map(row))?;
/// let source = MatrixRef::from_column(&[2.0; 99]);
/// let solution = ConjugateGradient::default().solve(&laplacian, source)?;
///
/// assert!(solution.converged);
/// assert!((solution.x[(49, 0)] - 2500.0).abs() < 1e-6);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct ConjugateGradient {
    tolerance: Option<f64>,
    max_iterations: Option<usize>,
}

/// What [`ConjugateGradient`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinearSolution<T> {
    /// A column for each right-hand side.
    pub x: Matrix<T>,
    /// The number of iterations.
    pub iterations: usize,
    /// The largest |b − A·x|/|b| of any column, from a product with the final x.
    pub residual: f64,
    /// Whether that is within the tolerance. It is not if the iterations ran out, or if the
    /// precision cannot reach the tolerance.
    pub converged: bool,
}

impl ConjugateGradient {
    /// Sets the relative residual |b − A·x|/|b| to reach. The default is the precision's √ε.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// Sets the most iterations. The default is ten times A's size.
    #[must_use]
    pub fn with_max_iterations(self, iterations: usize) -> Self {
        Self { max_iterations: Some(iterations), ..self }
    }

    /// Solves for each column of `right`, starting from zero. To stop short is no error: the
    /// solution says so.
    ///
    /// # Errors
    ///
    /// If the tolerance is not above zero, a shape does not fit, `right` is not finite, a product
    /// fails or is not finite, or A turns out not to be positive definite.
    pub fn solve<T: Real>(
        &self,
        matrix: &dyn LinearOperator<T>,
        right: MatrixRef<T>,
    ) -> Result<LinearSolution<T>> {
        self.run(matrix, None, right)
    }

    /// As [`solve`](Self::solve), with a symmetric positive definite `preconditioner` that is close
    /// to A⁻¹. Each iteration takes one product with it too.
    pub fn solve_preconditioned<T: Real>(
        &self,
        matrix: &dyn LinearOperator<T>,
        preconditioner: &dyn LinearOperator<T>,
        right: MatrixRef<T>,
    ) -> Result<LinearSolution<T>> {
        let what = "the preconditioner";
        require::length(what, square_size(what, preconditioner)?, right.rows())?;
        self.run(matrix, Some(&mut |xs, ys| product(what, preconditioner, xs, ys)), right)
    }

    fn run<T: Real>(
        &self,
        matrix: &dyn LinearOperator<T>,
        preconditioner: Option<&mut BlockMap<T>>,
        right: MatrixRef<T>,
    ) -> Result<LinearSolution<T>> {
        let size = square_size("the matrix", matrix)?;
        require::length("each right-hand side", right.rows(), size)?;
        require::finite("the right-hand side", right.as_slice())?;
        let tolerance = self.tolerance.unwrap_or(T::epsilon().as_f64().sqrt());
        require::positive("the tolerance", tolerance)?;
        let limit = self.max_iterations.unwrap_or(10 * size);

        let units: Vec<T> = right.columns().map(unit_of).collect();
        let mut right = right.to_matrix();
        for (column, &unit) in right.columns_mut().zip(&units) {
            divide(column, unit);
        }

        // The recurrence's residual drifts from the true one, so it aims lower. Below ε it goes on
        // falling while the true one does not.
        let aim = T::of(0.5 * tolerance).max(T::epsilon());
        let mut times_matrix =
            |xs: MatrixRef<T>, ys: MatrixMut<T>| product("the matrix", matrix, xs, ys);
        let found =
            conjugate_gradient(&mut times_matrix, preconditioner, right.view(), aim, limit)?;
        if !found.converged && found.iterations < limit {
            let cause = "the matrix or its preconditioner is not positive definite";
            return Err(Error::input(cause, "Add a little to its diagonal, or solve with Aᵀ·A."));
        }

        let mut x = found.x;
        let residual = largest_residual(matrix, x.view(), right.view())?;
        for (column, &unit) in x.columns_mut().zip(&units) {
            vector::scale(column, unit);
        }
        require_in_range("the solution", x.as_slice())?;
        let converged = residual <= tolerance;
        Ok(LinearSolution { x, iterations: found.iterations, residual, converged })
    }
}

/// The largest |b − A·x|/|b| over the columns in which b is not zero.
fn largest_residual<T: Real>(
    matrix: &dyn LinearOperator<T>,
    x: MatrixRef<T>,
    right: MatrixRef<T>,
) -> Result<f64> {
    let mut images = Matrix::zeros(right.rows(), right.cols());
    product("the matrix", matrix, x, images.view_mut())?;

    let mut largest = 0.0f64;
    for (b, image) in right.columns().zip(images.columns()) {
        let length = vector::norm(b);
        if length > T::zero() {
            largest = largest.max((vector::norm(&vector::difference(b, image)) / length).as_f64());
        }
    }
    Ok(largest)
}
