//! `esmda`: the ensemble smoother with multiple data assimilation.

use super::localization::{Locality, Reach, Rule};
use super::minimize::{self, Extras, Minimizer, Minimum, Round};
use super::{Method, read_max_runs, read_members};
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use crate::{Outcome, Warning};
use varda_core::{Matrix, Monitor, Result};
use varda_ensemble::{EsMda, Localization, Smoothed};
use varda_optim::Stopping;

struct Smoother {
    members: Option<usize>,
    steps: usize,
    stopping: Stopping,
    locality: Locality,
}

pub fn read(section: &Section) -> Result<Box<dyn Method>> {
    Ok(Box::new(Smoother {
        members: read_members(section)?,
        steps: section.count("steps", 1, 1000)?.unwrap_or(4),
        stopping: read_max_runs(section, Stopping::default())?,
        locality: Locality::read(section)?,
    }))
}

impl Method for Smoother {
    fn prepare(&self, section: &Section, task: &Task, _: &dyn CaseModel) -> Result<()> {
        if task.unknowns.members.is_some() {
            section.ignore("members", "the members are those of `prior.ensemble`");
        }
        task.unknowns.prior("esmda")?;
        task.data.require_stated_errors("esmda")?;
        self.locality.prepare(section, task)
    }

    fn uses_positions(&self, task: &Task) -> bool {
        matches!(self.locality.rule(task), Some(Rule::Distance) | None)
            && self.locality.reach(task).is_ok()
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        minimize::run(self, model, context)
    }
}

impl Minimizer for Smoother {
    fn stopping(&self) -> Stopping {
        self.stopping
    }

    fn takes_a_start(&self, _: &Task) -> bool {
        false
    }

    fn minimize(&self, round: Round, monitor: &mut Monitor<f64>) -> Result<Minimum> {
        let members = own_members(&round);
        let members = members.as_ref().map(Matrix::view);
        let smoothed = self.solver(&round)?.smooth(round.problem, members, monitor)?;

        let extras = Extras {
            members: Some(smoothed.members().to_matrix()),
            error_source: smoothed.is_localized().then_some("the localised ensemble"),
            warnings: collapse(&smoothed).into_iter().collect(),
            ..Extras::default()
        };
        Ok(Minimum { estimate: smoothed.estimate().clone(), extras })
    }
}

impl Smoother {
    fn solver(&self, round: &Round) -> Result<EsMda> {
        let task = round.context.task;
        let mut solver = self.members.map_or_else(EsMda::default, EsMda::new);
        solver = solver.with_steps(self.steps).with_seed(round.context.seed());
        if let Some(runs) = round.stopping.max_runs() {
            solver = solver.with_max_runs(runs);
        }

        // Model errors are further unknowns, and have no positions.
        let is_all_placed = round.problem.size() == task.unknowns.len();
        Ok(match (self.locality.rule(task), self.locality.reach(task)) {
            (Some(Rule::None), _) => solver,
            (Some(Rule::Correlation), _) => solver.with_localization(Localization::default()),
            (Some(Rule::Distance), reach) => solver.with_localization(taper(reach?)?),
            (None, Ok(reach)) if is_all_placed => solver.with_localization_if_needed(taper(reach)?),
            (None, _) => solver.with_localization_if_needed(Localization::default()),
        })
    }
}

fn taper(reach: Reach) -> Result<Localization> {
    Localization::by_distance(reach.geometry, reach.unknowns, reach.observations, reach.radius_km)
}

/// The user's own members, with draws for whatever controls they lack.
fn own_members(round: &Round) -> Option<Matrix<f64>> {
    let unknowns = &round.context.task.unknowns;
    let given = unknowns.members.as_ref()?;
    let mut members = round.problem.prior()?.sample(given.cols(), round.context.seed().split(1));
    for (member, given) in members.columns_mut().zip(given.columns()) {
        member[unknowns.listed..unknowns.len()].copy_from_slice(given);
    }
    Some(members)
}

fn collapse(smoothed: &Smoothed<f64>) -> Option<Warning> {
    if !smoothed.has_collapsed() {
        return None;
    }
    let remedy = if smoothed.is_localized() { "a shorter `radius_km`" } else { "`localization`" };
    let text = format!(
        "The {} members are too few for these data: an unknown that nothing depends on keeps only \
         {:.0}% of its sd. So the error bars are too narrow, and the estimates have wandered. Use \
         more `members`, {remedy}, or envar.",
        smoothed.members().cols(),
        100.0 * smoothed.kept_spread()
    );
    Some(Warning::new("ensemble_collapsed", text))
}
