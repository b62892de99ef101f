//! What a solve found, whatever its kind of model and its method: plain data.

mod fit;
mod found;

pub use fit::{Fit, FitRow, Fitted, Predicted, Validation};
pub use found::{Found, Total};

use crate::read::unknowns::Placement;
use crate::task::Context;
use varda_core::{Iteration, Matrix};

/// A 95% interval reaches this many sds to each side.
pub const REACH: f64 = 1.959963984540054;

/// What a solve found. `varda-report` turns it into files and text.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// The case's title.
    pub title: String,
    /// The method's name.
    pub method: String,
    /// The seed of the random numbers.
    pub seed: u64,
    /// Whether the method ended as it is meant to. If not, the rest is its best point.
    pub converged: bool,
    /// Why it ended.
    pub stop: String,
    /// Half the sum of the squared, scaled misfits, the prior's included.
    pub cost: f64,
    /// The number of model runs. A tangent or an adjoint counts as one.
    pub runs: usize,
    /// The number of runs that failed and were left out.
    pub failed_runs: usize,
    /// The estimates, in the case's order.
    pub unknowns: Vec<Found>,
    /// The totals of `prior.totals_by`.
    pub totals: Vec<Total>,
    /// The model's values for each row of `observations.predict` and each observed column.
    pub predictions: Vec<Predicted>,
    /// The draws that `method.samples` asks for: a column for each, with a row for each unknown. An
    /// unknown that the data leave undetermined is NaN.
    pub samples: Option<Matrix<f64>>,
    /// What the user should know before trusting the rest.
    pub warnings: Vec<Warning>,
    #[doc(hidden)]
    pub details: Details,
}

impl Outcome {
    /// An outcome with no findings yet.
    pub(crate) fn empty(context: Context) -> Self {
        let details = Details {
            fit: Fit::empty(&context.task.data),
            placement: context.task.unknowns.placement.clone(),
            ..Details::default()
        };
        Self { method: context.method.into(), seed: context.seed, details, ..Self::default() }
    }

    /// The estimate of the unknown with this name.
    pub fn unknown(&self, name: &str) -> Option<&Found> {
        self.unknowns.iter().find(|found| found.name() == name)
    }

    /// Each observation with the model's value for it: the used ones, then the withheld ones.
    pub fn fit(&self) -> impl Iterator<Item = FitRow<'_>> {
        self.details.fit.rows()
    }

    pub(crate) fn warn(&mut self, kind: &'static str, text: impl Into<String>) {
        self.warnings.push(Warning::new(kind, text));
    }
}

/// Something that looks wrong.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Warning {
    /// A stable name for programs, such as `unused_key`. The manual's page on outputs lists them.
    pub kind: &'static str,
    /// The warning, for people. Its wording may change.
    pub text: String,
}

impl Warning {
    pub(crate) fn new(kind: &'static str, text: impl Into<String>) -> Self {
        Self { kind, text: text.into() }
    }
}

/// What only the reports need of an outcome.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Details {
    pub history: Vec<Iteration>,
    /// Where the error bars come from, if there are any.
    pub error_bars: Option<String>,
    pub correlations: Option<Matrix<f64>>,
    /// Where the last of the unknowns lie.
    pub placement: Option<Placement>,
    pub fit: Fit,
    pub states: Option<States>,
    pub layers: Vec<Layer>,
    pub facts: Vec<Fact>,
    /// How the files and the model were read.
    pub notes: Vec<String>,
}

/// A further number for result.json.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Fact {
    pub key: &'static str,
    /// What the report calls it.
    pub words: &'static str,
    pub value: f64,
}

/// A time on a curve.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Moment {
    pub time: f64,
    /// Whether it is one of the case's own times. The others only make the curve smooth.
    pub is_listed: bool,
}

/// The states over time, and after them each observed column. A matrix has a column for each
/// moment.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct States {
    pub names: Vec<String>,
    pub moments: Vec<Moment>,
    pub values: Matrix<f64>,
    pub sds: Matrix<f64>,
}

/// Values at places.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Layer {
    pub title: String,
    /// Whether the values are differences, whose sign matters.
    pub is_change: bool,
    /// The longitude, the latitude and the value, which may be NaN.
    pub points: Vec<[f64; 3]>,
}
