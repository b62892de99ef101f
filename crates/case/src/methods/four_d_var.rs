//! `4dvar`: Levenberg-Marquardt with the model's own derivatives.

use super::inversion::Inversion;
use super::minimize::Minimizer;
use super::{Method, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use varda_core::{Result, Solver};
use varda_optim::{LevenbergMarquardt, Stopping};
use varda_variational::FourDVar;

struct Variational {
    stopping: Stopping,
    inversion: Inversion,
}

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    let stopping = read_stopping(section)?;
    Ok(Box::new(Variational { stopping, inversion: Inversion::read(section, stopping)? }))
}

pub fn levenberg_marquardt(stopping: Stopping) -> FourDVar<LevenbergMarquardt> {
    FourDVar::new(LevenbergMarquardt::default().with_stopping(stopping))
}

impl Method for Variational {
    fn prepare(&self, section: &Section, task: &Task, model: &dyn CaseModel) -> Result<()> {
        self.inversion.note_idle_keys(section, task, model);
        Ok(())
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        if Inversion::serves(context.task, model) {
            return self.inversion.solve(model, context);
        }
        let solver = levenberg_marquardt(self.stopping);
        Minimizer::new(&|problem, monitor| solver.solve_monitored(problem, monitor))
            .run(model, context)
    }
}
