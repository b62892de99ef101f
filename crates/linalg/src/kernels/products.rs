//! Matrix products, with their arguments checked.

use super::require_in_range;
use crate::product;
use varda_core::internal::require;
use varda_core::{Error, Matrix, MatrixRef, Real, Result};

/// Forms a product, given that the sizes of A and B that it sums over agree.
fn checked<T: Real>(
    a: MatrixRef<T>,
    b: MatrixRef<T>,
    sizes_agree: bool,
    rule: &str,
    form: impl FnOnce() -> Matrix<T>,
) -> Result<Matrix<T>> {
    if !sizes_agree {
        let shape = |matrix: MatrixRef<T>| format!("{} × {}", matrix.rows(), matrix.cols());
        return Err(Error::input(format!("A is {}, and B is {}", shape(a), shape(b)), rule));
    }
    require::finite("A", a.as_slice())?;
    require::finite("B", b.as_slice())?;

    let result = form();
    require_in_range("the product", result.as_slice())?;
    Ok(result)
}

/// A·B.
///
/// ```
/// use varda_linalg::kernels::multiply;
/// use varda_linalg::varda_core::Matrix;
///
/// // Two members of a state, and two sets of weights: their mean, and their difference.
/// let members = Matrix::from_columns(&[[1.0, 10.0], [3.0, 30.0]])?;
/// let weights = Matrix::from_columns(&[[0.5, 0.5], [-1.0, 1.0]])?;
///
/// let mixed = multiply(members.view(), weights.view())?;
/// assert_eq!(mixed, Matrix::from_columns(&[[2.0, 20.0], [2.0, 20.0]])?);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If B's rows are not as many as A's columns, or an entry of A, B or the product is not finite.
pub fn multiply<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Result<Matrix<T>> {
    let rule = "For A·B, give B a row for each column of A.";
    checked(a, b, a.cols() == b.rows(), rule, || product::multiply(a, b))
}

/// Aᵀ·B, without forming Aᵀ.
///
/// ```
/// use varda_linalg::kernels::transpose_times;
/// use varda_linalg::varda_core::{Matrix, MatrixRef};
///
/// // The gradient Jᵀr of a straight line's misfit at three points.
/// let jacobian = Matrix::from_columns(&[[1.0, 1.0, 1.0], [0.0, 1.0, 2.0]])?;
/// let residuals = MatrixRef::from_column(&[0.5, -1.0, 2.0]);
///
/// assert_eq!(transpose_times(jacobian.view(), residuals)?.column(0), [1.5, 3.0]);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If A and B differ in their rows, or an entry of A, B or the product is not finite.
pub fn transpose_times<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Result<Matrix<T>> {
    let rule = "For Aᵀ·B, give both the same number of rows.";
    checked(a, b, a.rows() == b.rows(), rule, || product::multiply_transposed(a, b))
}

/// A·Bᵀ, without forming Bᵀ.
///
/// ```
/// use varda_linalg::kernels::times_transpose;
/// use varda_linalg::varda_core::Matrix;
///
/// // X·Yᵀ: how two variables vary with one observation, over the anomalies of two members.
/// let state = Matrix::from_columns(&[[1.0, -2.0], [-1.0, 2.0]])?;
/// let observed = Matrix::from_columns(&[[3.0], [-3.0]])?;
///
/// assert_eq!(times_transpose(state.view(), observed.view())?.column(0), [6.0, -12.0]);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If A and B differ in their columns, or an entry of A, B or the product is not finite.
pub fn times_transpose<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Result<Matrix<T>> {
    let rule = "For A·Bᵀ, give both the same number of columns.";
    checked(a, b, a.cols() == b.cols(), rule, || product::times_transpose(a, b))
}

/// Aᵀ·A, which comes out exactly symmetric.
///
/// ```
/// use varda_linalg::kernels::gram;
/// use varda_linalg::varda_core::Matrix;
///
/// // The Gauss-Newton Hessian JᵀJ of a straight line through three points.
/// let jacobian = Matrix::from_columns(&[[1.0, 1.0, 1.0], [0.0, 1.0, 2.0]])?;
///
/// assert_eq!(gram(jacobian.view())?, Matrix::from_columns(&[[3.0, 3.0], [3.0, 5.0]])?);
/// # Ok::<(), varda_linalg::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// If an entry of A or of the product is not finite.
pub fn gram<T: Real>(a: MatrixRef<T>) -> Result<Matrix<T>> {
    require::finite("A", a.as_slice())?;
    let result = product::gram(a);
    require_in_range("the product", result.as_slice())?;
    Ok(result)
}
