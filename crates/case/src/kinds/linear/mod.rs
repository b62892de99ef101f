//! `linear` cases: a Jacobian with a row for each observation and a column for each unknown.

mod example;
mod read;

pub use example::example;
pub use read::read;

use super::inputs::Inputs;
use crate::check::{self, Checked};
use crate::model::{CaseModel, Forward, Operators};
use crate::task::{Context, Task};
use varda_core::{Chain, Differentiable, Result};
use varda_linalg::DenseOperator;

struct Jacobian {
    used: DenseOperator<f64>,
    withheld: DenseOperator<f64>,
    /// How it was read.
    note: String,
}

impl CaseModel for Jacobian {
    fn describe(&self, _: &Task) -> Vec<String> {
        vec![self.note.clone()]
    }

    fn check(&self, context: Context) -> Result<Checked> {
        check::test_derivatives(context.task, &self.operators(context)?.used)
    }

    fn forward(&self) -> Option<&dyn Forward> {
        Some(self)
    }
}

impl Forward for Jacobian {
    fn linear(&self) -> Option<&dyn Differentiable<f64>> {
        Some(&self.used)
    }

    fn operators<'a>(&'a self, context: Context<'a>) -> Result<Operators<'a>> {
        let inputs = Inputs::new(&context.task.unknowns);
        let used = Chain::new(inputs.clone(), &self.used)?;
        Ok(Operators::new(used, Chain::new(inputs, &self.withheld)?))
    }
}
