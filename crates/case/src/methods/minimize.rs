//! What the methods that solve a whole problem at once share: estimated errors, window growth, and
//! one limit of runs for all that they do.

use super::bands::{self, Outputs};
use super::solution::Solution;
use super::{promised, stationary};
use crate::model::{CaseModel, Operators};
use crate::read::observations::Cell;
use crate::task::{Context, Task, unless_failed};
use crate::{Outcome, Progress, Warning};
use std::cell::RefCell;
use varda_core::internal::prose_list;
use varda_core::{
    Differentiable, ErrorEstimation, Estimate, Growable, Iteration, Matrix, Monitor, Operator,
    Problem, Result, Solver, Stop, WindowGrowth,
};
use varda_optim::Stopping;

/// A window is grown only up to this many stages times unknowns.
const MOST_FOR_GROWTH: usize = 200_000;

/// A solve starts again from a lower point at most this often.
const MOST_RESTARTS: usize = 5;

/// A problem whose operator's type is hidden, so that one copy of a solver serves every model.
pub type AnyProblem<'a> = Problem<f64, &'a dyn Differentiable<f64>>;

/// A method that takes the model as one operator.
pub trait Minimizer {
    fn stopping(&self) -> Stopping;

    /// Whether it can go on from the solution of a shorter window.
    fn takes_a_start(&self, _task: &Task) -> bool {
        true
    }

    /// Whether it gives [`Extras::outputs`] when it is handed [`Round::all_outputs`].
    fn predicts(&self, _task: &Task) -> bool {
        false
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum>;
}

/// One of the solves that a case may take.
pub struct Round<'a> {
    pub problem: &'a AnyProblem<'a>,
    /// The method's own, less the runs that are spent or kept back.
    pub stopping: Stopping,
    /// For a model without derivatives, the operator that gives the used and the withheld cells.
    pub all_outputs: Option<&'a dyn Operator<f64>>,
    pub context: Context<'a>,
}

pub struct Minimum {
    pub estimate: Estimate<f64>,
    pub extras: Extras,
}

impl From<Estimate<f64>> for Minimum {
    fn from(estimate: Estimate<f64>) -> Self {
        Self { estimate, extras: Extras::default() }
    }
}

/// What some methods find beside their estimate.
#[derive(Default)]
pub struct Extras {
    pub outputs: Option<Outputs>,
    /// A sample of the posterior, a member a column.
    pub members: Option<Matrix<f64>>,
    /// Where the error bars come from, if the estimate does not show that.
    pub error_source: Option<&'static str>,
    pub warnings: Vec<Warning>,
}

pub fn run(method: &dyn Minimizer, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
    let task = context.task;
    let operators = promised(model.forward())?.operators(context)?;
    let predicts = method.predicts(task);
    let runs_for_bands = match &operators.all {
        Some(_) if !predicts => bands::runs_to_spend(task, method.stopping().max_runs()),
        _ => 0,
    };

    let rounds = Rounds {
        method,
        context,
        all_outputs: operators.all.as_ref().filter(|_| predicts).map(|all| all as _),
        state: RefCell::new(State { spent: runs_for_bands, ..State::default() }),
    };
    let (estimate, cells) = rounds.solve_all(&operators)?;
    let State { extras, first_sd, flat_at_start, .. } = rounds.state.into_inner();

    let mut solution = Solution::new(estimate);
    solution.members = extras.members;
    if let (Some(errors), Some(source)) = (&mut solution.errors, extras.error_source) {
        errors.source = source.into();
    }
    let outputs = match (extras.outputs, &operators.all) {
        // Without a prior, the last estimate of the sd only scales the error bars.
        (Some(outputs), _) => outputs.with_sds_times(cells[0].sd / first_sd),
        (None, Some(all)) => bands::by_runs(&solution, all, runs_for_bands, context)?,
        (None, None) => bands::by_derivatives(&solution, &operators, true)?,
    };

    let mut outcome = solution.outcome_with_fit(context, &operators, &cells, &outputs)?;
    outcome.warnings.extend(extras.warnings);
    if !flat_at_start.is_empty() {
        let names: Vec<&str> = flat_at_start.iter().map(|&k| outcome.unknowns[k].name()).collect();
        let text = format!(
            "The cost had no slope in {} at the start, yet was lower nearby, so the fit went on \
             from there. There may be other minima. If the model has jumps, use mlef; otherwise \
             start away from that point.",
            prose_list(&names)
        );
        outcome.warn("flat_start", text);
    }
    Ok(outcome)
}

/// The method, as the solver that growing a window and estimating errors call again and again.
struct Rounds<'a> {
    method: &'a dyn Minimizer,
    context: Context<'a>,
    all_outputs: Option<&'a dyn Operator<f64>>,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    /// The runs that later rounds cannot have.
    spent: usize,
    is_out_of_runs: bool,
    /// The unknowns whose probes first found a lower cost.
    flat_at_start: Vec<usize>,
    /// Whether the first solve has been probed.
    is_probed: bool,
    /// The last round's.
    extras: Extras,
    /// The sd of the first observation in the last round.
    first_sd: f64,
}

impl<G: Differentiable<f64>> Solver<f64, G> for Rounds<'_> {
    fn solve_monitored(
        &self,
        problem: &Problem<f64, G>,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        let operator: &dyn Differentiable<f64> = problem.operator();
        let problem = problem.with_data(operator, problem.observations().clone())?;
        let state = &mut *self.state.borrow_mut();
        let mut estimate = self.round(&problem, state, monitor)?;

        // Later rounds start where the first one ended, so nothing moves in them anyway.
        if !state.is_probed && self.method.takes_a_start(self.context.task) {
            state.is_probed = true;
            estimate = self.leave_flat_start(&problem, estimate, state, monitor)?;
        }
        state.first_sd = problem.observations().sd()[0];
        state.is_out_of_runs = estimate.stop() == Stop::RunLimit;

        // Those who call for further rounds give up only if a monitor has stopped one.
        Ok(if state.is_out_of_runs { estimate.with_stop(Stop::Monitor) } else { estimate })
    }
}

impl Rounds<'_> {
    fn round(
        &self,
        problem: &AnyProblem,
        state: &mut State,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        let stopping = self.method.stopping().reserving(state.spent);
        let round =
            Round { problem, stopping, all_outputs: self.all_outputs, context: self.context };
        let Minimum { estimate, extras } = self.method.minimize(round, monitor)?;
        state.spent += estimate.runs() + 1;
        state.extras = extras;
        Ok(estimate)
    }

    /// Solves again for as long as probes of the unmoved unknowns find a lower cost.
    fn leave_flat_start(
        &self,
        problem: &AnyProblem,
        mut estimate: Estimate<f64>,
        state: &mut State,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        let mut problem = problem.clone();
        for restart in 0..=MOST_RESTARTS {
            // A restart needs a run of its own.
            let runs_left = self.method.stopping().runs_left(state.spent + 1);
            let probed = stationary::probe(&problem, &estimate, runs_left, self.context)?;
            state.spent += probed.runs;
            let runs = estimate.runs() + probed.runs;
            let failed = estimate.failed_runs();
            estimate = estimate.with_runs(runs, failed);

            let Some(lower) = probed.lower else { break };
            if restart == MOST_RESTARTS {
                return Ok(estimate.with_stop(Stop::Stalled));
            }
            if restart == 0 {
                state.flat_at_start = probed.unmoved;
            }

            // The way down from a saddle has two sides, which may lead to different minima.
            let opposite = estimate.mean().iter().zip(&lower).map(|(here, to)| 2.0 * here - to);
            let opposite = problem.clone().with_start(opposite.collect())?;
            problem = problem.with_start(lower)?;
            estimate = after(&estimate, self.round(&problem, state, monitor)?);
            if restart == 0 && estimate.converged() && self.method.stopping().max_runs().is_none() {
                estimate = self.better_of(estimate, &opposite, state, monitor)?;
            }
        }
        Ok(estimate)
    }

    /// `first`, or the solution of `other` if that is better, with the runs of both.
    fn better_of(
        &self,
        first: Estimate<f64>,
        other: &AnyProblem,
        state: &mut State,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        if !unless_failed(other.cost(&other.start()?))?.is_some_and(f64::is_finite) {
            return Ok(first);
        }
        let extras = std::mem::take(&mut state.extras);
        let second = self.round(other, state, monitor)?;
        if second.converged() && second.cost() < first.cost() {
            return Ok(after(&first, second));
        }
        state.extras = extras;
        Ok(after(&second, first))
    }

    /// The estimate, and the used cells with any estimated sds.
    fn solve_all(&self, operators: &Operators) -> Result<(Estimate<f64>, Vec<Cell>)> {
        let task = self.context.task;
        if !task.data.have_stated_errors() {
            // The first estimate of the sds takes a run, and so does the last.
            self.state.borrow_mut().spent += 2;
        }

        let staged = operators.staged.as_ref().filter(|staged| {
            self.method.takes_a_start(task)
                && staged.stages() * staged.shape().inputs <= MOST_FOR_GROWTH
        });
        let (mut estimate, cells) = match staged {
            Some(staged) => {
                let growth = WindowGrowth::new(self).with_fallback_above(poor_fit(task));
                estimate_with_errors(growth, staged.clone(), self.context)?
            }
            None => estimate_with_errors(self, &*operators.used, self.context)?,
        };
        if self.state.borrow().is_out_of_runs {
            estimate = estimate.with_stop(Stop::RunLimit);
        }
        Ok((estimate, cells))
    }
}

/// `estimate`, with the runs of an `earlier` one added.
fn after(earlier: &Estimate<f64>, estimate: Estimate<f64>) -> Estimate<f64> {
    let runs = earlier.runs() + estimate.runs();
    let failed = earlier.failed_runs() + estimate.failed_runs();
    estimate.with_runs(runs, failed)
}

/// The cost of a fit that misses by 2 sds. With estimated errors the cost says nothing of how good
/// a fit is, so any may be poor.
fn poor_fit(task: &Task) -> f64 {
    if task.data.have_stated_errors() { 2.0 * task.data.used.len() as f64 } else { 0.0 }
}

/// Solves, and estimates the sd of each column that asks for it.
fn estimate_with_errors<G: Operator<f64> + Clone>(
    solver: impl Solver<f64, G>,
    operator: G,
    context: Context,
) -> Result<(Estimate<f64>, Vec<Cell>)> {
    let Task { unknowns, data } = context.task;
    let is_observed = |column: usize| data.used.iter().any(|cell| cell.column == column);
    let estimated: Vec<usize> = (0..data.columns.len())
        .filter(|&column| data.columns[column].estimated && is_observed(column))
        .collect();
    let group = |cell: &Cell| estimated.iter().position(|&column| column == cell.column);

    let mut monitor =
        |iteration: &Iteration, _: &[f64]| context.host.progress(Progress::Iteration(*iteration));
    let estimate = ErrorEstimation::new(solver)
        .with_groups(data.used.iter().map(group).collect())
        .with_degrees_of_freedom(unknowns.len())
        .solve_monitored(&context.task.problem(operator)?, &mut monitor)?;

    let mut cells = data.used.clone();
    for cell in &mut cells {
        if let Some(group) = group(cell) {
            cell.sd *= estimate.error_factors()[group];
        }
    }
    Ok((estimate, cells))
}
