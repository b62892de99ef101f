//! `mlef`: the maximum likelihood ensemble filter on the whole problem at once, global or local.

use super::localization::{Locality, Reach, Rule};
use super::minimize::{self, Minimizer, Minimum, Round};
use super::{LOCAL_MEMBERS, Method, read_members, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use varda_core::{Monitor, Result, Solver};
use varda_ensemble::{LocalMlef, Mlef};
use varda_optim::Stopping;

struct MaximumLikelihood {
    members: Option<usize>,
    stopping: Stopping,
    locality: Locality,
}

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    Ok(Box::new(MaximumLikelihood {
        members: read_members(section)?,
        stopping: read_stopping(section)?,
        locality: Locality::read(section)?,
    }))
}

impl Method for MaximumLikelihood {
    fn prepare(&self, section: &Section, task: &Task, _: &dyn CaseModel) -> Result<()> {
        self.locality.note_idle_correlation(section, "mlef");
        self.locality.prepare(section, task)
    }

    fn uses_positions(&self, task: &Task) -> bool {
        self.locality.rule(task) == Some(Rule::Distance)
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        minimize::run(self, model, context)
    }
}

impl Minimizer for MaximumLikelihood {
    fn stopping(&self) -> Stopping {
        self.stopping
    }

    fn takes_a_start(&self, task: &Task) -> bool {
        !self.uses_positions(task)
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        let mut solver =
            Mlef::default().with_stopping(round.stopping).with_seed(round.context.seed());
        let Some(reach) = self.locality.asked_reach(round.context.task)? else {
            if let Some(members) = self.members {
                solver = solver.with_members(members);
            }
            return Ok(solver.solve_monitored(round.problem, monitor)?.into());
        };

        let Reach { geometry, unknowns, observations, radius_km } = reach.clone();
        let members = self.members.unwrap_or(LOCAL_MEMBERS);
        let settings = solver.with_members(members);
        let local = LocalMlef::new(settings, geometry, unknowns, observations, radius_km)?;
        let mut minimum = Minimum::from(local.solve_monitored(round.problem, monitor)?);
        minimum.extras.error_source = Some("the local ensemble");
        let crowding = reach.crowding(members, &minimum.estimate, round.context.task);
        minimum.extras.warnings.extend(crowding);
        Ok(minimum)
    }
}
