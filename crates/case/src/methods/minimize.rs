//! What the methods that solve a whole problem at once share: estimated errors, window growth, and
//! the model's values at the estimate.

use super::promised;
use super::solution::{Bands, Solution};
use crate::model::{CaseModel, Operators};
use crate::read::observations::Cell;
use crate::task::{Context, Task};
use crate::{Outcome, Progress};
use varda_core::{
    Differentiable, ErrorEstimation, Estimate, Growable, Iteration, Monitor, Operator, Problem,
    Result, Solver, WindowGrowth,
};

/// Without derivatives the fit's bands cost a run for each unknown, and are left out beyond this many.
const MOST_FOR_BANDS: usize = 20;
/// A window is grown only up to this many stages times unknowns.
const MOST_FOR_GROWTH: usize = 200_000;

/// A problem whose operator's type is hidden, so that one copy of a solver serves every model.
pub type AnyProblem<'a> = Problem<f64, &'a dyn Differentiable<f64>>;

type Solve<'a> = dyn Fn(&AnyProblem, &mut Monitor<f64>) -> Result<Estimate<f64>> + 'a;

/// A solver of any such problem.
pub struct Minimizer<'a> {
    solve: &'a Solve<'a>,
    /// Whether it can go on from the solution of a shorter window.
    takes_a_start: bool,
}

impl<G: Differentiable<f64>> Solver<f64, G> for Minimizer<'_> {
    fn solve_monitored(
        &self,
        problem: &Problem<f64, G>,
        monitor: &mut Monitor<f64>,
    ) -> Result<Estimate<f64>> {
        let operator: &dyn Differentiable<f64> = problem.operator();
        (self.solve)(&problem.with_data(operator, problem.observations().clone())?, monitor)
    }
}

impl<'a> Minimizer<'a> {
    pub fn new(solve: &'a Solve<'a>) -> Self {
        Self { solve, takes_a_start: true }
    }

    /// For a solver that always sets out from the prior.
    pub fn always_from_the_prior(self) -> Self {
        Self { takes_a_start: false, ..self }
    }

    pub fn run(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let forward = promised(model.forward())?;
        let operators = forward.operators(context)?;
        let (estimate, cells) = self.estimate(&operators, context)?;

        let unknowns = context.task.unknowns.len();
        let (bands, runs_for_bands) = if forward.has_derivatives() {
            (Bands::All, 0)
        } else if unknowns <= MOST_FOR_BANDS {
            (Bands::All, unknowns)
        } else {
            (Bands::None, 0)
        };
        let mut outcome =
            Solution::new(estimate).outcome_with_fit(context, &operators, &cells, bands)?;
        outcome.runs += runs_for_bands;
        Ok(outcome)
    }

    /// The estimate, and the used cells with any estimated sds.
    fn estimate(
        &self,
        operators: &Operators,
        context: Context,
    ) -> Result<(Estimate<f64>, Vec<Cell>)> {
        match &operators.staged {
            Some(staged)
                if self.takes_a_start
                    && staged.stages() * staged.shape().inputs <= MOST_FOR_GROWTH =>
            {
                let growth = WindowGrowth::new(self).with_fallback_above(poor_fit(context.task));
                estimate_with_errors(growth, staged.clone(), context)
            }
            _ => estimate_with_errors(self, &*operators.used, context),
        }
    }
}

/// The cost of a fit that misses by 2 sds. With estimated errors the cost says nothing of how good a
/// fit is, so any may be poor.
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
