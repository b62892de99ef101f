//! `esmda`: the ensemble smoother with multiple data assimilation.

use super::minimize::Minimizer;
use super::{Method, read_members};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use varda_core::{Result, Solver};
use varda_ensemble::EsMda;

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    let solver = read_members(section)?.map_or_else(EsMda::default, EsMda::new);
    Ok(Box::new(solver.with_steps(section.count("steps", 1, 1000)?.unwrap_or(4))))
}

impl Method for EsMda {
    fn prepare(&self, _: &Section, task: &Task, _: &dyn CaseModel) -> Result<()> {
        task.unknowns.prior("esmda")?;
        task.data.require_stated_errors("esmda")
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let solver = self.clone().with_seed(context.seed());
        Minimizer::new(&|problem, monitor| solver.solve_monitored(problem, monitor))
            .always_from_the_prior()
            .run(model, context)
    }
}
