//! MLEF on a [`Problem`] with fewer members than unknowns: the reduced-rank form of Sect. 3.
//!
//! An analysis reaches only the span of its perturbations, so each draws new ones. It is then one
//! iteration of [`EnVar`] at a wide spread, whose gradient and Hessian are Eqs. 13 and 14. The
//! spread starts at the prior's sd, and shrinks from one analysis to the next.

use super::Mlef;
use super::budget::Budget;
use super::survey::LADDER;
use crate::{EnVar, ErrorBars};
use std::ops::ControlFlow;
use varda_core::internal::{require, vector};
use varda_core::{
    ErrorKind, Estimate, Iteration, Matrix, Monitor, Operator, Problem, Real, Residuals, Result,
    Stop,
};
use varda_optim::Stopping;

/// Left to choose the members under a limit of runs, the solver allows for this many ensembles.
const ENSEMBLES: usize = 5;
/// A wide analysis is made only if the limit of runs allows this many ensembles more.
const ENSEMBLES_KEPT: usize = 3;

/// Solves a problem with the given settings, globally or locally.
pub(super) type Stage<'a, T> =
    dyn Fn(EnVar, &Problem<T, &dyn Operator<T>>, &mut Monitor<T>) -> Result<Estimate<T>> + 'a;

/// The stages so far, seen as one run.
struct Stages<'a, T, G> {
    problem: &'a Problem<T, G>,
    stage: &'a Stage<'a, T>,
    counted: Budget<'a, T>,
    point: Vec<T>,
    history: Vec<Iteration>,
}

impl<T: Real, G: Operator<T>> Stages<'_, T, G> {
    fn runs(&self) -> usize {
        let (runs, _) = self.counted.runs();
        runs
    }

    /// The problem that starts from the current point, with its runs counted.
    fn rest<'b>(&self, counted: &'b dyn Operator<T>) -> Result<Problem<T, &'b dyn Operator<T>>> {
        let rest = self.problem.with_data(counted, self.problem.observations().clone())?;
        rest.with_start(self.point.clone())
    }

    fn run(&mut self, settings: EnVar, monitor: &mut Monitor<T>) -> Result<Estimate<T>> {
        let rest = self.rest(&self.counted)?;
        let spent = self.runs();
        let history = &mut self.history;
        let found = (self.stage)(settings, &rest, &mut |iteration: &Iteration, x: &[T]| {
            // A later stage starts where the last one ended.
            if iteration.index == 0 && !history.is_empty() {
                return ControlFlow::Continue(());
            }
            let Iteration { cost, gradient_norm, runs, .. } = *iteration;
            let overall = Iteration::new(history.len(), cost, gradient_norm, spent + runs);
            history.push(overall);
            monitor(&overall, x)
        })?;
        self.point = found.mean().to_vec();
        Ok(found)
    }

    /// Whether most observations ignore a small move of all the unknowns. It takes two runs.
    fn is_stepped(&self, mlef: &Mlef) -> Result<bool> {
        let rest = self.rest(&self.counted)?;
        let residuals = Residuals::new(&rest)?;
        let mut nearby = mlef.seed.stream().normals(residuals.start().len());
        vector::scale(&mut nearby, T::of(residuals.resolution().sqrt()));
        vector::add_scaled(&mut nearby, T::one(), residuals.start());

        let points = Matrix::from_columns(&[residuals.start(), &nearby[..]])?;
        let mut values = Matrix::zeros(residuals.shape().outputs, 2);
        let failures = residuals.apply_many(points.view(), values.view_mut())?;
        let observed = self.problem.observations().size();
        let unchanged = (0..observed).filter(|&row| values[(row, 0)] == values[(row, 1)]).count();
        Ok(failures.is_empty() && 2 * unchanged > observed)
    }

    fn into_estimate(self, last: &Estimate<T>) -> Estimate<T> {
        let (runs, failed) = self.counted.runs();
        let estimate = Estimate::new(self.point, last.cost(), last.stop(), self.history);
        match last.uncertainty() {
            Some(uncertainty) => estimate.with_uncertainty(uncertainty.clone()),
            None => estimate,
        }
        .with_runs(runs, failed)
    }
}

impl Mlef {
    /// The number of members, if it is below the number of controls.
    pub(super) fn few_members(&self, controls: usize) -> Result<Option<usize>> {
        let affordable = self.stopping.unwrap_or_default().runs_left(0) / ENSEMBLES;
        let members = self.members.unwrap_or(affordable.max(2));
        require::at_least("the number of members", members, controls.min(2))?;
        Ok((members < controls).then_some(members))
    }

    pub(super) fn solve_in_stages<T: Real, G: Operator<T>>(
        &self,
        problem: &Problem<T, G>,
        members: usize,
        stage: &Stage<'_, T>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let stopping = self.stopping.unwrap_or_default();
        let counted = Budget::new(problem.operator());
        let mut stages =
            Stages { problem, stage, counted, point: problem.start()?, history: Vec::new() };

        // The start's run and the pilot runs come on top of the members'.
        let ensemble = members + 5;
        let can_afford = |runs| stopping.runs_left(runs) >= (1 + ENSEMBLES_KEPT) * ensemble;
        let is_stepped = can_afford(0) && stages.is_stepped(self)?;
        let finest = problem.operator().resolution().sqrt();

        let mut last = EnVar::new(members).with_seed(self.seed.split(0));
        let mut spread = 1.0;
        while spread > LADDER * finest && can_afford(stages.runs()) {
            let wide = EnVar::new(members)
                .with_spread(spread)
                .with_seed(self.seed.split(1).split(stages.runs()))
                .with_stopping(Stopping::after(1).with_max_runs(2 * ensemble))
                .with_error_bars(ErrorBars::Skip);
            let found = match stages.run(wide, monitor) {
                Ok(found) if found.stop() == Stop::Monitor => {
                    return Ok(stages.into_estimate(&found));
                }
                Ok(found) => found,
                // The model may not run so far from the start.
                Err(error) if error.kind() == ErrorKind::Numerical => break,
                Err(error) => return Err(error),
            };

            // Short differences serve a smooth model better, once long ones gain little. They
            // serve a stepped one not at all, so it keeps the last spread that paid.
            let left = found.cost().as_f64() / found.history()[0].cost;
            let has_paid = left < 0.5;
            if is_stepped && (has_paid || spread == 1.0) {
                last = last.with_spread(spread);
            }
            if !has_paid {
                break;
            }
            spread /= LADDER;
        }

        let found = stages.run(last.with_stopping(stopping.reserving(stages.runs())), monitor)?;
        Ok(stages.into_estimate(&found))
    }
}
