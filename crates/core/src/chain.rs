use crate::internal::{finite_run, require};
use crate::{
    Differentiable, Failures, Growable, LinearOperator, Matrix, MatrixMut, MatrixRef, Operator,
    Real, Result, Shape,
};

/// One operator after another: for example, from parameters to an initial state, and then through a
/// window.
#[derive(Clone, Debug)]
pub struct Chain<A, B> {
    first: A,
    second: B,
}

impl<A, B> Chain<A, B> {
    /// y = second(first(x)).
    pub fn new<T: Real>(first: A, second: B) -> Result<Self>
    where
        A: Operator<T>,
        B: Operator<T>,
    {
        require::length(
            "the second operator's input",
            second.shape().inputs,
            first.shape().outputs,
        )?;
        Ok(Self { first, second })
    }
}

impl<T: Real, A: Operator<T>, B: Operator<T>> Operator<T> for Chain<A, B> {
    fn shape(&self) -> Shape {
        Shape::new(self.first.shape().inputs, self.second.shape().outputs)
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        let mut between = vec![T::zero(); self.first.shape().outputs];
        self.first.apply(x, &mut between)?;
        finite_run(&between)?;
        self.second.apply(&between, y)
    }

    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        self.shape().check_many(xs, ys.view())?;
        let mut between = Matrix::zeros(self.first.shape().outputs, xs.cols());
        let early = self.first.apply_many(xs, between.view_mut())?;
        if early.is_empty() {
            return self.second.apply_many(between.view(), ys);
        }

        // The second operator never sees what a failed run left behind.
        let finish = |(member, y)| {
            if let Some(reason) = early.reason(member) {
                return Err(reason.clone());
            }
            let input = MatrixRef::from_column(between.column(member));
            self.second.apply_many(input, y)?.into_result()
        };
        Failures::from_outcomes(ys.blocks_mut(1).enumerate().map(finish))
    }

    fn resolution(&self) -> f64 {
        self.first.resolution().max(self.second.resolution())
    }

    fn work(&self) -> usize {
        self.first.work().saturating_add(self.second.work())
    }
}

/// The chain rule: the second operator's derivative times the first's.
struct Product<'a, T> {
    first: Box<dyn LinearOperator<T> + 'a>,
    second: Box<dyn LinearOperator<T> + 'a>,
}

impl<T: Real> LinearOperator<T> for Product<'_, T> {
    fn dimensions(&self) -> Shape {
        Shape::new(self.first.dimensions().inputs, self.second.dimensions().outputs)
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.tangent_many(MatrixRef::from_column(dx), MatrixMut::from_column(dy))
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.adjoint_many(MatrixRef::from_column(ay), MatrixMut::from_column(ax))
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, dys: MatrixMut<T>) -> Result<()> {
        let mut between = Matrix::zeros(self.first.dimensions().outputs, dxs.cols());
        self.first.tangent_many(dxs, between.view_mut())?;
        self.second.tangent_many(between.view(), dys)
    }

    fn adjoint_many(&self, ays: MatrixRef<T>, axs: MatrixMut<T>) -> Result<()> {
        let mut between = Matrix::zeros(self.first.dimensions().outputs, ays.cols());
        self.second.adjoint_many(ays, between.view_mut())?;
        self.first.adjoint_many(between.view(), axs)
    }
}

impl<T: Real, A: Differentiable<T>, B: Differentiable<T>> Differentiable<T> for Chain<A, B> {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        let mut between = vec![T::zero(); self.first.shape().outputs];
        let first = self.first.linearize(x, &mut between)?;
        finite_run(&between)?;
        let second = self.second.linearize(&between, y)?;
        Ok(Box::new(Product { first, second }))
    }

    fn derivative_resolution(&self) -> f64 {
        self.first.derivative_resolution().max(self.second.derivative_resolution())
    }
}

impl<A: Clone, B: Growable> Growable for Chain<A, B> {
    fn stages(&self) -> usize {
        self.second.stages()
    }

    fn shortened(&self, stages: usize) -> Self {
        Self { first: self.first.clone(), second: self.second.shortened(stages) }
    }
}
