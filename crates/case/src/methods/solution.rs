//! From a solver's estimate to the outcome: the unknowns, their totals, and the model's values.

use crate::model::{Curves, Operators};
use crate::outcome::{Fitted, States};
use crate::read::observations::Cell;
use crate::task::{Context, Task, run_once, unless_failed};
use crate::{Found, Outcome, Total};
use varda_core::{Differentiable, Estimate, Matrix, PosteriorErrors, Result};

/// Correlations are worked out for up to this many unknowns.
const MOST_CORRELATED: usize = 120;

/// The covariance of the controls, and where it comes from.
pub struct Errors {
    pub source: String,
    pub covariance: Box<dyn PosteriorErrors<f64>>,
}

/// Which of the model's values get an sd.
#[derive(Clone, Copy, PartialEq)]
pub enum Bands {
    All,
    Withheld,
    None,
}

pub struct Solution {
    pub estimate: Estimate<f64>,
    pub errors: Option<Errors>,
}

/// An operator's outputs at the estimate, and their sds. What cannot be had is NaN.
struct Prediction {
    values: Vec<f64>,
    sds: Vec<f64>,
}

impl Solution {
    /// With the error bars that the solver gave.
    pub fn new(estimate: Estimate<f64>) -> Self {
        let errors = estimate.uncertainty().map(|uncertainty| {
            let is_sampled = uncertainty.is_sampled();
            let source = if is_sampled { "the ensemble" } else { "the Gauss-Newton Hessian" };
            Errors { source: source.into(), covariance: Box::new(uncertainty.clone()) }
        });
        Self { estimate, errors }
    }

    fn covariance(&self) -> Option<&dyn PosteriorErrors<f64>> {
        self.errors.as_ref().map(|errors| &*errors.covariance)
    }

    /// The outcome, without the model's values.
    pub fn outcome(&self, context: Context) -> Outcome {
        let estimate = &self.estimate;
        let mut outcome = Outcome::empty(context);
        outcome.converged = estimate.converged();
        outcome.stop = estimate.stop().to_string();
        outcome.cost = estimate.cost();
        outcome.runs = estimate.runs();
        outcome.failed_runs = estimate.failed_runs();
        outcome.unknowns = self.found(context.task);
        outcome.totals = self.totals(context.task, &outcome.unknowns);
        outcome.details.history = estimate.history().to_vec();
        outcome.details.correlations = self.correlations(context.task.unknowns.len());
        match &self.errors {
            Some(errors) => outcome.details.error_bars = Some(errors.source.clone()),
            None => outcome.warn(
                "no_error_bars",
                "There are no error bars: the problem is too large for this method's Hessian, or \
                 the runs for it failed. Try esmda or enks.",
            ),
        }
        outcome
    }

    fn found(&self, task: &Task) -> Vec<Found> {
        let sds = self.covariance().map(PosteriorErrors::sds);
        let found = |(index, unknown): (usize, &_)| Found {
            unknown: Clone::clone(unknown),
            control: self.estimate.mean()[index],
            control_sd: sds.as_ref().and_then(|sds| sds[index]),
        };
        task.unknowns.all.iter().enumerate().map(found).collect()
    }

    fn totals(&self, task: &Task, found: &[Found]) -> Vec<Total> {
        let mut totals = Vec::new();
        for (name, parts) in &task.unknowns.totals {
            // The total's derivative by each control.
            let mut weights = vec![0.0; self.estimate.mean().len()];
            for &index in parts {
                weights[index] = found[index].unknown.slope(found[index].control);
            }
            let parts = || parts.iter().map(|&index| &found[index]);
            totals.push(Total {
                name: name.clone(),
                prior: parts().map(|part| part.unknown.value(part.unknown.mean)).sum(),
                value: parts().map(Found::value).sum(),
                sd: self.covariance().and_then(|covariance| covariance.total_sd(&weights).ok()?),
            });
        }
        totals
    }

    fn correlations(&self, count: usize) -> Option<Matrix<f64>> {
        let correlation = |a, b| self.covariance()?.correlation(a, b);
        (2..=MOST_CORRELATED)
            .contains(&count)
            .then(|| Matrix::from_fn(count, count, |a, b| correlation(a, b).unwrap_or(f64::NAN)))
    }

    /// The whole outcome. `used` are the fitted cells, with any estimated sds.
    pub fn outcome_with_fit(
        &self,
        context: Context,
        operators: &Operators,
        used: &[Cell],
        bands: Bands,
    ) -> Result<Outcome> {
        let task = context.task;
        let start = task.problem(&operators.used)?.start()?;
        let withheld = withheld_cells(task, used);

        let mut outcome = self.outcome(context);
        let details = &mut outcome.details;
        details.fit.used = self.fitted(&operators.used, used, &start, bands == Bands::All)?;
        details.fit.withheld =
            self.fitted(&operators.withheld, &withheld, &start, bands != Bands::None)?;
        if let Some(curves) = &operators.curves {
            details.states = Some(self.states(curves)?);
        }
        Ok(outcome)
    }

    fn fitted(
        &self,
        operator: &dyn Differentiable<f64>,
        cells: &[Cell],
        start: &[f64],
        with_sds: bool,
    ) -> Result<Vec<Fitted>> {
        if cells.is_empty() {
            return Ok(Vec::new());
        }
        let Prediction { values, sds } = self.predict(operator, with_sds)?;
        Ok(Fitted::list(cells, &values_or_nan(operator, start)?, &values, &sds))
    }

    fn states(&self, curves: &Curves) -> Result<States> {
        let Prediction { values, sds } = self.predict(&curves.operator, true)?;
        let times = curves.moments.len();
        let rows = values.len() / times;
        Ok(States {
            names: curves.states.clone(),
            moments: curves.moments.clone(),
            values: Matrix::from_vec(values, rows, times)?,
            sds: Matrix::from_vec(sds, rows, times)?,
        })
    }

    fn predict(&self, operator: &dyn Differentiable<f64>, with_sds: bool) -> Result<Prediction> {
        let mean = self.estimate.mean();
        let mut values = vec![f64::NAN; operator.shape().outputs];
        if with_sds
            && let Some(covariance) = self.covariance()
            && let Some(tangent) = unless_failed(operator.linearize(mean, &mut values))?
        {
            let sds = covariance.prediction_sds(&*tangent)?;
            let sds = sds.into_iter().map(|sd| sd.unwrap_or(f64::NAN)).collect();
            return Ok(Prediction { values, sds });
        }
        Ok(Prediction { values: values_or_nan(operator, mean)?, sds: vec![f64::NAN; values.len()] })
    }
}

fn values_or_nan(operator: &dyn Differentiable<f64>, x: &[f64]) -> Result<Vec<f64>> {
    let values = unless_failed(run_once(operator, x))?;
    Ok(values.unwrap_or_else(|| vec![f64::NAN; operator.shape().outputs]))
}

/// The withheld cells, with the sds that were estimated from the `used` ones.
fn withheld_cells(task: &Task, used: &[Cell]) -> Vec<Cell> {
    let mut cells = task.data.withheld.clone();
    for (index, _) in task.data.columns.iter().enumerate().filter(|(_, column)| column.estimated) {
        let Some(first) = used.iter().find(|cell| cell.column == index) else { continue };
        for cell in cells.iter_mut().filter(|cell| cell.column == index) {
            cell.sd = first.sd;
        }
    }
    cells
}
