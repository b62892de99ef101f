use crate::product::{multiply_into, multiply_transposed};
use varda_core::{LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result, Shape};

/// A large matrix as an operator. A plain [`Matrix`] is one too, but takes a block of vectors one at a time.
#[derive(Clone, Debug)]
pub struct DenseOperator<T>(Matrix<T>);

impl<T: Real> DenseOperator<T> {
    /// A row for each output, and a column for each input.
    pub fn new(matrix: Matrix<T>) -> Result<Self> {
        varda_core::internal::require::finite("the matrix", matrix.as_slice())
            .map(|()| Self(matrix))
    }
}

impl<T: Real> LinearOperator<T> for DenseOperator<T> {
    fn dimensions(&self) -> Shape {
        self.0.dimensions()
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.0.tangent(dx, dy)
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.0.adjoint(ay, ax)
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, dys: MatrixMut<T>) -> Result<()> {
        self.dimensions()
            .check_many(dxs, dys.view())
            .map(|()| multiply_into(self.0.view(), dxs, dys))
    }

    fn adjoint_many(&self, ays: MatrixRef<T>, mut axs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ays, axs.view())?;
        axs.as_mut_slice().copy_from_slice(multiply_transposed(self.0.view(), ays).as_slice());
        Ok(())
    }
}

varda_core::linear_operator!(DenseOperator);
