use crate::internal::require;
use crate::problem::size_of_start;
use crate::transform::{Columns, Jacobian, Transform, zero_where};
use crate::{
    Bounds, Covariance, Diagonal, Differentiable, Error, Estimate, Failures, Iteration,
    LinearOperator, MatrixMut, MatrixRef, Monitor, Operator, Problem, Real, Result, Shape,
    Uncertainty,
};
use std::ops::ControlFlow;

/// A [`Problem`] as the least-squares problem that solvers work on: J = ½|r(v)|².
///
/// The controls v are the unknowns in units of the prior, x = xb + S·v (the control-variable
/// transform). An unknown with no prior is measured in units of its start. A correlated prior would
/// turn bounds into slanted walls, so with bounds each unknown is only scaled by its sd. The
/// residuals are the whitened misfits, then the prior's terms. An unknown that the prior holds
/// fixed has no control and no residual.
pub struct Residuals<'a, T, G> {
    operator: &'a G,
    transform: Transform<'a, T>,
    start: Vec<T>,
    bounds: Option<Bounds<T>>,
}

crate::opaque_debug!(Residuals<'a, T, G>);

impl<'a, T: Real, G: Operator<T>> Residuals<'a, T, G> {
    /// The problem in the prior's units.
    pub fn new(problem: &'a Problem<T, G>) -> Result<Self> {
        let terms = &problem.terms;
        let start = problem.start()?;
        let Some(prior) = &terms.prior else {
            let scales = Diagonal::new(start.iter().map(|&x| size_of_start(x)).collect())?;
            return Self::build(problem, vec![T::zero(); start.len()], Some(scales));
        };

        // With its origin at zero, an unknown without a prior keeps its relative precision however
        // small it gets.
        let mut origin = prior.mean().to_vec();
        zero_where(&terms.free, &mut origin);

        let is_slanted = terms.bounds.is_some() && prior.covariance().as_independent().is_none();
        if !is_slanted {
            return Self::build(problem, origin, None);
        }
        let scales = Diagonal::new(prior.sd())?;
        if prior.covariance().rank() < scales.rank() {
            return Err(Error::input(
                "a low-rank prior cannot have bounds",
                "Give a prior of full rank.",
            ));
        }
        Self::build(problem, origin, Some(scales))
    }

    /// The problem with the unknowns themselves as controls, less those that the prior holds fixed.
    pub fn untransformed(problem: &'a Problem<T, G>) -> Result<Self> {
        let mut origin = vec![T::zero(); problem.size()];
        let mut scales = vec![T::one(); problem.size()];
        if let Some(prior) = &problem.terms.prior {
            for index in problem.terms.fixed() {
                origin[index] = prior.mean()[index];
                scales[index] = T::zero();
            }
        }
        Self::build(problem, origin, Some(Diagonal::new(scales)?))
    }

    fn build(
        problem: &'a Problem<T, G>,
        origin: Vec<T>,
        scales: Option<Diagonal<T>>,
    ) -> Result<Self> {
        let transform = Transform::new(&problem.terms, origin, scales);
        if transform.units().rank() == 0 {
            return Err(Error::input(
                "the prior holds every unknown fixed, so there is nothing to estimate",
                "Give at least one an sd above zero.",
            ));
        }

        let start = transform.controls(&problem.start()?);
        let bounds = match problem.bounds() {
            Some(bounds) => {
                let lower = transform.controls(bounds.lower());
                let upper = transform.controls(bounds.upper());
                Some(Bounds::new(lower, upper)?)
            }
            None => None,
        };
        Ok(Self { operator: &problem.operator, transform, start, bounds })
    }

    /// The controls at the problem's start.
    pub fn start(&self) -> &[T] {
        &self.start
    }

    /// The bounds on the controls.
    pub fn bounds(&self) -> Option<&Bounds<T>> {
        self.bounds.as_ref()
    }

    /// Whether the prior's residuals are the controls themselves, so that the Hessian is the
    /// identity plus the data's.
    pub fn is_whitened(&self) -> bool {
        self.transform.scales.is_none() && self.transform.terms.free.is_empty()
    }

    /// The unknowns x for the controls `v`.
    pub fn unknowns(&self, v: &[T]) -> Result<Vec<T>> {
        require::length("the list of controls", v.len(), self.start.len())?;
        let mut x = vec![T::zero(); self.transform.origin.len()];
        self.transform.unknowns(v, &mut x);
        Ok(x)
    }

    /// Runs a minimiser on the controls. Its monitor and its estimate, error bars included, get the
    /// unknowns.
    pub fn minimize_with(
        &self,
        monitor: &mut Monitor<T>,
        minimizer: impl FnOnce(&mut Monitor<T>) -> Result<Estimate<T>>,
    ) -> Result<Estimate<T>> {
        // Nothing would hold the controls that lie outside the prior's span.
        if let Some(prior) = &self.transform.terms.prior
            && prior.covariance().rank() < self.start.len()
        {
            return Err(Error::input(
                "a low-rank prior cannot be solved without the control-variable transform",
                "Leave the transform on.",
            ));
        }

        let mut show_unknowns = |iteration: &Iteration, v: &[T]| match self.unknowns(v) {
            Ok(x) => monitor(iteration, &x),
            Err(_) => ControlFlow::Break(()),
        };
        let mut estimate = minimizer(&mut show_unknowns)?;

        estimate.mean = self.unknowns(&estimate.mean)?;
        estimate.uncertainty = estimate.uncertainty.take().map(|old| Uncertainty {
            factor: self.transform.directions(&old.factor),
            flat: self.transform.directions(&old.flat),
            undetermined: self.transform.undetermined(&old.undetermined),
            sampled: old.sampled,
        });
        Ok(estimate)
    }
}

impl<T: Real, G: Operator<T>> Operator<T> for Residuals<'_, T, G> {
    fn shape(&self) -> Shape {
        self.transform.shape()
    }

    fn apply(&self, v: &[T], r: &mut [T]) -> Result<()> {
        self.transform.residuals_at(v, r, |x, y| self.operator.apply(x, y))
    }

    fn apply_many(&self, vs: MatrixRef<T>, rs: MatrixMut<T>) -> Result<Failures> {
        self.transform.residuals(vs, rs, Columns::Points, |xs, ys| self.operator.apply_many(xs, ys))
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }

    fn work(&self) -> usize {
        self.operator.work()
    }
}

impl<T: Real, G: Differentiable<T>> Differentiable<T> for Residuals<'_, T, G> {
    fn linearize(&self, v: &[T], r: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        let inner = self.transform.residuals_at(v, r, |x, y| self.operator.linearize(x, y))?;
        Ok(Box::new(Jacobian { transform: &self.transform, inner }))
    }

    fn derivative_resolution(&self) -> f64 {
        // A prior on everything determines everything, however noisy the data's part is.
        if self.is_whitened() {
            30.0 * T::epsilon().as_f64()
        } else {
            self.operator.derivative_resolution()
        }
    }
}
