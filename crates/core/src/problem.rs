use crate::internal::{require, vector};
use crate::{
    Bounds, Error, Estimate, Gaussian, Iteration, Monitor, Operator, Real, Residuals, Result,
};
use std::ops::ControlFlow;

/// What is to be estimated: J(x) = ½|x − xb|²_B + ½|y − g(x)|²_R, within any bounds.
#[derive(Clone)]
pub struct Problem<T, G> {
    pub(crate) operator: G,
    pub(crate) terms: Terms<T>,
}

crate::opaque_debug!(Problem<T, G>);

/// All of a problem but its operator.
#[derive(Clone)]
pub(crate) struct Terms<T> {
    pub observations: Gaussian<T>,
    pub prior: Option<Gaussian<T>>,
    /// The unknowns that the prior, which is then diagonal, says nothing about. Empty if there are
    /// none.
    pub free: Vec<bool>,
    pub start: Option<Vec<T>>,
    pub bounds: Option<Bounds<T>>,
}

impl<T: Real> Terms<T> {
    /// Sets to zero the value of each unknown that has no prior.
    pub fn zero_free(&self, values: &mut [T]) {
        for (value, &is_free) in values.iter_mut().zip(&self.free) {
            if is_free {
                *value = T::zero();
            }
        }
    }

    /// Whether any unknown has a prior.
    pub fn has_prior(&self) -> bool {
        self.prior.is_some() && (self.free.is_empty() || self.free.contains(&false))
    }
}

impl<T: Real, G: Operator<T>> Problem<T, G> {
    /// A problem with no prior. It needs a prior or a start before it is solved.
    pub fn new(operator: G, observations: Gaussian<T>) -> Result<Self> {
        require::length("the list of observations", observations.size(), operator.shape().outputs)?;
        require::length(
            "the rank of the observations' covariance",
            observations.covariance().rank(),
            observations.size(),
        )?;
        require::at_least("the number of unknowns", operator.shape().inputs, 1)?;

        let terms =
            Terms { observations, prior: None, free: Vec::new(), start: None, bounds: None };
        Ok(Self { operator, terms })
    }

    /// Adds a prior. Solvers start at its mean, unless a start is given.
    pub fn with_prior(mut self, prior: Gaussian<T>) -> Result<Self> {
        require::length("the prior", prior.size(), self.size())?;
        self.terms.prior = Some(prior);
        self.terms.free.clear();
        Ok(self)
    }

    /// Independent priors on some unknowns only. Where the sd is `None`, the mean is just a start.
    pub fn with_partial_prior(self, mean: Vec<T>, sd: &[Option<T>]) -> Result<Self> {
        require::length("the list of sds", sd.len(), mean.len())?;
        let scales =
            sd.iter().zip(&mean).map(|(sd, &mean)| sd.unwrap_or(size_of_start(mean))).collect();
        let mut problem = self.with_prior(Gaussian::diagonal(mean, scales)?)?;
        if sd.contains(&None) {
            problem.terms.free = sd.iter().map(Option::is_none).collect();
        }
        Ok(problem)
    }

    /// Sets the point that solvers start from.
    pub fn with_start(mut self, start: Vec<T>) -> Result<Self> {
        require::length("the start", start.len(), self.size())?;
        require::finite("the start", &start)?;
        self.terms.start = Some(start);
        Ok(self)
    }

    /// Adds bounds. They add nothing to the cost, and the operator is never run outside them.
    pub fn with_bounds(mut self, bounds: Bounds<T>) -> Result<Self> {
        require::length("the list of bounds", bounds.lower().len(), self.size())?;
        self.terms.bounds = Some(bounds);
        Ok(self)
    }

    /// The same unknowns, prior, start and bounds, with another operator and its observations.
    pub fn with_data<H: Operator<T>>(
        &self,
        operator: H,
        observations: Gaussian<T>,
    ) -> Result<Problem<T, H>> {
        require::length("the new operator's input", operator.shape().inputs, self.size())?;
        let mut problem = Problem::new(operator, observations)?;
        problem.terms = Terms { observations: problem.terms.observations, ..self.terms.clone() };
        Ok(problem)
    }

    /// The number of unknowns.
    pub fn size(&self) -> usize {
        self.operator.shape().inputs
    }

    /// The forward operator g.
    pub fn operator(&self) -> &G {
        &self.operator
    }

    /// The observations y and their covariance R.
    pub fn observations(&self) -> &Gaussian<T> {
        &self.terms.observations
    }

    /// The prior, if every unknown has one.
    pub fn prior(&self) -> Option<&Gaussian<T>> {
        if self.terms.free.is_empty() { self.terms.prior.as_ref() } else { None }
    }

    /// The bounds, if there are any.
    pub fn bounds(&self) -> Option<&Bounds<T>> {
        self.terms.bounds.as_ref()
    }

    /// Where solvers start, moved inside the bounds.
    pub fn start(&self) -> Result<Vec<T>> {
        let mut start = match (&self.terms.start, &self.terms.prior) {
            (Some(start), _) => start.clone(),
            (None, Some(prior)) => prior.mean().to_vec(),
            (None, None) => {
                return Err(Error::input(
                    "the problem has no prior and no start",
                    "Call `with_prior` or `with_start`.",
                ));
            }
        };
        if let Some(bounds) = self.bounds() {
            bounds.clamp(&mut start);
        }
        Ok(start)
    }

    /// The cost J(x).
    pub fn cost(&self, x: &[T]) -> Result<T> {
        let problem =
            self.with_data(&self.operator, self.observations().clone())?.with_start(x.to_vec())?;
        let residuals = Residuals::untransformed(&problem)?;
        let mut r = vec![T::zero(); residuals.shape().outputs];
        residuals.apply(x, &mut r)?;
        Ok(vector::half_square(&r))
    }
}

/// The scale of an unknown that has only a start.
pub(crate) fn size_of_start<T: Real>(start: T) -> T {
    if start.is_normal() { start.abs() } else { T::one() }
}

/// Anything that solves a [`Problem`]. One that needs an adjoint implements this for differentiable
/// `G` only.
pub trait Solver<T: Real, G> {
    /// Solves the problem, and shows each iteration to `monitor`, which may stop the run.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>>;

    /// Solves the problem. A solver that stops short returns its best point, and the estimate says
    /// why.
    fn solve(&self, problem: &Problem<T, G>) -> Result<Estimate<T>> {
        self.solve_monitored(problem, &mut |_: &Iteration, _: &[T]| ControlFlow::Continue(()))
    }
}

impl<T: Real, G, S: Solver<T, G> + ?Sized> Solver<T, G> for &S {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        (**self).solve_monitored(problem, monitor)
    }
}
