//! What a run found, whatever its kind of model.

use super::fitting::Solution;
use super::observations::Cell;
use super::unknowns::{Unknown, Unknowns};
use varda_core::internal::stats;
use varda_core::{Iteration, Matrix, Uncertainty};
use varda_covariance::Posterior;
use varda_report::internal::Drawing;

/// A 95% interval reaches this many sds to each side.
pub const REACH: f64 = 1.959963984540054;
/// Correlations are worked out for up to this many unknowns.
const MOST_CORRELATED: usize = 120;

/// The covariance of the controls.
pub enum ErrorBars {
    None,
    Factor(Uncertainty<f64>),
    Posterior(Posterior<f64>),
}

impl ErrorBars {
    fn sd(&self, size: usize) -> Vec<Option<f64>> {
        match self {
            Self::None => vec![None; size],
            Self::Factor(uncertainty) => uncertainty.sd(),
            Self::Posterior(posterior) => posterior.sd().into_iter().map(Some).collect(),
        }
    }

    fn sd_of_total(&self, weights: &[f64]) -> Option<f64> {
        match self {
            Self::None => None,
            Self::Factor(uncertainty) => uncertainty.sd_of_total(weights).ok()?,
            Self::Posterior(posterior) => posterior.sd_of_total(weights).ok(),
        }
    }

    fn correlation(&self, a: usize, b: usize) -> Option<f64> {
        match self {
            Self::None => None,
            Self::Factor(uncertainty) => uncertainty.correlation(a, b),
            Self::Posterior(posterior) => posterior.correlation(a, b),
        }
    }
}

pub struct Found {
    pub unknown: Unknown,
    pub control: f64,
    pub control_sd: Option<f64>,
}

impl Found {
    pub fn value(&self) -> f64 {
        self.unknown.value(self.control)
    }

    pub fn sd(&self) -> Option<f64> {
        self.control_sd.map(|sd| sd * self.unknown.slope(self.control)).filter(|sd| sd.is_finite())
    }

    /// The 95% interval, inside the bounds.
    pub fn interval(&self) -> Option<[f64; 2]> {
        self.control_sd
            .map(|sd| [-REACH, REACH].map(|reach| self.unknown.value(self.control + reach * sd)))
    }

    pub fn error_reduction(&self) -> Option<f64> {
        Some(1.0 - self.control_sd? / self.unknown.sd?)
    }
}

pub struct Total {
    pub name: String,
    pub prior: f64,
    pub value: f64,
    pub sd: Option<f64>,
}

/// A cell, with the model's value for it at the start and at the estimate.
pub struct Fitted {
    pub cell: Cell,
    pub before: f64,
    pub value: f64,
    pub sd: f64,
}

impl Fitted {
    /// In sds of the observation.
    pub fn residual(&self) -> f64 {
        (self.cell.value - self.value) / self.cell.sd
    }
}

#[derive(serde::Serialize)]
pub struct Validation {
    pub count: usize,
    pub prior_rmse: f64,
    pub rmse: f64,
    pub spread: f64,
}

impl Validation {
    pub fn of(withheld: &[Fitted]) -> Option<Self> {
        let rms = |part: fn(&Fitted) -> f64| stats::rms(withheld.iter().map(part));
        (!withheld.is_empty()).then(|| Self {
            count: withheld.len(),
            prior_rmse: rms(|f| f.before - f.cell.value),
            rmse: rms(|f| f.value - f.cell.value),
            spread: rms(|f| f.sd),
        })
    }
}

/// The states over time, and after them each observed column. A column of the matrices holds one time.
#[derive(Default)]
pub struct States {
    pub names: Vec<String>,
    /// Each time, and whether it goes into states.csv; the others only smooth the plots.
    pub times: Vec<(f64, bool)>,
    pub values: Matrix<f64>,
    pub sds: Matrix<f64>,
}

#[derive(Default)]
pub struct Outcome {
    pub converged: bool,
    pub stop: String,
    pub cost: f64,
    pub runs: usize,
    pub failed_runs: usize,
    pub history: Vec<Iteration>,
    pub unknowns: Vec<Found>,
    pub totals: Vec<Total>,
    pub correlations: Option<Matrix<f64>>,
    pub fit: Vec<Fitted>,
    pub withheld: Vec<Fitted>,
    pub validation: Option<Validation>,
    pub states: Option<States>,
    /// Further numbers for result.json: a key, its words in the report, and the value.
    pub facts: Vec<(&'static str, &'static str, f64)>,
    /// How the error bars were found.
    pub error_bars: String,
    pub maps: Vec<Drawing>,
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn new(unknowns: &Unknowns, Solution { estimate, errors, .. }: &Solution) -> Self {
        let (controls, count) = (estimate.mean(), unknowns.all.len());
        let found = unknowns.all.iter().zip(controls).zip(errors.sd(count));
        let found: Vec<Found> = found
            .map(|((unknown, &control), control_sd)| Found {
                unknown: unknown.clone(),
                control,
                control_sd,
            })
            .collect();
        let total = |(name, parts): (&String, &Vec<usize>)| {
            let mut weights = vec![0.0; controls.len()];
            parts.iter().for_each(|&k| weights[k] = unknowns.all[k].slope(controls[k]));
            let prior = parts.iter().map(|&k| unknowns.all[k].value(unknowns.all[k].mean)).sum();
            Total {
                name: name.clone(),
                prior,
                value: parts.iter().map(|&k| found[k].value()).sum(),
                sd: errors.sd_of_total(&weights),
            }
        };
        let (error_bars, warning) = match errors {
            ErrorBars::None => ("none", Some("There are no error bars: the problem is too large for this method's Hessian, or the runs for it failed. Try esmda or enks.".into())),
            ErrorBars::Factor(uncertainty) if uncertainty.is_sampled() => ("the ensemble", None),
            ErrorBars::Factor(..) => ("the Gauss-Newton Hessian", None),
            ErrorBars::Posterior(posterior) => (posterior.method(), posterior.warning()),
        };
        Self {
            converged: estimate.converged(),
            stop: estimate.stop().to_string(),
            cost: estimate.cost(),
            runs: estimate.runs(),
            failed_runs: estimate.failed_runs(),
            history: estimate.history().to_vec(),
            totals: unknowns.totals.iter().map(total).collect(),
            correlations: (2..=MOST_CORRELATED).contains(&count).then(|| {
                Matrix::from_fn(count, count, |a, b| errors.correlation(a, b).unwrap_or(f64::NAN))
            }),
            unknowns: found,
            error_bars: error_bars.into(),
            warnings: warning.into_iter().collect(),
            ..Self::default()
        }
    }
}
