//! `mlef`: the maximum likelihood ensemble filter, on the whole problem at once.

use super::minimize::Minimizer;
use super::{Method, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::Context;
use varda_core::{Result, Solver};
use varda_ensemble::Mlef;

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    Ok(Box::new(Mlef::default().with_stopping(read_stopping(section)?)))
}

impl Method for Mlef {
    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        Minimizer::new(&|problem, monitor| self.solve_monitored(problem, monitor))
            .run(model, context)
    }
}
