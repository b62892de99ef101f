//! Tabu search and simulated annealing: a random proposal meets a rule of acceptance.
//!
//! The cost is ½|r|². With J the Jacobian of r, its gradient is g = Jᵀr, and its quadratic model
//! after a step s is ½|r + J·s|².

mod run;
mod slope;

use crate::iterate::{iterate, unwatched};
use crate::linearized::Trials;
use crate::{LeastSquares, Stopping};
use run::Run;
use varda_core::internal::require;
use varda_core::{Bounds, Differentiable, Error, Estimate, Monitor, Operator, Real, Result, Seed};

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
/// A search has converged only if the Gauss-Newton model of all the unknowns promises no more than
/// the tolerance or the noise. A random walk takes that model from n differences, so at a kink or
/// on a plateau it says `Stalled`.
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
/// A search fails if the cooling factor is not between 0 and 1, if the temperatures do not fall to
/// one above zero, if it is given no gradients, if sizes do not fit, if the residuals fail at the
/// start, or if their Jacobian fails. A trial point at which they fail is only rejected.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LocalSearch {
    proposal: Proposal,
    cooling: Option<f64>,
    temperatures: Option<Temperatures>,
    scaled: bool,
    shrinking: bool,
    dense: bool,
    seed: Seed,
    stopping: Stopping,
}

/// The paper's T_ini and T_min.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
struct Temperatures {
    first: f64,
    last: f64,
}

/// Tabu search with 30 gradients.
impl Default for LocalSearch {
    fn default() -> Self {
        Self::tabu(Proposal::MultipleGradients(30))
    }
}

impl LocalSearch {
    /// Accepts only what does not raise the cost. As in the paper, it keeps no tabu list.
    pub fn tabu(proposal: Proposal) -> Self {
        Self {
            proposal,
            cooling: None,
            temperatures: None,
            scaled: true,
            shrinking: true,
            dense: false,
            seed: Seed::default(),
            stopping: Stopping::default(),
        }
    }

    /// Accepts by the Metropolis rule, at a temperature that falls by the factor `cooling` each
    /// iteration. It starts at the first cost. Once it is down to 10⁻³, tabu search goes on from
    /// the best point.
    pub fn annealing(proposal: Proposal, cooling: f64) -> Self {
        Self { cooling: Some(cooling), ..Self::tabu(proposal) }
    }

    /// Makes annealing start at the temperature `first` and end at `last`, as in the paper. If its
    /// best point is no minimum by then, it stops with `IterationLimit`. Tabu search ignores this.
    #[must_use]
    pub fn with_temperatures(self, first: f64, last: f64) -> Self {
        Self { temperatures: Some(Temperatures { first, last }), ..self }
    }

    /// Makes each of MGA's random positive definite matrices Πₖ (Eq. 19) dense: A·Aᵀ, for a square
    /// A of standard normal entries. By default Πₖ is diagonal, with uniform entries. Either way a
    /// direction takes O(n) operations.
    #[must_use]
    pub fn with_dense_reweighting(self, dense: bool) -> Self {
        Self { dense, ..self }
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
        iterate(&mut Run::new(self, trials, operator), self.stopping, monitor)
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
        if let Some(Temperatures { first, last }) = self.temperatures {
            require::positive("the first temperature", first)?;
            require::positive("the last temperature", last)?;
            if first <= last {
                return Err(Error::input(
                    format!("the first temperature, {first}, is not above the last, {last}"),
                    "Give the higher one first.",
                ));
            }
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
