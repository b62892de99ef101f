use crate::product::{multiply_into, multiply_transposed};
use varda_core::internal::require;
use varda_core::{LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result, Shape};

/// A large matrix as an operator. A plain [`Matrix`] is one too, but takes a block of vectors one
/// at a time.
#[derive(Clone, Debug)]
pub struct DenseOperator<T> {
    matrix: Matrix<T>,
}

impl<T: Real> DenseOperator<T> {
    /// A row for each output, and a column for each input.
    pub fn new(matrix: Matrix<T>) -> Result<Self> {
        require::finite("the matrix", matrix.as_slice())?;
        Ok(Self { matrix })
    }
}

impl<T: Real> LinearOperator<T> for DenseOperator<T> {
    fn dimensions(&self) -> Shape {
        self.matrix.dimensions()
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.matrix.tangent(dx, dy)
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.matrix.adjoint(ay, ax)
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, dys: MatrixMut<T>) -> Result<()> {
        self.dimensions().check_many(dxs, dys.view())?;
        multiply_into(self.matrix.view(), dxs, dys);
        Ok(())
    }

    fn adjoint_many(&self, ays: MatrixRef<T>, mut axs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ays, axs.view())?;
        axs.as_mut_slice().copy_from_slice(multiply_transposed(self.matrix.view(), ays).as_slice());
        Ok(())
    }
}

varda_core::linear_operator!(DenseOperator);
