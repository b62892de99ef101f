use crate::internal::{require, vector};
use crate::transform::Transform;
use crate::{
    Bounds, Diagonal, Error, Estimate, Gaussian, Iteration, Monitor, Operator, Real, Result,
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
    /// The unknowns that the prior says nothing about. Empty if there are none. Up to the last of
    /// them, the prior is diagonal.
    pub free: Vec<bool>,
    pub start: Option<Vec<T>>,
    pub bounds: Option<Bounds<T>>,
}

impl<T: Real> Terms<T> {
    /// The unknowns that the prior holds at its mean, with an sd of 0.
    pub fn fixed(&self) -> Vec<usize> {
        self.prior.as_ref().map_or_else(Vec::new, Gaussian::certain)
    }

    fn require_fixed_inside_bounds(&self) -> Result<()> {
        let Some(prior) = &self.prior else { return Ok(()) };
        let Some(bounds) = &self.bounds else { return Ok(()) };
        for index in self.fixed() {
            let value = prior.mean()[index];
            let low = bounds.lower()[index];
            let high = bounds.upper()[index];
            if !(low..=high).contains(&value) {
                return Err(Error::input(
                    format!("unknown {index} is fixed at {value}, outside {low} to {high}"),
                    "Move its mean inside its bounds, or give it an sd above zero.",
                ));
            }
        }
        Ok(())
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
        require::observation_errors(&observations)?;
        require::at_least("the number of unknowns", operator.shape().inputs, 1)?;

        let terms =
            Terms { observations, prior: None, free: Vec::new(), start: None, bounds: None };
        Ok(Self { operator, terms })
    }

    /// Adds a prior. Solvers start at its mean, unless a start is given. An unknown whose sd is 0
    /// stays at its mean, which must lie inside any bounds.
    pub fn with_prior(mut self, prior: Gaussian<T>) -> Result<Self> {
        require::length("the prior", prior.size(), self.size())?;
        self.terms.prior = Some(prior);
        self.terms.free.clear();
        self.terms.require_fixed_inside_bounds()?;
        Ok(self)
    }

    /// Independent priors on some unknowns only. Where the sd is `None`, the mean is just a start.
    /// Where it is 0, the unknown stays at the mean.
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

    /// Says which unknowns have no prior after all: their means are starts, and their sds scales.
    /// Up to the last of them the prior must be diagonal, and independent of the rest.
    #[doc(hidden)]
    #[must_use]
    pub fn with_leading_free(mut self, free: Vec<bool>) -> Self {
        self.terms.free = if free.contains(&true) { free } else { Vec::new() };
        self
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
        self.terms.require_fixed_inside_bounds()?;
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

    /// Where solvers start, moved inside the bounds, and with each fixed unknown at its mean.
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
        if self.terms.start.is_some()
            && let Some(prior) = &self.terms.prior
        {
            for index in self.terms.fixed() {
                start[index] = prior.mean()[index];
            }
        }
        if let Some(bounds) = self.bounds() {
            bounds.clamp(&mut start);
        }
        Ok(start)
    }

    /// The cost J(x). A departure that the prior rules out, such as that of a fixed unknown, adds
    /// nothing to the prior's term.
    pub fn cost(&self, x: &[T]) -> Result<T> {
        require::length("the point", x.len(), self.size())?;
        require::finite("the point", x)?;

        let ones = Diagonal::isotropic(self.size(), T::one())?;
        let transform = Transform::new(&self.terms, vec![T::zero(); self.size()], Some(ones));
        let mut r = vec![T::zero(); transform.shape().outputs];
        transform.residuals_at(x, &mut r, |x, y| self.operator.apply(x, y))?;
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
