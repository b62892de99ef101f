//! MLEF on a [`Problem`], with a perturbation for each unknown.
//!
//! Long differences see past jumps, but only short ones find a smooth minimum exactly. So their
//! length starts at the prior's sd, as in the paper's filter, and then shrinks.

use super::Mlef;
use super::budget::Budget;
use super::cost::Increments;
use super::differences::stride;
use super::rounds::Rounds;
use super::survey::{self, LADDER, Survey};
use crate::envar::difference_error_bars;
use varda_core::{
    Estimate, Matrix, Monitor, Operator, Problem, Real, Residuals, Result, Solver, Stop,
    Uncertainty,
};
use varda_optim::internal::{Method, Progress, Trials, iterate};

/// How the differences are taken. Lengths are in prior sds.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// On one side, at this length, for as long as that pays.
    Wide(f64),
    /// As small as the operator resolves.
    Small,
    /// On both sides, at this length, because the cost has proved not to be smooth.
    Rough(f64),
}

/// Only small differences can tell how much of the cost is left to gain.
const UNKNOWN_FALL: Progress = Progress::Remaining(f64::INFINITY);

/// How a line search that runs into a jump is told from slow progress: it gains less than this
/// share of the promised fall.
const THWARTED: f64 = 1e-8;

struct Search<'a, T> {
    rounds: Rounds<'a, T>,
    budget: &'a Budget<'a, T>,
    phase: Phase,
    /// How many of the residuals belong to observations.
    observed: usize,
    /// The controls that the observations did not respond to, even from afar.
    is_idle: Vec<bool>,
}

impl<T: Real> Search<'_, T> {
    fn step_in_phase(&mut self) -> Result<Progress> {
        match self.phase {
            Phase::Wide(length) => self.step_wide(length),
            Phase::Small => self.step_small(),
            Phase::Rough(length) => self.step_rough(length),
        }
    }

    fn step_wide(&mut self, length: f64) -> Result<Progress> {
        let at = self.rounds.at_best()?;
        let before = at.cost;
        let mut moves = Matrix::zeros(at.point.len(), at.point.len());
        for (control, &value) in at.point.iter().enumerate() {
            let ahead = value + T::of(length);
            let inside = at.bounds.map_or(ahead, |b| b.nudged(control, value, T::of(length)));
            moves[(control, control)] = inside - value;
        }
        let promised = stride(at, moves)?;

        // A fall that was foreseen exactly shows a linear model, where the length does not matter.
        let fall = before - at.cost;
        let is_linear = (fall - promised).abs() <= T::of(0.01) * at.cost;
        let pays = fall > at.cost && !is_linear;
        self.phase = if pays { Phase::Wide(length / LADDER) } else { Phase::Small };
        if fall > T::zero() { Ok(UNKNOWN_FALL) } else { self.step_small() }
    }

    fn step_small(&mut self) -> Result<Progress> {
        if self.is_on_a_flat_step()? {
            return self.step_rough(LADDER);
        }

        let (_, before) = self.rounds.current();
        let progress = self.rounds.step()?;
        let (_, after) = self.rounds.current();
        match progress {
            Progress::Ended(Stop::Stalled) => self.step_rough(LADDER),
            _ if self.is_thwarted(progress, (before - after).as_f64()) => self.step_rough(LADDER),
            _ => Ok(progress),
        }
    }

    /// Whether a fall well above the noise was promised, and next to none of it was gained.
    fn is_thwarted(&self, progress: Progress, gained: f64) -> bool {
        let (_, cost) = self.rounds.current();
        let Progress::Remaining(promised) = progress else { return false };
        promised > 0.01 * cost.as_f64().max(1.0) && gained < THWARTED * promised
    }

    /// Whether the observations ignore a small move of some control, but not a long one.
    fn is_on_a_flat_step(&mut self) -> Result<bool> {
        let mut flat = self.rounds.flat_weights(self.observed)?;
        flat.retain(|&control| !self.is_idle[control]);
        if flat.is_empty() {
            return Ok(false);
        }
        for &control in &flat {
            self.is_idle[control] = true;
        }
        survey::responds_from_afar(self.rounds.at_best()?, &flat, self.observed)
    }

    fn step_rough(&mut self, length: f64) -> Result<Progress> {
        self.phase = Phase::Rough(length);
        let at = self.rounds.at_best()?;
        let survey = Survey::new(at, length)?;
        let verdict = survey.verdict(at)?;

        if !survey.descend(at)? {
            if length / LADDER < at.operator.resolution().sqrt() {
                return Ok(Progress::Ended(verdict));
            }
            self.phase = Phase::Rough(length / LADDER);
        }
        Ok(UNKNOWN_FALL)
    }

    /// The inverse of the Hessian at the best point (Eq. 19).
    fn error_bars(&mut self, point: &[T], is_whitened: bool) -> Result<Option<Uncertainty<T>>> {
        let at = &mut self.rounds.cost.at;
        at.move_to(point)?;
        if !matches!(self.phase, Phase::Rough(_)) {
            return difference_error_bars(at, is_whitened);
        }

        // A prior on every unknown determines them all, however noisy the differences are.
        let resolution = at.operator.resolution();
        let noise = if is_whitened { T::epsilon().as_f64() } else { resolution.sqrt() };
        survey::error_bars(at, self.observed, noise)
    }
}

impl<T: Real> Method<T> for Search<'_, T> {
    fn current(&self) -> (&[T], T) {
        self.rounds.current()
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.budget.runs()
    }

    fn defaults(&self) -> (usize, f64) {
        self.rounds.defaults()
    }

    fn patience(&self) -> usize {
        self.rounds.patience()
    }

    fn step(&mut self) -> Result<Progress> {
        let outcome = self.step_in_phase();
        let (_, before) = self.rounds.current();
        self.rounds.keep_latest();
        let (_, after) = self.rounds.current();

        // A step that the limit cut short may have found a better point, which the loop must see.
        let cut_short = if after < before { UNKNOWN_FALL } else { Progress::Ended(Stop::RunLimit) };
        Ok(self.budget.unless_spent(outcome)?.unwrap_or(cut_short))
    }

    fn confirm(&mut self) -> Result<Progress> {
        self.rounds.confirm()
    }
}

impl Mlef {
    fn search<T: Real, G: Operator<T>>(
        &self,
        residuals: &Residuals<T, G>,
        observed: usize,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let size = residuals.start().len();
        let budget = Budget::new(residuals);
        let at = Trials::start(&budget, residuals.start(), residuals.bounds())?;
        let mut search = Search {
            rounds: Rounds::new(self, at, Increments::SmallDifferences),
            budget: &budget,
            phase: Phase::Wide(1.0),
            observed,
            is_idle: vec![false; size],
        };

        // The error bars take a run at the best point, and one for each control.
        let stopping = self.stopping.unwrap_or_default();
        budget.set_limit(stopping.reserving(size + 1).runs_left(0));
        let mut estimate = iterate(&mut search, stopping, monitor)?;

        budget.set_limit(stopping.runs_left(0));
        let error_bars = search.error_bars(estimate.mean(), residuals.is_whitened());
        if let Some(uncertainty) = budget.unless_spent(error_bars)?.flatten() {
            estimate = estimate.with_uncertainty(uncertainty);
        }
        let (runs, failed) = budget.runs();
        Ok(estimate.with_runs(runs, failed))
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for Mlef {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let residuals = Residuals::new(problem)?;
        if let Some(members) = self.few_members(residuals.start().len())? {
            return self.solve_in_stages(
                problem,
                members,
                &|settings, rest, monitor| settings.solve_monitored(rest, monitor),
                monitor,
            );
        }
        let observed = problem.observations().size();
        residuals.minimize_with(monitor, |monitor| self.search(&residuals, observed, monitor))
    }
}
