//! What a minimiser asks of a cost, and the checks of its start.

use varda_core::internal::{require, vector};
use varda_core::{Bounds, Differentiable, Error, ErrorKind, Estimate, Monitor, Real, Result};

/// A cost with a gradient. Any closure `|x, gradient| cost` is one.
pub trait Objective<T: Real> {
    /// Returns the cost at `x`, and writes its gradient. NaN or [`Error::run`] makes a search
    /// step back.
    fn evaluate(&mut self, x: &[T], gradient: &mut [T]) -> Result<T>;

    /// The cost alone, where that is cheaper.
    fn cost(&mut self, x: &[T]) -> Result<T> {
        self.evaluate(x, &mut x.to_vec())
    }

    /// The Hessian at `x`, where the gradient is `gradient`, times `v`. By default, a difference
    /// of gradients: (∇f(x + h·v) − ∇f(x))/h.
    fn hessian_product(
        &mut self,
        x: &[T],
        gradient: &[T],
        v: &[T],
        product: &mut [T],
    ) -> Result<()> {
        let step = T::epsilon().sqrt() * (T::one() + vector::norm(x)) / vector::norm(v);
        let mut moved = x.to_vec();
        vector::add_scaled(&mut moved, step, v);

        self.evaluate(&moved, product)?;
        vector::update(product, gradient, |there, here| (there - here) / step);
        Ok(())
    }

    /// The largest multiple of `direction` that one step may take.
    fn longest_step(&self, _direction: &[T]) -> f64 {
        f64::INFINITY
    }

    /// The relative noise in the cost.
    fn resolution(&self) -> f64 {
        T::epsilon().as_f64()
    }

    /// The model runs so far, if they are not simply the number of calls.
    fn runs(&self) -> Option<usize> {
        None
    }
}

impl<T: Real, F: FnMut(&[T], &mut [T]) -> T> Objective<T> for F {
    fn evaluate(&mut self, x: &[T], gradient: &mut [T]) -> Result<T> {
        Ok(self(x, gradient))
    }
}

/// A minimiser of ½|r(x)|². 4D-Var and the mode-seeking filters take any of them.
pub trait LeastSquares<T: Real> {
    /// Minimises from `start`, inside any `bounds`.
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>>;
}

/// A cost that is infinite where the run failed or gave NaN. Other errors pass on.
pub(crate) fn or_infinite<T: Real>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Ok(cost) if cost.is_finite() => Ok(cost),
        Err(error) if error.kind() != ErrorKind::Run => Err(error),
        _ => Ok(T::infinity()),
    }
}

/// The start, checked and moved inside the bounds.
pub(crate) fn checked_start<T: Real>(
    start: &[T],
    size: usize,
    bounds: Option<&Bounds<T>>,
) -> Result<Vec<T>> {
    require::at_least("the number of unknowns", size, 1)?;
    require::length("the start", start.len(), size)?;
    require::finite("the start", start)?;

    let mut start = start.to_vec();
    if let Some(bounds) = bounds {
        require::length("the list of bounds", bounds.lower().len(), size)?;
        bounds.clamp(&mut start);
    }
    Ok(start)
}

/// Passes on the cost at the start, which must be finite.
pub(crate) fn first_cost<T: Real>(outcome: Result<T>) -> Result<T> {
    let refusal = |cause: &str, remedy: &str| {
        Error::input(format!("the cost cannot be computed at the start: {cause}"), remedy)
    };
    match outcome {
        Ok(cost) if cost.is_finite() => Ok(cost),
        Ok(_) => Err(refusal(
            "it or its gradient is NaN or infinite",
            "Start from values at which the model is defined.",
        )),
        Err(error) if error.kind() == ErrorKind::Run => Err(refusal(error.cause(), error.remedy())),
        Err(error) => Err(error),
    }
}

/// ½|r(x)|² as an [`Objective`], with its gradient Jᵀr from the adjoint.
pub(crate) struct SumOfSquares<'a, T> {
    operator: &'a dyn Differentiable<T>,
    residuals: Vec<T>,
    runs: usize,
}

impl<'a, T: Real> SumOfSquares<'a, T> {
    pub fn new(operator: &'a dyn Differentiable<T>) -> Self {
        Self { operator, residuals: vec![T::zero(); operator.shape().outputs], runs: 0 }
    }
}

impl<T: Real> Objective<T> for SumOfSquares<'_, T> {
    fn evaluate(&mut self, x: &[T], gradient: &mut [T]) -> Result<T> {
        self.runs += 2;
        let jacobian = self.operator.linearize(x, &mut self.residuals)?;
        jacobian.adjoint(&self.residuals, gradient)?;
        Ok(vector::half_square(&self.residuals))
    }

    fn cost(&mut self, x: &[T]) -> Result<T> {
        self.runs += 1;
        self.operator.apply(x, &mut self.residuals)?;
        Ok(vector::half_square(&self.residuals))
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }

    fn runs(&self) -> Option<usize> {
        Some(self.runs)
    }
}
