mod cost;
mod filter;
mod span;

pub use filter::TangentMlef;

use crate::envar::difference_error_bars;
use cost::Generalized;
use span::Span;
use varda_core::internal::require;
use varda_core::{
    Bounds, Estimate, Iteration, MatrixRef, Monitor, Operator, Problem, Real, Residuals, Result,
    Solver, Stop,
};
use varda_optim::internal::{Method, Progress, Trials, iterate, unwatched};
use varda_optim::{Descent, Direction, LineSearch, Stopping};

/// The maximum likelihood ensemble filter (Zupanski, Navon and Zupanski 2008). It needs no derivatives, and bears jumps.
///
/// Differences along the perturbations stand for the gradient and the Hessian, which also preconditions the descent.
/// As a [`Filter`](varda_core::Filter), the ensemble's first column is the central state, and each other column is that
/// state plus a column of the covariance's root, with no factor √N. If the members merge after its first analysis, the forecast
/// stands as the analysis. As a [`Solver`], it perturbs each unknown a little.
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Mlef {
    direction: Direction,
    line_search: LineSearch,
    longest_step: Option<f64>,
    stopping: Option<Stopping>,
    #[cfg_attr(feature = "serde", serde(skip))]
    history: Vec<Iteration>,
}

/// Newton steps with backtracking, which never lets the cost rise.
impl Default for Mlef {
    fn default() -> Self {
        Self::new(Direction::Newton)
    }
}

impl Mlef {
    /// MLEF with this minimiser, and backtracking.
    pub fn new(direction: Direction) -> Self {
        Self {
            direction,
            line_search: LineSearch::Backtracking,
            longest_step: None,
            stopping: None,
            history: Vec::new(),
        }
    }

    /// Sets the line search. The generalised gradient is not the cost's derivative, so a Wolfe search may fail on it.
    #[must_use]
    pub fn with_line_search(self, line_search: LineSearch) -> Self {
        Self { line_search, ..self }
    }

    /// Lets no variable of a filter's state move further than this in one iteration.
    #[must_use]
    pub fn with_longest_step(self, longest: f64) -> Self {
        Self { longest_step: Some(longest).filter(|&longest| longest != f64::INFINITY), ..self }
    }

    /// Sets the stopping rules. By default a filter's analysis takes at most 20 iterations.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping: Some(stopping), ..self }
    }

    /// The iterations of the filter's last analysis.
    pub fn history(&self) -> &[Iteration] {
        &self.history
    }

    /// Minimises ½|r(x)|² over `start` plus the span of `directions`, or over the full space. Differences are taken
    /// over the whole length of each direction, so long ones step over jumps and noise.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        directions: Option<MatrixRef<T>>,
    ) -> Result<Estimate<T>> {
        let Some(directions) = directions else {
            return self.in_rounds(residuals, start, None, None, &mut unwatched);
        };
        require::length("each direction", directions.rows(), start.len())?;
        let span = Span { operator: residuals, origin: start, directions, observations: None };
        let found = self.in_rounds(
            &span,
            &vec![T::zero(); directions.cols()],
            None,
            Some(T::one()),
            &mut unwatched,
        )?;
        Ok(found.clone().with_mean(span.state(found.mean())))
    }

    fn descent(&self, stopping: Stopping) -> Descent {
        Descent::new(self.direction).with_line_search(self.line_search).with_stopping(stopping)
    }

    fn in_rounds<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        spread: Option<T>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let cost = Generalized::new(Trials::start(residuals, start, bounds)?, spread, None);
        let best = (cost.at.point.clone(), cost.at.cost);
        let inner = if self.direction == Direction::Newton { 1 } else { 5 };
        iterate(
            &mut Rounds { descent: self.descent(Stopping::after(inner)), cost, best },
            self.stopping.unwrap_or_default(),
            monitor,
        )
    }
}

/// Far from the minimum a preconditioner goes stale, so a solver renews it every few iterations.
struct Rounds<'a, T> {
    descent: Descent,
    cost: Generalized<'a, T>,
    best: (Vec<T>, T),
}

impl<T: Real> Method<T> for Rounds<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.best.0, self.best.1)
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.cost.at.runs
    }

    fn defaults(&self) -> (usize, f64) {
        (500, self.cost.at.operator.resolution().max(1e-12))
    }

    fn patience(&self) -> usize {
        if self.cost.at.runs.1 == 0 { 1 } else { 3 }
    }

    fn step(&mut self) -> Result<Progress> {
        let promised = self.cost.precondition(&self.best.0)?.as_f64();
        let (found, before) = (self.cost.descend(self.descent)?, self.best.1);
        if found.cost() < before {
            self.best = (found.mean().to_vec(), found.cost());
            return Ok(Progress::Remaining(promised.max((before - found.cost()).as_f64())));
        }
        let noise = self.cost.at.operator.resolution().sqrt();
        Ok(Progress::Ended(
            if promised <= (10.0 * noise).min(0.01) * before.as_f64() + noise * noise {
                Stop::Converged
            } else {
                Stop::Stalled
            },
        ))
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for Mlef {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let residuals = Residuals::new(problem)?;
        residuals.minimize_with(monitor, |monitor| {
            let estimate =
                self.in_rounds(&residuals, residuals.start(), residuals.bounds(), None, monitor)?;
            let mut at = Trials::start(&residuals, estimate.mean(), residuals.bounds())?;
            let uncertainty = difference_error_bars(&mut at, residuals.is_whitened())?;
            let (runs, failed) = (estimate.runs() + at.runs.0, estimate.failed_runs() + at.runs.1);
            Ok(uncertainty
                .into_iter()
                .fold(estimate.with_runs(runs, failed), Estimate::with_uncertainty))
        })
    }
}
