//! `esmda`: the ensemble smoother with multiple data assimilation.

use super::localization::{Locality, Reach, Rule};
use super::minimize::{self, Extras, Minimizer, Minimum, Round};
use super::{Method, read_max_runs, read_members};
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use crate::{Outcome, Warning};
use varda_core::{Estimate, Matrix, Monitor, Result, Stop};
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
        let task = round.context.task;
        let rule = self.locality.rule(task);
        // Model errors are further unknowns, and have no positions.
        let is_all_placed = round.problem.size() == task.unknowns.len();
        let guess = self.locality.reach(task).ok().filter(|_| rule.is_none() && is_all_placed);
        let is_guessed = guess.is_some();

        let solver = self.solver(&round, rule, guess)?;
        let mut smoothed = solver.smooth(round.problem, members, monitor)?;
        let mut estimate = smoothed.estimate().clone();
        if is_guessed && has_diverged(&estimate, task) && round.stopping.max_runs().is_none() {
            // The observations see further than the taper that nobody asked for.
            smoothed = self.solver(&round, None, None)?.smooth(round.problem, members, monitor)?;
            let second = smoothed.estimate();
            let failed = estimate.failed_runs() + second.failed_runs();
            estimate = second.clone().with_runs(estimate.runs() + second.runs(), failed);
        }

        let mut warnings = Vec::new();
        if has_diverged(&estimate, task) {
            estimate = estimate.with_stop(Stop::Stalled);
            warnings.push(Warning::new("diverged", DIVERGED));
        } else {
            warnings.extend(collapse(&smoothed));
        }
        if smoothed.is_localized() && task.unknowns.listed > 0 && task.unknowns.placement.is_some()
        {
            warnings.push(Warning::new("inexact_error_bars", GLOBAL_UNKNOWNS));
        }
        let extras = Extras {
            members: Some(smoothed.members().to_matrix()),
            error_source: smoothed.is_localized().then_some("the localised ensemble"),
            warnings,
            ..Extras::default()
        };
        Ok(Minimum { estimate, extras })
    }
}

const DIVERGED: &str = "The updates raised the cost far above the prior's, so the result is of no \
    use. Observations may see further than the localisation lets them, or the model is far from \
    linear. Use a longer `radius_km`, more `members` or `steps`, or envar.";

const GLOBAL_UNKNOWNS: &str = "The members are too few for the unknowns of [unknowns], which every \
    observation may depend on. Their error bars, and those of totals, may be half as wide as they \
    should be. Use more `members` than unknowns, or envar.";

/// Whether the cost ended above its start by far more than the members' sampling noise.
fn has_diverged(estimate: &Estimate<f64>, task: &Task) -> bool {
    let noise = (task.data.used.len() + task.unknowns.len()) as f64;
    estimate.history().first().is_some_and(|start| estimate.cost() > 1.2 * start.cost + noise)
}

impl Smoother {
    /// With no `rule`, it localises only if it must: by `reach`, or without one by correlation.
    fn solver(&self, round: &Round, rule: Option<Rule>, reach: Option<Reach>) -> Result<EsMda> {
        let mut solver = self.members.map_or_else(EsMda::default, EsMda::new);
        solver = solver.with_steps(self.steps).with_seed(round.context.seed());
        if let Some(runs) = round.stopping.max_runs() {
            solver = solver.with_max_runs(runs);
        }
        Ok(match (rule, reach) {
            (Some(Rule::None), _) => solver,
            (Some(Rule::Correlation), _) => solver.with_localization(Localization::default()),
            (Some(Rule::Distance), _) => {
                solver.with_localization(taper(self.locality.reach(round.context.task)?)?)
            }
            (None, Some(reach)) => solver.with_localization_if_needed(taper(reach)?),
            (None, None) => solver.with_localization_if_needed(Localization::default()),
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
    // With members to spare for every unknown, what the test sees is a model that is not linear.
    let members = smoothed.members();
    if !smoothed.has_collapsed() || members.cols() > 5 * members.rows() {
        return None;
    }
    let remedy = if smoothed.is_localized() { "a shorter `radius_km`" } else { "`localization`" };
    let text = format!(
        "The {} members are too few for these data: an unknown that nothing depends on keeps only \
         {:.0}% of its sd. So the error bars are too narrow, and the estimates have wandered. Use \
         more `members`, {remedy}, or envar.",
        members.cols(),
        100.0 * smoothed.kept_spread()
    );
    Some(Warning::new("ensemble_collapsed", text))
}
