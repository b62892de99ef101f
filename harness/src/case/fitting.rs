//! What every kind of model shares once it is an operator: the solve, estimated errors, and predictions.

use super::method::{Algorithm, Method};
use super::observations::{Cell, Observations};
use super::outcome::{ErrorBars, Fitted, Outcome, Validation};
use super::unknowns::Unknowns;
use crate::output::progress;
use std::ops::ControlFlow;
use varda_core::internal::rounded;
use varda_core::internal::stats;
use varda_core::{
    Differentiable, Error, ErrorEstimation, ErrorKind, Estimate, Iteration, Operator, Problem,
    Result, Seed, Solver, check,
};

pub struct Solution {
    pub estimate: Estimate<f64>,
    pub errors: ErrorBars,
    /// The observations, with any estimated sds.
    pub cells: Vec<Cell>,
}

/// What `varda check` has to say of a model.
pub struct Checked {
    pub lines: Vec<String>,
    pub passed: bool,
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

    pub fn solve<G: Operator<f64> + Clone>(
        &self,
        operator: &G,
        method: &Method,
        solver: &dyn Solver<f64, G>,
    ) -> Result<Solution> {
        let (mut cells, count, bar) =
            (self.data.used.clone(), self.unknowns.all.len(), progress(method.name, None));
        let mut monitor = |iteration: &Iteration, _: &[f64]| {
            bar.set_message(format!(
                "iteration {}, cost {}, {} runs",
                iteration.index,
                rounded(iteration.cost, 7),
                iteration.runs
            ));
            ControlFlow::Continue(())
        };
        if method.algorithm == Algorithm::EsMda {
            self.unknowns.prior("esmda")?;
            self.data.require_stated_errors("esmda")?;
        }
        let estimated: Vec<usize> = (0..self.data.columns.len())
            .filter(|&k| {
                self.data.columns[k].estimated && cells.iter().any(|cell| cell.column == k)
            })
            .collect();
        let group = |cell: &Cell| estimated.iter().position(|&column| column == cell.column);
        let estimate = ErrorEstimation::new(solver)
            .with_groups(cells.iter().map(group).collect())
            .with_degrees_of_freedom(count)
            .solve_monitored(&self.problem(operator.clone())?, &mut monitor)?;
        cells.iter_mut().for_each(|cell| {
            cell.sd *= group(cell).map_or(1.0, |group| estimate.error_factors()[group])
        });
        let errors = estimate.uncertainty().cloned().map_or(ErrorBars::None, ErrorBars::Factor);
        Ok(Solution { estimate, errors, cells })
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
            let before = unless_failed(run_once(operator, &start))?
                .unwrap_or_else(|| vec![f64::NAN; cells.len()]);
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
        outcome.withheld =
            fitted(withheld, &self.data.withheld.iter().map(stated).collect::<Vec<_>>())?;
        outcome.validation = Validation::of(&outcome.withheld);
        Ok(outcome)
    }

    /// Runs the model at the start, and tests its derivatives if they are its own.
    pub fn check(&self, operator: &dyn Differentiable<f64>, derivatives: bool) -> Result<Checked> {
        let problem = self.problem(operator)?;
        let start = problem.start()?;
        let at_start = |error: Error| {
            Error::input(
                format!("the model cannot be run at the start: {}", error.cause()),
                error.remedy(),
            )
        };
        let predicted = run_once(operator, &start).map_err(at_start)?;
        self.require_finite(&predicted)?;
        let misfit = stats::rms(
            self.data
                .used
                .iter()
                .zip(&predicted)
                .map(|(cell, value)| (value - cell.value) / cell.sd),
        );
        let mut lines = vec![format!(
            "The model runs. At the start it misses the observations by {} sds (RMS).",
            rounded(misfit, 3)
        )];
        let mut passed = true;
        if derivatives {
            let mut direction: Vec<f64> = Seed::new(0).stream().normals(start.len());
            for ((step, unknown), &x) in direction.iter_mut().zip(&self.unknowns.all).zip(&start) {
                let [low, high] = unknown.limits();
                let size = (0.02
                    * step.abs()
                    * unknown.sd.unwrap_or(if x == 0.0 { 1.0 } else { x.abs() }))
                .min(0.5 * (high - low));
                *step = if high - x > x - low { size } else { -size };
            }
            let verdict = |passed| if passed { "passed" } else { "FAILED" };
            let (dot, taylor) = (
                check::dot_product(operator, &start, 0)?,
                check::taylor(operator, &start, &direction)?,
            );
            lines.push(format!(
                "Dot-product test {}: the adjoint is off by {} ε.",
                verdict(dot.passed()),
                rounded(dot.error_in_epsilons, 2)
            ));
            let order = taylor
                .order
                .map_or("is all noise".into(), |order| format!("falls as h^{order:.2}"));
            lines.push(format!("Taylor test {}: the remainder {order}.", verdict(taylor.passed())));
            passed = dot.passed() && taylor.passed();
        }
        Ok(Checked { lines, passed })
    }

    /// Names the first row at which the model's value at the start is not a number.
    pub fn require_finite(&self, predicted: &[f64]) -> Result<()> {
        let Some((cell, value)) =
            self.data.used.iter().zip(predicted).find(|(_, value)| !value.is_finite())
        else {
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
        if let ErrorBars::Factor(uncertainty) = &self.errors
            && let Some(linear) =
                unless_failed(operator.linearize(self.estimate.mean(), &mut values))?
        {
            let sds =
                uncertainty.sd_of(&*linear)?.into_iter().map(|sd| sd.unwrap_or(f64::NAN)).collect();
            return Ok((values, sds));
        }
        Ok((unless_failed(run_once(operator, self.estimate.mean()))?.unwrap_or(values), unknown))
    }
}
