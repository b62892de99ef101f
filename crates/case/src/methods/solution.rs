//! From a solver's estimate to the outcome: the unknowns, their totals, and the model's values.

use super::bands::{Outputs, values_or_nan};
use crate::model::{Curves, Operators};
use crate::outcome::{Fitted, States};
use crate::read::observations::Cell;
use crate::task::{Context, Task};
use crate::{Found, Outcome, Total};
use varda_core::internal::vector;
use varda_core::{Estimate, Matrix, PosteriorErrors, Result};

/// Correlations are worked out for up to this many unknowns.
const MOST_CORRELATED: usize = 120;
/// The branch of the seed that draws from the posterior take. No solver uses it.
const DRAWS: usize = usize::MAX;

/// The covariance of the controls, and where it comes from.
pub struct Errors {
    pub source: String,
    pub covariance: Box<dyn PosteriorErrors<f64>>,
}

pub struct Solution {
    pub estimate: Estimate<f64>,
    pub errors: Option<Errors>,
    /// A sample of the posterior, a member a column, if the method has one.
    pub members: Option<Matrix<f64>>,
}

impl Solution {
    /// With the error bars that the solver gave.
    pub fn new(estimate: Estimate<f64>) -> Self {
        let errors = estimate.uncertainty().map(|uncertainty| {
            let source = match uncertainty.explored_directions() {
                Some(count) => format!("the prior, narrowed along {count} explored directions"),
                None if uncertainty.is_sampled() => "the ensemble".into(),
                None => "the Gauss-Newton Hessian".into(),
            };
            Errors { source, covariance: Box::new(uncertainty.clone()) }
        });
        Self { estimate, errors, members: None }
    }

    pub fn covariance(&self) -> Option<&dyn PosteriorErrors<f64>> {
        self.errors.as_ref().map(|errors| &*errors.covariance)
    }

    /// The outcome, without the model's values.
    pub fn outcome(&self, context: Context) -> Result<Outcome> {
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
                "There are no error bars: the runs for them failed or were not allowed, or \
                 unknowns without a prior are too many. Allow more runs, or give every unknown a \
                 prior.",
            ),
        }
        if let Some(count) = context.samples {
            outcome.samples = self.samples(count, &outcome.unknowns, context)?;
        }
        Ok(outcome)
    }

    /// Draws of the controls from the posterior, inside the bounds: members if there are enough.
    pub fn draws(&self, count: usize, context: Context) -> Result<Option<Matrix<f64>>> {
        if let Some(members) = self.members.as_ref().filter(|members| members.cols() >= count) {
            // Evenly spaced, since a particle filter's copies lie side by side.
            let member = |draw: usize| members.column(draw * members.cols() / count);
            return Matrix::from_columns(&Vec::from_iter((0..count).map(member))).map(Some);
        }
        let Some(covariance) = self.covariance() else { return Ok(None) };
        let mean = self.estimate.mean();
        let unknowns = &context.task.unknowns;
        let bounds = unknowns.bounds(0, mean.len() - unknowns.len())?;

        let mut draws = covariance.draws(count, context.seed().split(DRAWS))?;
        for draw in draws.columns_mut() {
            vector::add_scaled(draw, 1.0, mean);
            if let Some(bounds) = &bounds {
                bounds.clamp(draw);
            }
        }
        Ok(Some(draws))
    }

    /// Draws of the unknowns' values.
    fn samples(
        &self,
        count: usize,
        found: &[Found],
        context: Context,
    ) -> Result<Option<Matrix<f64>>> {
        let Some(draws) = self.draws(count, context)? else { return Ok(None) };
        let value = |row: usize, draw| match found[row].control_sd {
            Some(_) => found[row].unknown.value(draws[(row, draw)]),
            None => f64::NAN,
        };
        Ok(Some(Matrix::from_fn(found.len(), count, value)))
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

    /// The whole outcome. `used` are the fitted cells, with any estimated sds, and `outputs` has
    /// the model's values for them and then for the withheld ones.
    pub fn outcome_with_fit(
        &self,
        context: Context,
        operators: &Operators,
        used: &[Cell],
        outputs: &Outputs,
    ) -> Result<Outcome> {
        let task = context.task;
        let start = task.problem(&operators.used)?.start()?;
        let mut before = values_or_nan(&operators.used, &start)?;
        before.extend(values_or_nan(&operators.withheld, &start)?);
        let cells = [used, &withheld_cells(task, used)].concat();

        let mut outcome = self.outcome(context)?;
        outcome.runs += outputs.runs;
        let fit = &mut outcome.details.fit;
        fit.used = Fitted::list(&cells, &before, &outputs.values, &outputs.sds);
        fit.withheld = fit.used.split_off(used.len());
        if let Some(curves) = &operators.curves {
            outcome.details.states = Some(self.states(curves)?);
        }
        Ok(outcome)
    }

    fn states(&self, curves: &Curves) -> Result<States> {
        let Outputs { values, sds, .. } = Outputs::linearized(&curves.operator, self)?;
        let times = curves.moments.len();
        let rows = values.len() / times;
        Ok(States {
            names: curves.states.clone(),
            moments: curves.moments.clone(),
            values: Matrix::from_vec(values, rows, times)?,
            sds: Matrix::from_vec(sds, rows, times)?,
        })
    }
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
