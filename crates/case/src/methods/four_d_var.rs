//! `4dvar`: Levenberg-Marquardt with the model's own derivatives.

use super::inversion::Inversion;
use super::minimize::{self, Minimizer, Minimum, Round};
use super::{Method, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use varda_core::{Monitor, Result, Solver};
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

impl Method for Variational {
    fn prepare(&self, section: &Section, task: &Task, model: &dyn CaseModel) -> Result<()> {
        self.inversion.note_idle_keys(section, task, model);
        Ok(())
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        if Inversion::serves(context.task, model) {
            return self.inversion.solve(model, context);
        }
        minimize::run(self, model, context)
    }
}

impl Minimizer for Variational {
    fn stopping(&self) -> Stopping {
        self.stopping
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        let solver = FourDVar::new(LevenbergMarquardt::default().with_stopping(round.stopping));
        Ok(solver.solve_monitored(round.problem, monitor)?.into())
    }
}
