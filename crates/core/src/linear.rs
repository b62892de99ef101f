use crate::internal::scratch::Scratch;
use crate::internal::{WORTH_A_THREAD, spread, vector};
use crate::{Matrix, MatrixMut, MatrixRef, Real, Result, Shape, SparseMatrix};

/// A matrix A that is known by its products: the derivative of an operator at one point.
pub trait LinearOperator<T: Real>: Send + Sync {
    /// The lengths of dx and dy.
    fn dimensions(&self) -> Shape;

    /// dy ← A·dx.
    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()>;

    /// ax ← Aᵀ·ay.
    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()>;

    /// ax ← ax + Aᵀ·ay. Override this where it saves a pass over a long vector.
    fn add_adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        let mut scratch = Scratch::take();
        let term = scratch.values(ax.len());
        self.adjoint(ay, term)?;
        vector::add_scaled(ax, T::one(), term);
        Ok(())
    }

    /// `tangent` on each column.
    fn tangent_many(&self, dxs: MatrixRef<T>, mut dys: MatrixMut<T>) -> Result<()> {
        self.dimensions().check_many(dxs, dys.view())?;
        let pairs = dxs.columns().zip(dys.columns_mut()).collect();
        let threads = is_large(self.dimensions(), dxs.cols());
        spread(pairs, threads, |(dx, dy)| self.tangent(dx, dy)).into_iter().collect()
    }

    /// `adjoint` on each column.
    fn adjoint_many(&self, ays: MatrixRef<T>, mut axs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ays, axs.view())?;
        let pairs = ays.columns().zip(axs.columns_mut()).collect();
        let threads = is_large(self.dimensions(), ays.cols());
        spread(pairs, threads, |(ay, ax)| self.adjoint(ay, ax)).into_iter().collect()
    }

    /// The dense matrix, from one tangent a column or one adjoint a row, whichever are fewer.
    fn to_matrix(&self) -> Result<Matrix<T>> {
        let Shape { inputs, outputs } = self.dimensions();
        if inputs <= outputs {
            let mut matrix = Matrix::zeros(outputs, inputs);
            self.tangent_many(Matrix::identity(inputs).view(), matrix.view_mut())?;
            return Ok(matrix);
        }
        let mut transpose = Matrix::zeros(inputs, outputs);
        self.adjoint_many(Matrix::identity(outputs).view(), transpose.view_mut())?;
        Ok(transpose.view().transposed())
    }

    /// The entries that are not zero. Override this where the dense matrix would be too large.
    fn to_sparse(&self) -> Result<SparseMatrix<T>> {
        let dense = self.to_matrix()?;
        let nonzeros = |row| {
            dense.view().row(row).into_iter().enumerate().filter(|&(_, value)| value != T::zero())
        };
        SparseMatrix::from_rows(dense.cols(), (0..dense.rows()).map(nonzeros))
    }
}

/// Nothing is known of a product's cost but its size, so guess some tens of operations a value.
fn is_large(shape: Shape, columns: usize) -> bool {
    50 * (shape.inputs + shape.outputs) * columns > WORTH_A_THREAD
}

impl<T: Real, A: LinearOperator<T> + ?Sized> LinearOperator<T> for &A {
    fn dimensions(&self) -> Shape {
        (**self).dimensions()
    }
    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        (**self).tangent(dx, dy)
    }
    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        (**self).adjoint(ay, ax)
    }
    fn add_adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        (**self).add_adjoint(ay, ax)
    }
    fn tangent_many(&self, dxs: MatrixRef<T>, dys: MatrixMut<T>) -> Result<()> {
        (**self).tangent_many(dxs, dys)
    }
    fn adjoint_many(&self, ays: MatrixRef<T>, axs: MatrixMut<T>) -> Result<()> {
        (**self).adjoint_many(ays, axs)
    }
    fn to_matrix(&self) -> Result<Matrix<T>> {
        (**self).to_matrix()
    }
    fn to_sparse(&self) -> Result<SparseMatrix<T>> {
        (**self).to_sparse()
    }
}

impl<T: Real> LinearOperator<T> for Matrix<T> {
    fn dimensions(&self) -> Shape {
        Shape::new(self.cols(), self.rows())
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.dimensions().check(dx, dy)?;
        dy.fill(T::zero());
        for (column, &weight) in self.columns().zip(dx).filter(|(_, weight)| !weight.is_zero()) {
            vector::add_scaled(dy, weight, column);
        }
        Ok(())
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.dimensions().check(ax, ay)?;
        if self.as_slice().len() > 5 * WORTH_A_THREAD {
            let products = spread(self.columns().collect(), true, |column| vector::dot(column, ay));
            ax.copy_from_slice(&products);
        } else {
            for (ax, column) in ax.iter_mut().zip(self.columns()) {
                *ax = vector::dot(column, ay);
            }
        }
        Ok(())
    }

    fn to_matrix(&self) -> Result<Matrix<T>> {
        Ok(self.clone())
    }
}

crate::linear_operator!(Matrix {
    fn work(&self) -> usize {
        self.as_slice().len()
    }
});
