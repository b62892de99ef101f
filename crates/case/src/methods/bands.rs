//! The model's values at the estimate, with their sds: by its derivatives, or else by a few runs.

use super::solution::Solution;
use crate::model::Operators;
use crate::task::{Context, Task, run_once, unless_failed};
use varda_core::{Differentiable, Matrix, Operator, Result};
use varda_ensemble::Prediction;

/// Up to this many unknowns, a model without derivatives is always run once more for each.
const MOST_FOR_DIFFERENCES: usize = 20;
/// Beyond that, withheld rows get their sds from this many runs: to 10%, if they are draws.
const RUNS_FOR_WITHHELD: usize = 50;
/// Fewer draws than this give no sd worth printing.
const LEAST_DRAWS: usize = 8;

/// An operator's outputs at the estimate, and their sds. What cannot be had is NaN.
pub struct Outputs {
    pub values: Vec<f64>,
    pub sds: Vec<f64>,
    /// The model runs that the sds took, beyond those of the solve.
    pub runs: usize,
}

impl Outputs {
    fn new(values: Vec<f64>, sds: &[Option<f64>]) -> Self {
        Self { values, sds: sds.iter().map(|sd| sd.unwrap_or(f64::NAN)).collect(), runs: 0 }
    }

    /// Those that a method found with its own runs.
    pub fn of(prediction: &Prediction<f64>) -> Self {
        Self::new(prediction.values.clone(), &prediction.sds)
    }

    pub fn with_sds_times(self, factor: f64) -> Self {
        Self { sds: self.sds.iter().map(|sd| factor * sd).collect(), ..self }
    }

    fn without_sds(operator: &dyn Operator<f64>, solution: &Solution) -> Result<Self> {
        let values = values_or_nan(operator, solution.estimate.mean())?;
        Ok(Self::new(values, &vec![None; operator.shape().outputs]))
    }

    /// With the sds of H·P·Hᵀ, where H is the tangent at the estimate.
    pub fn linearized(operator: &dyn Differentiable<f64>, solution: &Solution) -> Result<Self> {
        let mut values = vec![f64::NAN; operator.shape().outputs];
        if !values.is_empty()
            && let Some(covariance) = solution.covariance()
            && let Some(tangent) =
                unless_failed(operator.linearize(solution.estimate.mean(), &mut values))?
        {
            return Ok(Self::new(values, &covariance.prediction_sds(&*tangent)?));
        }
        Self::without_sds(operator, solution)
    }
}

/// An operator's outputs, or NaN if its run fails.
pub fn values_or_nan(operator: &dyn Operator<f64>, x: &[f64]) -> Result<Vec<f64>> {
    let outputs = operator.shape().outputs;
    let values = if outputs > 0 { unless_failed(run_once(operator, x))? } else { None };
    Ok(values.unwrap_or_else(|| vec![f64::NAN; outputs]))
}

/// The used cells and then the withheld ones, of a model with derivatives.
pub fn by_derivatives(
    solution: &Solution,
    operators: &Operators,
    with_used_sds: bool,
) -> Result<Outputs> {
    let mut outputs = if with_used_sds {
        Outputs::linearized(&operators.used, solution)?
    } else {
        Outputs::without_sds(&operators.used, solution)?
    };
    let withheld = Outputs::linearized(&operators.withheld, solution)?;
    outputs.values.extend(withheld.values);
    outputs.sds.extend(withheld.sds);
    Ok(outputs)
}

/// The runs that [`by_runs`] should have. They are never more than a fifth of a limit.
pub fn runs_to_spend(task: &Task, max_runs: Option<usize>) -> usize {
    let unknowns = task.unknowns.len();
    let is_wanted = unknowns <= MOST_FOR_DIFFERENCES || !task.data.withheld.is_empty();
    let runs = unknowns.min(RUNS_FOR_WITHHELD).min(max_runs.map_or(usize::MAX, |most| most / 5));
    if is_wanted && runs >= unknowns.min(LEAST_DRAWS) { runs } else { 0 }
}

/// The outputs of a model without derivatives. Their sds come from differences if there is a run
/// for each unknown, and else from the outputs' spread over draws from the posterior.
pub fn by_runs(
    solution: &Solution,
    all: &dyn Differentiable<f64>,
    runs: usize,
    context: Context,
) -> Result<Outputs> {
    if runs == 0 || solution.errors.is_none() {
        return Outputs::without_sds(all, solution);
    }
    if runs >= all.shape().inputs {
        return Ok(Outputs { runs, ..Outputs::linearized(all, solution)? });
    }

    let mut outputs = Outputs { runs, ..Outputs::without_sds(all, solution)? };
    let Some(draws) = solution.draws(runs, context)? else { return Ok(outputs) };
    let mut drawn = Matrix::zeros(outputs.values.len(), runs);
    let failures = all.apply_many(draws.view(), drawn.view_mut())?;
    drawn.retain_columns(|draw| failures.reason(draw).is_none());
    if drawn.cols() >= LEAST_DRAWS {
        outputs.sds = drawn.view().spread();
    }
    Ok(outputs)
}
