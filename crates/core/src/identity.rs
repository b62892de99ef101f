use crate::internal::vector;
use crate::{
    Differentiable, LinearOperator, Located, Operator, Position, Real, Result, Shape, SparseMatrix,
};

/// Observes every variable as it is. Variable i lies at position i.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    size: usize,
}

impl Identity {
    /// The identity on `size` values.
    pub fn new(size: usize) -> Self {
        Self { size }
    }
}

impl<T: Real> Operator<T> for Identity {
    fn shape(&self) -> Shape {
        Shape::new(self.size, self.size)
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        Shape::new(self.size, self.size).check(x, y)?;
        y.copy_from_slice(x);
        Ok(())
    }

    fn work(&self) -> usize {
        self.size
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
        Shape::new(self.size, self.size)
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.apply(dx, dy)
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.apply(ay, ax)
    }

    fn add_adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        Shape::new(self.size, self.size).check(ax, ay)?;
        vector::update(ax, ay, |ax, ay| ax + ay);
        Ok(())
    }

    fn to_sparse(&self) -> Result<SparseMatrix<T>> {
        SparseMatrix::from_rows(self.size, (0..self.size).map(|index| [(index, T::one())]))
    }
}

impl Located for Identity {
    fn positions(&self) -> Vec<Position> {
        Position::along_line(self.size)
    }
}
