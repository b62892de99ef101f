//! Tabu search and simulated annealing: a random proposal meets a rule of acceptance.
//!
//! The cost is ½|r|². With J the Jacobian of r, its gradient is g = Jᵀr, and its quadratic model
//! after a step s is ½|r + J·s|².

mod slope;

use crate::iterate::{Method, Progress, iterate, unwatched};
use crate::linearized::Trials;
use crate::{LeastSquares, Stopping};
use slope::{Slope, Step};
use varda_core::internal::{require, vector};
use varda_core::{
    Bounds, Differentiable, Error, Estimate, Monitor, Operator, Real, Result, Seed, Stop, Stream,
};

/// Where a [`LocalSearch`] looks next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Proposal {
    /// A standard normal step. It needs no derivatives.
    RandomWalk,
    /// SGA: a random distance down the gradient.
    SingleGradient,
    /// MGA: a random part of the Gauss-Newton step within this many randomly reweighted gradients.
    MultipleGradients(usize),
}

/// Tabu search and simulated annealing for ½|r(x)|² (Nino-Ruiz and Yang 2019). Both return the best
/// point seen.
///
/// The paper's steps are never accepted when the observations are precise. So by default the
/// gradient is scaled by the diagonal of the Gauss-Newton Hessian, and steps shrink fourfold after
/// a rejection and regrow after an acceptance.
///
/// An iteration runs the residuals once, and a gradient proposal takes their Jacobian after each
/// move. With K gradients, n unknowns and m residuals, it takes O((n + m)·K²) operations besides.
///
/// # Example
///
/// Tabu search finds the size and the rate of a decay.
///
/// ```
/// use varda_optim::varda_core::{FiniteDifference, FnOperator};
/// use varda_optim::{LocalSearch, Proposal};
///
/// let readings = [5.0, 3.03, 1.84, 1.12];
/// let misfits = FiniteDifference::new(FnOperator::new(2, 4, |x: &[f64], r: &mut [f64]| {
///     for (time, reading) in readings.iter().enumerate() {
///         r[time] = x[0] * (-x[1] * time as f64).exp() - reading;
///     }
/// }));
/// let found = LocalSearch::tabu(Proposal::MultipleGradients(2)).minimize(&misfits, &[1.0, 1.0])?;
///
/// assert!(found.converged());
/// assert!((found.mean()[0] - 5.0).abs() < 0.01);
/// assert!((found.mean()[1] - 0.5).abs() < 0.01);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// A search fails if the cooling factor is not between 0 and 1, if it is given no gradients, if
/// sizes do not fit, if the residuals fail at the start, or if their Jacobian fails. A trial point
/// at which they fail is only rejected.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LocalSearch {
    proposal: Proposal,
    cooling: Option<f64>,
    scaled: bool,
    shrinking: bool,
    seed: Seed,
    stopping: Stopping,
}

/// Tabu search with 30 gradients.
impl Default for LocalSearch {
    fn default() -> Self {
        Self::tabu(Proposal::MultipleGradients(30))
    }
}

/// Annealing starts at the first cost, and ends at this temperature.
const COLD: f64 = 1e-3;

impl LocalSearch {
    /// Accepts only what does not raise the cost. As in the paper, it keeps no tabu list.
    pub fn tabu(proposal: Proposal) -> Self {
        Self {
            proposal,
            cooling: None,
            scaled: true,
            shrinking: true,
            seed: Seed::default(),
            stopping: Stopping::default(),
        }
    }

    /// Accepts by the Metropolis rule, at a temperature that falls by the factor `cooling` each
    /// iteration.
    pub fn annealing(proposal: Proposal, cooling: f64) -> Self {
        Self { cooling: Some(cooling), ..Self::tabu(proposal) }
    }

    /// Without scaling, directions are the paper's: the raw gradient (its Eq. 17b), or raw
    /// reweightings of it.
    #[must_use]
    pub fn with_scaling(self, scaled: bool) -> Self {
        Self { scaled, ..self }
    }

    /// Without shrinking, each step is drawn at full length, as in the paper.
    #[must_use]
    pub fn with_shrinking(self, shrinking: bool) -> Self {
        Self { shrinking, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Sets the stopping rules. The default allows 5,000 iterations.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises without bounds.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
    ) -> Result<Estimate<T>> {
        self.minimize_squares(residuals, start, None, &mut unwatched)
    }

    /// Searches by random walk, whatever the proposal, on residuals that have no derivatives.
    pub fn walk<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
    ) -> Result<Estimate<T>> {
        self.search(Trials::start(residuals, start, bounds)?, None, &mut unwatched)
    }

    fn search<'a, T: Real>(
        &'a self,
        trials: Trials<'a, T>,
        operator: Option<&'a dyn Differentiable<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        self.check()?;

        // Each problem gets a stream of its own, so that a filter's cycles do not repeat one
        // another's draws.
        let first_cost = trials.cost.as_f64();
        let stream = self.seed.split(first_cost.to_bits() as usize).stream();
        let mut run = Run {
            settings: self,
            operator,
            trials,
            slope: None,
            stream,
            reach: 1.0,
            temperature: first_cost.max(10.0 * COLD),
        };
        iterate(&mut run, self.stopping, monitor)
    }

    fn check(&self) -> Result<()> {
        if let Some(cooling) = self.cooling
            && !(cooling > 0.0 && cooling < 1.0)
        {
            return Err(Error::input(
                format!("the cooling factor is {cooling}"),
                "Give a number between 0 and 1, such as 0.9.",
            ));
        }
        if let Proposal::MultipleGradients(count) = self.proposal {
            require::at_least("the number of gradients", count, 1)?;
        }
        Ok(())
    }
}

impl<T: Real> LeastSquares<T> for LocalSearch {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let operator = (self.proposal != Proposal::RandomWalk).then_some(residuals);
        self.search(Trials::start(residuals, start, bounds)?, operator, monitor)
    }
}

/// A search under way.
struct Run<'a, T> {
    settings: &'a LocalSearch,
    /// The residuals with their derivatives. A random walk has none.
    operator: Option<&'a dyn Differentiable<T>>,
    trials: Trials<'a, T>,
    /// The linear model, which holds until the point moves.
    slope: Option<Slope<T>>,
    stream: Stream,
    /// The cap on the random share of a step.
    reach: f64,
    temperature: f64,
}

impl<T: Real> Run<'_, T> {
    /// A uniformly random share α of the longest step that the gradients offer.
    fn gradient_step(&mut self, operator: &dyn Differentiable<T>) -> Result<Step<T>> {
        let LocalSearch { proposal, scaled, .. } = *self.settings;
        let slope = match &mut self.slope {
            Some(slope) => slope,
            stale => stale.insert(Slope::at(&mut self.trials, operator, scaled)?),
        };

        let within_span = match proposal {
            Proposal::MultipleGradients(count) => slope.multiple_step(count, &mut self.stream)?,
            _ => None,
        };
        let mut step = match within_span {
            Some(step) => step,
            None => slope.single_step(scaled)?,
        };
        vector::scale(&mut step.change, self.stream.uniform());
        Ok(step)
    }

    /// How far the cost may rise in this iteration. By the Metropolis rule a rise Δ is accepted
    /// with probability exp(−Δ/T), which is when Δ ≤ −T·ln u for a uniform u. Then T cools.
    fn allowed_rise(&mut self) -> f64 {
        let Some(cooling) = self.settings.cooling else { return 0.0 };
        let allowed = -self.temperature * self.stream.uniform::<f64>().ln();
        self.temperature *= cooling;
        allowed
    }

    fn adapt_reach(&mut self, accepted: bool) {
        let factor = if accepted {
            4.0
        } else if self.operator.is_some() {
            0.25
        } else {
            // A walk is accepted at most half the time, so it must shrink more slowly than it
            // grows.
            0.7
        };
        self.reach = (self.reach * factor).clamp(T::epsilon().as_f64(), 1.0);
    }
}

impl<T: Real> Method<T> for Run<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn defaults(&self) -> (usize, f64) {
        (5000, (10.0 * self.trials.operator.resolution()).max(1e-9))
    }

    fn patience(&self) -> usize {
        if self.operator.is_some() { 5 } else { 50 }
    }

    fn step(&mut self) -> Result<Progress> {
        if self.settings.cooling.is_some() && self.temperature <= COLD {
            return Ok(Progress::Ended(Stop::Finished));
        }

        let (mut change, promised) = match self.operator {
            None => (self.stream.normals(self.trials.point.len()), None),
            Some(operator) => {
                let Step { change, fall } = self.gradient_step(operator)?;
                (change, Some(fall.as_f64()))
            }
        };
        vector::scale(&mut change, T::of(self.reach));

        let trial_cost = self.trials.try_steps(vec![(change, T::zero())])?[0].cost;
        let rise = (trial_cost - self.trials.cost).as_f64();
        let accepted = rise <= self.allowed_rise();
        if accepted {
            self.trials.accept(0);
            self.slope = None;
        }
        if self.settings.shrinking {
            self.adapt_reach(accepted);
        }
        Ok(Progress::Remaining(promised.unwrap_or(rise.abs())))
    }
}
