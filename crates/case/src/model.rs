//! What a model can do. A kind offers some of these abilities, and a method asks for those that it
//! needs. Neither knows the other.

use crate::check::Checked;
use crate::outcome::{Fact, Layer, Moment, Outcome};
use crate::read::observations::{Cell, LeftOut};
use crate::task::{Context, Task};
use std::sync::Arc;
use varda_core::{Differentiable, Growable, Matrix, Model, Operator, Position, Result};
use varda_external::Cluster;
use varda_linalg::LowRank;

/// A model that has been read and found sound.
pub trait CaseModel: Send + Sync {
    /// How the model was understood.
    fn describe(&self, _task: &Task) -> Vec<String> {
        Vec::new()
    }

    /// Runs the model once.
    fn check(&self, context: Context) -> Result<Checked>;

    fn forward(&self) -> Option<&dyn Forward> {
        None
    }

    fn dynamics(&self) -> Option<&dyn Dynamics> {
        None
    }

    fn gridded(&self) -> Option<&dyn Gridded> {
        None
    }

    /// Sees the outcome of any method, to add what only the model knows.
    fn finish(&self, _context: Context, _outcome: &mut Outcome) -> Result<()> {
        Ok(())
    }
}

/// A model that predicts all the observations from the controls.
pub trait Forward {
    /// Without derivatives of its own, a model's operators take differences, a run for each
    /// unknown.
    fn has_derivatives(&self) -> bool {
        true
    }

    /// From the unknowns' values to the used cells, if that is linear.
    fn linear(&self) -> Option<&dyn Differentiable<f64>> {
        None
    }

    fn operators<'a>(&'a self, context: Context<'a>) -> Result<Operators<'a>>;
}

pub type Predictor<'a> = Box<dyn Differentiable<f64> + 'a>;

/// Operators from the controls. Any inputs after the unknowns' are standard normal model errors.
pub struct Operators<'a> {
    pub used: Predictor<'a>,
    pub withheld: Predictor<'a>,
    /// Both of those from one run, if the model has no derivatives of its own.
    pub all: Option<Predictor<'a>>,
    /// `used` again, if its outputs come time by time.
    pub staged: Option<Box<dyn Staged>>,
    pub curves: Option<Curves<'a>>,
}

impl<'a> Operators<'a> {
    pub fn new(
        used: impl Differentiable<f64> + 'a,
        withheld: impl Differentiable<f64> + 'a,
    ) -> Self {
        let used = Box::new(used);
        Self { used, withheld: Box::new(withheld), all: None, staged: None, curves: None }
    }
}

/// At each moment, the states and then each observed column.
pub struct Curves<'a> {
    pub states: Vec<String>,
    pub moments: Vec<Moment>,
    pub operator: Predictor<'a>,
}

/// [`Growable`], in a form that can be boxed.
pub trait Staged: Differentiable<f64> {
    fn stage_count(&self) -> usize;
    fn first_stages(&self, count: usize) -> Box<dyn Staged>;
}

impl<G: Differentiable<f64> + Growable + 'static> Staged for G {
    fn stage_count(&self) -> usize {
        self.stages()
    }

    fn first_stages(&self, count: usize) -> Box<dyn Staged> {
        Box::new(self.shortened(count))
    }
}

impl Growable for Box<dyn Staged> {
    fn stages(&self) -> usize {
        (**self).stage_count()
    }

    fn shortened(&self, stages: usize) -> Self {
        (**self).first_stages(stages)
    }
}

impl Clone for Box<dyn Staged> {
    fn clone(&self) -> Self {
        self.shortened(self.stages())
    }
}

/// A model that steps through time.
pub trait Dynamics {
    fn stepping<'a>(&self, task: &'a Task) -> Result<Stepping<'a>>;
}

/// An operator on a member.
pub type Observer = Arc<dyn Operator<f64>>;

/// From the controls to a member's states at the start.
pub type Initial = dyn Fn(&[f64]) -> Result<Vec<f64>>;

/// A model as a filter runs it. A member holds the states, and then the controls, which stay
/// constant.
pub struct Stepping<'a> {
    pub model: Box<dyn Model<f64>>,
    pub states: Vec<String>,
    pub start: f64,
    pub initial: Box<Initial>,
    /// The root of the model error's covariance, per √time.
    pub noise: Option<LowRank<f64>>,
    pub steps: Vec<Step<'a>>,
}

/// One time, and what is seen then.
pub struct Step<'a> {
    pub time: f64,
    pub used: Seen<'a>,
    pub withheld: Seen<'a>,
    /// The states, and then each observed column.
    pub curves: Observer,
}

/// Some cells, and the operator that predicts them from a member.
pub struct Seen<'a> {
    pub cells: &'a [Cell],
    pub observer: Observer,
}

/// An ensemble of fields, whose values have positions. Each rank holds a share of the values.
pub trait Gridded {
    /// This rank's values, a member a column.
    fn load(&self, context: Context) -> Result<Matrix<f64>>;

    /// The position of each of this rank's values.
    fn positions(&self, cluster: &Cluster) -> Vec<Position>;

    /// Whether any variable has levels.
    fn has_levels(&self) -> bool;

    /// What predicts those of `cells` that the fields reach.
    fn sampler<'a>(
        &'a self,
        context: Context<'a>,
        cells: &[Cell],
        ensemble: &Matrix<f64>,
    ) -> Result<Box<dyn Sampler + 'a>>;

    /// Brings the analysis inside its bounds, and writes it.
    fn store(&self, context: Context, ensemble: &mut Matrix<f64>) -> Result<Vec<Fact>>;

    /// Each variable's first level, from a value for each of this rank's.
    fn layers(&self, title: &str, values: &[f64], cluster: &Cluster) -> Result<Vec<Layer>>;
}

/// Predicts some cells from fields.
pub trait Sampler {
    fn cells(&self) -> &[Cell];

    fn left_out(&self) -> &LeftOut;

    /// Drops the cells whose index is `unfit`, and counts them.
    fn leave_out(&mut self, reason: &'static str, unfit: &dyn Fn(usize) -> bool);

    /// Every member's prediction of the cells.
    fn predict(&self, ensemble: &Matrix<f64>) -> Result<Matrix<f64>>;
}
