use crate::internal::vector;
use crate::{
    Differentiable, LinearOperator, Located, Operator, Position, Real, Result, Shape, SparseMatrix,
};

/// Observes every variable as it is. Variable i lies at position i.
#[derive(Clone, Copy, Debug)]
pub struct Identity(usize);

impl Identity {
    /// The identity on `size` values.
    pub fn new(size: usize) -> Self {
        Self(size)
    }
}

impl<T: Real> Operator<T> for Identity {
    fn shape(&self) -> Shape {
        Shape::new(self.0, self.0)
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        Shape::new(self.0, self.0).check(x, y)?;
        y.copy_from_slice(x);
        Ok(())
    }

    fn work(&self) -> usize {
        self.0
    }
}

impl<T: Real> Differentiable<T> for Identity {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.apply(x, y)?;
        Ok(Box::new(*self))
    }
}

impl<T: Real> LinearOperator<T> for Identity {
    fn dimensions(&self) -> Shape {
        Shape::new(self.0, self.0)
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.apply(dx, dy)
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.apply(ay, ax)
    }

    fn add_adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        Shape::new(self.0, self.0).check(ax, ay).map(|()| vector::update(ax, ay, |ax, ay| ax + ay))
    }

    fn to_sparse(&self) -> Result<SparseMatrix<T>> {
        SparseMatrix::from_rows(self.0, (0..self.0).map(|index| [(index, T::one())]))
    }
}

impl Located for Identity {
    fn positions(&self) -> Vec<Position> {
        Position::along_line(self.0)
    }
}
