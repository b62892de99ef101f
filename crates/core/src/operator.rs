use crate::internal::{WORTH_A_THREAD, finite_run, require, spread};
use crate::{Failures, LinearOperator, MatrixMut, MatrixRef, Real, Result};
use std::sync::Arc;

/// How many values an operator takes and gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The length of x.
    pub inputs: usize,
    /// The length of y.
    pub outputs: usize,
}

impl Shape {
    /// An operator from `inputs` values to `outputs` values.
    pub fn new(inputs: usize, outputs: usize) -> Self {
        Self { inputs, outputs }
    }

    /// Checks the arguments of one evaluation.
    pub fn check<T>(self, x: &[T], y: &[T]) -> Result<()> {
        require::length("the operator's input", x.len(), self.inputs)?;
        require::length("the operator's output", y.len(), self.outputs)
    }

    /// Checks the arguments of a block of evaluations.
    pub fn check_many<T: Real>(self, xs: MatrixRef<T>, ys: MatrixRef<T>) -> Result<()> {
        require::length("each input column", xs.rows(), self.inputs)?;
        require::length("each output column", ys.rows(), self.outputs)?;
        require::length("the set of output columns", ys.cols(), xs.cols())
    }

    /// The shape of the transpose.
    #[must_use]
    pub fn transposed(self) -> Self {
        Self::new(self.outputs, self.inputs)
    }
}

/// y = g(x): all that ensemble and search methods need of a model.
pub trait Operator<T: Real>: Send + Sync {
    /// The lengths of x and y.
    fn shape(&self) -> Shape;

    /// Writes g(x) to `y`. Return [`Error::run`](crate::Error::run) for a failure that the solver
    /// should survive.
    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()>;

    /// Evaluates each column, and lists those that failed or were not finite. By default, `apply`
    /// on threads.
    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        self.shape().check_many(xs, ys.view())?;
        let members = xs.columns().zip(ys.columns_mut()).collect();
        let threads = self.work().saturating_mul(xs.cols()) > WORTH_A_THREAD;
        let outcomes = spread(members, threads, |(x, y)| {
            self.apply(x, y)?;
            finite_run(y)
        });
        Failures::from_outcomes(outcomes)
    }

    /// The relative noise in the outputs: rounding, unless they are printed with few digits or come
    /// from an adaptive solver. Ensemble spreads, difference steps and tolerances follow it.
    fn resolution(&self) -> f64 {
        T::epsilon().as_f64()
    }

    /// Roughly how many arithmetic operations one evaluation takes, so that small jobs can stay on
    /// one thread.
    fn work(&self) -> usize {
        usize::MAX
    }
}

/// An operator with derivatives.
pub trait Differentiable<T: Real>: Operator<T> {
    /// Writes g(x) to `y`, and returns the tangent and adjoint at `x`.
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>>;

    /// The relative noise in the derivatives. A combination of unknowns with less effect than that
    /// is undetermined.
    fn derivative_resolution(&self) -> f64 {
        30.0 * self.resolution()
    }
}

macro_rules! forward {
    ($($pointer:ty),*) => {$(
        impl<T: Real, G: Operator<T> + ?Sized> Operator<T> for $pointer {
            fn shape(&self) -> Shape {
                (**self).shape()
            }
            fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
                (**self).apply(x, y)
            }
            fn apply_many(&self, xs: MatrixRef<T>, ys: MatrixMut<T>) -> Result<Failures> {
                (**self).apply_many(xs, ys)
            }
            fn resolution(&self) -> f64 {
                (**self).resolution()
            }
            fn work(&self) -> usize {
                (**self).work()
            }
        }

        impl<T: Real, G: Differentiable<T> + ?Sized> Differentiable<T> for $pointer {
            fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
                (**self).linearize(x, y)
            }
            fn derivative_resolution(&self) -> f64 {
                (**self).derivative_resolution()
            }
        }
    )*};
}

forward!(&G, Box<G>, Arc<G>);

/// A closure as an [`Operator`].
#[derive(Clone)]
pub struct FnOperator<F> {
    shape: Shape,
    function: F,
}

crate::opaque_debug!(FnOperator<F>);

impl<F> FnOperator<F> {
    /// `function(x, y)` reads `inputs` values and writes `outputs` values.
    pub fn new<T: Real>(inputs: usize, outputs: usize, function: F) -> Self
    where
        F: Fn(&[T], &mut [T]) + Send + Sync,
    {
        Self { shape: Shape::new(inputs, outputs), function }
    }
}

impl<T: Real, F: Fn(&[T], &mut [T]) + Send + Sync> Operator<T> for FnOperator<F> {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.shape.check(x, y)?;
        (self.function)(x, y);
        Ok(())
    }
}
