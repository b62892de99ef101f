//! What every kind of model shares once it is an operator: the solve, estimated errors, and predictions.

use super::method::{Algorithm, Method};
use super::observations::{Cell, Observations};
use super::outcome::{ErrorBars, Fitted, Outcome, Validation};
use super::unknowns::Unknowns;
use crate::output::{progress, rounded};
use std::ops::ControlFlow;
use varda_core::internal::{stats, vector};
use varda_core::{
    Differentiable, Error, ErrorKind, Estimate, Iteration, Operator, Problem, Result, Seed, Solver, check,
};

/// Estimated sds are settled once they change by less than this share.
const SETTLED: f64 = 1e-3;

pub struct Solution {
    pub estimate: Estimate<f64>,
    pub errors: ErrorBars,
    /// The observations, with any estimated sds.
    pub cells: Vec<Cell>,
    pub cost: f64,
    pub settled: bool,
}

pub struct Fitting {
    pub unknowns: Unknowns,
    pub data: Observations,
}

pub fn run_once(operator: &dyn Operator<f64>, x: &[f64]) -> Result<Vec<f64>> {
    let mut y = vec![0.0; operator.shape().outputs];
    operator.apply(x, &mut y).map(|()| y)
}

/// Passes on any error but a failed run.
pub fn unless_failed<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Run => Ok(None),
        other => other.map(Some),
    }
}

impl Fitting {
    pub fn problem<G: Operator<f64>>(&self, operator: G) -> Result<Problem<f64, G>> {
        self.unknowns.problem(operator, self.data.gaussian(&self.data.used)?)
    }

    /// Gives each estimated column the sd of its residuals, less its share of the `unknowns` degrees of freedom.
    /// Returns the largest factor by which one changed.
    fn estimate_errors(&self, cells: &mut [Cell], predicted: &[f64], unknowns: usize) -> f64 {
        let (share, mut change) = (1.0 - unknowns as f64 / cells.len() as f64, 1.0f64);
        for column in (0..self.data.columns.len()).filter(|&column| self.data.columns[column].estimated) {
            let own = || cells.iter().zip(predicted).filter(|(cell, _)| cell.column == column);
            let floor = (f64::EPSILON * 0.1 * stats::rms(own().map(|(cell, _)| cell.value))).max(1e-140);
            let sd = (stats::rms(own().map(|(cell, predicted)| cell.value - predicted)) / share.sqrt())
                .max(floor)
                .min(1e140);
            for cell in cells.iter_mut().filter(|cell| cell.column == column) {
                let factor = sd / std::mem::replace(&mut cell.sd, sd);
                change = if factor.ln().abs() > change.ln().abs() { factor } else { change };
            }
        }
        change
    }

    pub fn solve<G: Operator<f64> + Clone>(
        &self,
        operator: &G,
        method: &Method,
        solver: &dyn Solver<f64, G>,
    ) -> Result<Solution> {
        let (mut cells, count, bar) = (self.data.used.clone(), self.unknowns.all.len(), progress(method.name, None));
        let mut monitor = |iteration: &Iteration, _: &[f64]| {
            bar.set_message(format!(
                "iteration {}, cost {}, {} runs",
                iteration.index,
                rounded(iteration.cost, 7),
                iteration.evaluations
            ));
            ControlFlow::Continue(())
        };
        if method.algorithm == Algorithm::EsMda {
            self.unknowns.prior("esmda")?;
            self.data.require_stated_errors("esmda")?;
        }
        let (mut start, estimated) =
            (self.problem(operator)?.start()?, self.data.columns.iter().any(|column| column.estimated));
        if estimated && cells.len() <= count {
            return Err(Error::input(
                format!("an sd cannot be estimated from {} observations with {count} unknowns", cells.len()),
                "Give the sd, or more observations.",
            ));
        }
        if estimated
            && let Some(predicted) = unless_failed(run_once(operator, &start))?.filter(|y| vector::all_finite(y))
        {
            self.estimate_errors(&mut cells, &predicted, 0);
        }
        // With one column and no prior, the sd scales the error bars and does not move the estimate.
        let scales_only = self.data.columns.len() == 1
            && start.len() == count
            && self.unknowns.all.iter().all(|unknown| unknown.sd.is_none());
        let (mut runs, mut failed, mut rounds) = (0, 0, 0);
        loop {
            let problem = self.unknowns.problem(operator.clone(), self.data.gaussian(&cells)?)?.with_start(start)?;
            let estimate = solver.solve_monitored(&problem, &mut monitor)?;
            (runs, failed, rounds) = (runs + estimate.evaluations(), failed + estimate.failed_runs(), rounds + 1);
            let mut revised = cells.clone();
            let change = if estimated {
                self.estimate_errors(&mut revised, &run_once(operator, estimate.mean())?, count)
            } else {
                1.0
            };
            let settled = scales_only || (change - 1.0).abs() < SETTLED;
            if settled || rounds == 30 {
                let (scale, cells) = if scales_only { (change, revised) } else { (1.0, cells) };
                let errors = estimate
                    .uncertainty()
                    .map_or(ErrorBars::None, |uncertainty| ErrorBars::Factor(uncertainty.clone(), scale));
                return Ok(Solution {
                    cost: estimate.cost() / (scale * scale),
                    estimate: estimate.with_runs(runs, failed),
                    errors,
                    cells,
                    settled,
                });
            }
            (cells, start) = (revised, estimate.mean().to_vec());
        }
    }

    /// The outcome, with the predictions of the operators for the used and the withheld cells.
    pub fn outcome(
        &self,
        solution: &Solution,
        used: &dyn Differentiable<f64>,
        withheld: &dyn Differentiable<f64>,
    ) -> Result<Outcome> {
        let mut outcome = Outcome::new(&self.unknowns, solution);
        let start = self.problem(used)?.start()?;
        let fitted = |operator: &dyn Differentiable<f64>, cells: &[Cell]| -> Result<Vec<Fitted>> {
            if cells.is_empty() {
                return Ok(Vec::new());
            }
            let (values, sds) = solution.predict(operator)?;
            let before = unless_failed(run_once(operator, &start))?.unwrap_or_else(|| vec![f64::NAN; cells.len()]);
            Ok(cells
                .iter()
                .enumerate()
                .map(|(k, &cell)| Fitted { cell, before: before[k], value: values[k], sd: sds[k] })
                .collect())
        };
        let stated = |&cell: &Cell| match solution
            .cells
            .iter()
            .find(|used| used.column == cell.column)
            .filter(|_| self.data.columns[cell.column].estimated)
        {
            Some(used) => Cell { sd: used.sd, ..cell },
            None => cell,
        };
        outcome.fit = fitted(used, &solution.cells)?;
        outcome.withheld = fitted(withheld, &self.data.withheld.iter().map(stated).collect::<Vec<_>>())?;
        outcome.validation = Validation::of(&outcome.withheld);
        Ok(outcome)
    }

    /// Runs the model at the start, and tests its derivatives if they are its own.
    pub fn check(&self, operator: &dyn Differentiable<f64>, derivatives: bool) -> Result<Vec<String>> {
        let problem = self.problem(operator)?;
        let start = problem.start()?;
        let at_start = |error: Error| {
            Error::input(format!("the model cannot be run at the start: {}", error.cause()), error.remedy())
        };
        let predicted = run_once(operator, &start).map_err(at_start)?;
        self.require_finite(&predicted)?;
        let misfit =
            stats::rms(self.data.used.iter().zip(&predicted).map(|(cell, value)| (value - cell.value) / cell.sd));
        let mut lines = vec![format!(
            "The model runs. At the start it misses the observations by {} sds (RMS).",
            rounded(misfit, 3)
        )];
        if derivatives {
            let mut direction: Vec<f64> = Seed::new(0).stream().normals(start.len());
            for ((step, unknown), &x) in direction.iter_mut().zip(&self.unknowns.all).zip(&start) {
                let [low, high] = unknown.limits();
                let size = (0.02 * step.abs() * unknown.sd.unwrap_or(if x == 0.0 { 1.0 } else { x.abs() }))
                    .min(0.5 * (high - low));
                *step = if high - x > x - low { size } else { -size };
            }
            let verdict = |passed| if passed { "passed" } else { "FAILED" };
            let (dot, taylor) =
                (check::dot_product(operator, &start, 0)?, check::taylor(operator, &start, &direction)?);
            lines.push(format!(
                "Dot-product test {}: the adjoint is off by {} ε.",
                verdict(dot.passed()),
                rounded(dot.error_in_epsilons, 2)
            ));
            let order = taylor.order.map_or("is all noise".into(), |order| format!("falls as h^{order:.2}"));
            lines.push(format!("Taylor test {}: the remainder {order}.", verdict(taylor.passed())));
        }
        Ok(lines)
    }

    /// Names the first row at which the model's value at the start is not a number.
    pub fn require_finite(&self, predicted: &[f64]) -> Result<()> {
        let Some((cell, value)) = self.data.used.iter().zip(predicted).find(|(_, value)| !value.is_finite()) else {
            return Ok(());
        };
        let column = &self.data.columns[cell.column];
        let cause = format!(
            "at the start, {}\"{}\" is predicted as {value}",
            if column.log { "the logarithm of " } else { "" },
            column.name
        );
        Err(Error::input(cause, "Start from values at which the formula is defined in every row.")
            .at(self.data.tables.place(cell.row)))
    }
}

impl Solution {
    /// An operator's outputs at the estimate, and their sds. What cannot be had is NaN.
    pub fn predict(&self, operator: &dyn Differentiable<f64>) -> Result<(Vec<f64>, Vec<f64>)> {
        let unknown = vec![f64::NAN; operator.shape().outputs];
        let mut values = unknown.clone();
        if let ErrorBars::Factor(uncertainty, scale) = &self.errors
            && let Some(linear) = unless_failed(operator.linearize(self.estimate.mean(), &mut values))?
        {
            let sds = uncertainty.sd_of(&*linear)?.into_iter().map(|sd| sd.map_or(f64::NAN, |sd| sd * scale)).collect();
            return Ok((values, sds));
        }
        Ok((unless_failed(run_once(operator, self.estimate.mean()))?.unwrap_or(values), unknown))
    }
}
