//! MLEF as a minimiser in its own right (Sect. 3).

use super::Mlef;
use super::cost::{Generalized, Increments};
use super::span::Span;
use crate::envar::difference_error_bars;
use varda_core::internal::require;
use varda_core::{
    Estimate, MatrixRef, Monitor, Operator, Problem, Real, Residuals, Result, Solver, Stop,
};
use varda_optim::internal::{Method, Progress, Trials, iterate, unwatched};
use varda_optim::{Descent, Direction, Stopping};

impl Mlef {
    /// Minimises ½|r(x)|² over `start` plus the span of `directions`, or over the full space.
    /// Differences are taken over the whole length of each direction, so long ones step over jumps
    /// and noise.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        directions: Option<MatrixRef<T>>,
    ) -> Result<Estimate<T>> {
        let Some(directions) = directions else {
            let at = Trials::start(residuals, start, None)?;
            return self.in_rounds(at, Increments::SmallDifferences, &mut unwatched);
        };
        require::length("each direction", directions.rows(), start.len())?;

        let span = Span { operator: residuals, origin: start, directions };
        let at = Trials::start(&span, &vec![T::zero(); directions.cols()], None)?;
        let found = self.in_rounds(at, Increments::Differences(T::one()), &mut unwatched)?;
        let state = span.state(found.mean());
        Ok(found.with_mean(state))
    }

    fn in_rounds<'a, T: Real>(
        &self,
        at: Trials<'a, T>,
        increments: Increments<'a, T>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let iterations = if self.direction == Direction::Newton { 1 } else { 5 };
        let mut rounds = Rounds {
            descent: self.descent(Stopping::after(iterations)),
            best: at.point.clone(),
            lowest: at.cost,
            cost: Generalized::new(at, increments, None),
        };
        iterate(&mut rounds, self.stopping.unwrap_or_default(), monitor)
    }
}

/// Far from the minimum a preconditioner goes stale, so a solver renews it every few iterations.
struct Rounds<'a, T> {
    /// The few iterations of one round.
    descent: Descent,
    cost: Generalized<'a, T>,
    best: Vec<T>,
    /// The cost at `best`.
    lowest: T,
}

impl<T: Real> Method<T> for Rounds<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.best, self.lowest)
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
        let (_, failed) = self.runs();
        if failed == 0 { 1 } else { 3 }
    }

    fn step(&mut self) -> Result<Progress> {
        let promised = self.cost.precondition(&self.best)?.as_f64();
        let found = self.cost.descend(self.descent)?;
        if found.cost() < self.lowest {
            let fall = (self.lowest - found.cost()).as_f64();
            self.best = found.mean().to_vec();
            self.lowest = found.cost();
            return Ok(Progress::Remaining(promised.max(fall)));
        }

        // No step helps. That is a minimum if the promised fall is lost in the differences' noise.
        let noise = self.cost.at.operator.resolution().sqrt();
        let negligible = (10.0 * noise).min(0.01) * self.lowest.as_f64() + noise * noise;
        Ok(Progress::Ended(if promised <= negligible { Stop::Converged } else { Stop::Stalled }))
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
            let start = Trials::start(&residuals, residuals.start(), residuals.bounds())?;
            let mut estimate = self.in_rounds(start, Increments::SmallDifferences, monitor)?;

            // The error bars are the inverse of the Hessian at the minimum (Eq. 19).
            let mut at = Trials::start(&residuals, estimate.mean(), residuals.bounds())?;
            if let Some(uncertainty) = difference_error_bars(&mut at, residuals.is_whitened())? {
                estimate = estimate.with_uncertainty(uncertainty);
            }

            let (runs, failed) = at.runs;
            let runs = estimate.runs() + runs;
            let failed = estimate.failed_runs() + failed;
            Ok(estimate.with_runs(runs, failed))
        })
    }
}
