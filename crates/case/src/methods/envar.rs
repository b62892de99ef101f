//! `envar`: iterative 4DEnVar.

use super::minimize::Minimizer;
use super::{Method, read_members, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::Context;
use varda_core::{Result, Solver};
use varda_ensemble::EnVar;

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    let mut solver = read_members(section)?.map_or_else(EnVar::default, EnVar::new);
    solver = solver.with_stopping(read_stopping(section)?);
    if let Some(spread) = section.positive("spread")? {
        solver = solver.with_spread(spread);
    }
    Ok(Box::new(solver))
}

impl Method for EnVar {
    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let solver = self.with_seed(context.seed());
        Minimizer::new(&|problem, monitor| solver.solve_monitored(problem, monitor))
            .run(model, context)
    }
}
