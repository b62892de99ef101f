//! `envar`: iterative 4DEnVar, global or local.

use super::bands::Outputs;
use super::localization::{Locality, Reach, Rule, positions};
use super::minimize::{self, Extras, Minimizer, Minimum, Round};
use super::{LOCAL_MEMBERS, Method, read_members, read_stopping};
use crate::Outcome;
use crate::model::CaseModel;
use crate::read::{Section, places};
use crate::task::{Context, Task};
use varda_core::{Monitor, Result, Solver};
use varda_ensemble::{EnVar, LocalEnVar, Prediction};
use varda_optim::Stopping;

struct EnsembleVariational {
    members: Option<usize>,
    stopping: Stopping,
    spread: Option<f64>,
    locality: Locality,
}

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    Ok(Box::new(EnsembleVariational {
        members: read_members(section)?,
        stopping: read_stopping(section)?,
        spread: section.positive("spread")?,
        locality: Locality::read(section)?,
    }))
}

impl Method for EnsembleVariational {
    fn prepare(&self, section: &Section, task: &Task, _: &dyn CaseModel) -> Result<()> {
        self.locality.note_idle_correlation(section, "envar");
        self.locality.prepare(section, task)
    }

    fn uses_positions(&self, task: &Task) -> bool {
        self.locality.rule(task) == Some(Rule::Distance)
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        minimize::run(self, model, context)
    }
}

impl EnsembleVariational {
    fn solver(&self, members: Option<usize>, round: &Round) -> EnVar {
        let solver = members.map_or_else(EnVar::default, EnVar::new);
        let solver = solver.with_stopping(round.stopping).with_seed(round.context.seed());
        match self.spread {
            Some(spread) => solver.with_spread(spread),
            None => solver,
        }
    }

    fn local(&self, reach: Reach, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        let Reach { geometry, unknowns, observations, radius_km } = reach.clone();
        let members = self.members.unwrap_or(LOCAL_MEMBERS);
        let settings = self.solver(Some(members), &round);
        let solver = LocalEnVar::new(settings, geometry, unknowns, observations, radius_km)?;

        let task = round.context.task;
        let mut minimum = match round.all_outputs {
            Some(all) => {
                let withheld = positions(&task.data.withheld, task);
                with_outputs(solver.solve_predicting(round.problem, all, &withheld, monitor)?)
            }
            None => solver.solve_monitored(round.problem, monitor)?.into(),
        };
        minimum.extras.error_source = Some("the local ensemble");
        minimum.extras.warnings.extend(reach.crowding(members, &minimum.estimate, task));
        Ok(minimum)
    }
}

impl Minimizer for EnsembleVariational {
    fn stopping(&self) -> Stopping {
        self.stopping
    }

    fn takes_a_start(&self, task: &Task) -> bool {
        !self.uses_positions(task)
    }

    fn predicts(&self, task: &Task) -> bool {
        !self.uses_positions(task)
            || positions(&task.data.withheld, task).iter().all(places::is_known)
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        if let Some(reach) = self.locality.asked_reach(round.context.task)? {
            return self.local(reach, round, monitor);
        }
        let solver = self.solver(self.members, &round);
        match round.all_outputs {
            Some(all) => Ok(with_outputs(solver.solve_predicting(round.problem, all, monitor)?)),
            None => Ok(solver.solve_monitored(round.problem, monitor)?.into()),
        }
    }
}

fn with_outputs(prediction: Prediction<f64>) -> Minimum {
    let extras = Extras { outputs: Some(Outputs::of(&prediction)), ..Extras::default() };
    Minimum { estimate: prediction.estimate, extras }
}
