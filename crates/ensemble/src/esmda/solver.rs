//! ES-MDA's steps on a [`Problem`]: run the members, drop those that fail, and update the rest.

use super::ensemble::{BYSTANDERS, Ensemble};
use super::{EsMda, Localization, Smoothed};
use crate::enkf::precision;
use crate::observed::{Observed, independent, require_spread};
use varda_core::internal::{require, vector};
use varda_core::{
    Error, Estimate, Gaussian, Iteration, Matrix, MatrixRef, Monitor, Operator, Problem, Real,
    Result, Solver, Stop, Uncertainty,
};

/// Updates are localised, where that is left open, if an unrelated unknown would otherwise lose
/// more than this share of its variance.
const TOLERATED_LOSS: f64 = 0.2;

impl EsMda {
    /// Solves the problem, and returns the members as well as the estimate.
    ///
    /// `prior_members`, a member a column, take the place of draws from the prior, and of the
    /// number of members that was set. The problem then needs no prior.
    pub fn smooth<T: Real, G: Operator<T>>(
        &self,
        problem: &Problem<T, G>,
        prior_members: Option<MatrixRef<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Smoothed<T>> {
        let observations = problem.observations();
        let members = self.first_members(problem, prior_members)?;
        let steps = self.affordable_steps(members.cols())?;
        let mut localization = self.usable_localization(problem.size(), observations)?;
        let mut ensemble = Ensemble::new(problem, members, self.seed.split(2));

        let mut history = Vec::new();
        let (mean, cost, stop) = loop {
            let step = history.len();
            ensemble.keep_inside_bounds();
            let planned = ensemble.runs + self.runs_for(steps - step, ensemble.members.cols());
            let spare = self.max_runs.unwrap_or(usize::MAX).saturating_sub(planned);
            let (mean, cost) = ensemble.run_mean(spare)?;
            history.push(Iteration::new(step, cost.as_f64(), None, ensemble.runs));

            if monitor(&history[step], &mean).is_break() {
                break (mean, cost, Stop::Monitor);
            } else if step == self.steps {
                break (mean, cost, Stop::Finished);
            } else if step == steps {
                break (mean, cost, Stop::RunLimit);
            }

            let outputs = ensemble.run_members()?;
            let observed = Observed::new(outputs.view(), observations)?;
            if step == 0 && self.only_if_needed && !are_too_few(problem.size(), &observed)? {
                localization = None;
            }

            let update = self.draw_update(observed, step, steps);
            let among_unknowns = localization.map(|rule| rule.for_sample(BYSTANDERS));
            update.apply(ensemble.members.view_mut(), localization)?;
            update.apply(ensemble.bystanders.view_mut(), among_unknowns.as_ref())?;
        };

        let wants_outputs = self.final_runs && stop != Stop::Monitor;
        let outputs = if wants_outputs { Some(ensemble.run_members()?) } else { None };
        let is_localized = localization.is_some() && history.len() > 1;
        let estimate = Estimate::new(mean, cost, stop, history)
            .with_runs(ensemble.runs, ensemble.failed)
            .with_uncertainty(Uncertainty::from_ensemble(ensemble.members.view())?);
        let kept_spread = ensemble.kept_spread();
        Ok(Smoothed { estimate, members: ensemble.members, outputs, is_localized, kept_spread })
    }

    fn first_members<T: Real, G: Operator<T>>(
        &self,
        problem: &Problem<T, G>,
        given: Option<MatrixRef<T>>,
    ) -> Result<Matrix<T>> {
        if let Some(members) = given {
            require::length("each prior member", members.rows(), problem.size())?;
            require::finite("the table of prior members", members.as_slice())?;
            require_spread(members)?;
            return Ok(members.to_matrix());
        }

        require::at_least("the number of members", self.members, 2)?;
        let prior = problem.prior().ok_or_else(|| {
            Error::input("ES-MDA needs a prior on every unknown", "Give one, or use EnVar.")
        })?;
        Ok(prior.sample(self.members, self.seed.split(1)))
    }

    /// The localisation that was set, checked before any run is spent.
    fn usable_localization<T: Real>(
        &self,
        size: usize,
        observations: &Gaussian<T>,
    ) -> Result<Option<&Localization>> {
        let Some(localization) = &self.localization else { return Ok(None) };
        localization.check(size, observations.size())?;
        match independent(observations, "localisation") {
            Ok(_) => Ok(Some(localization)),
            Err(_) if self.only_if_needed => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Each step runs the mean and the members. The end runs the mean, and may run the members.
    fn runs_for(&self, steps: usize, members: usize) -> usize {
        steps * (members + 1) + 1 + if self.final_runs { members } else { 0 }
    }

    /// The steps that were set, or as many of them as the limit of runs allows.
    fn affordable_steps(&self, members: usize) -> Result<usize> {
        require::at_least("the number of steps", self.steps, 1)?;
        let Some(most) = self.max_runs else { return Ok(self.steps) };

        let least = self.runs_for(1, members);
        if most < least {
            return Err(Error::input(
                format!("one step with {members} members takes {least} runs, of {most} allowed"),
                "Allow more runs, or use fewer members.",
            ));
        }
        Ok(self.steps.min(1 + (most - least) / (members + 1)))
    }
}

/// Whether the members cannot span the unknowns, and the data would use up much of their freedom.
///
/// An analysis leaves an unrelated unknown the share tr((N − 1)·((N − 1)·I + YᵀY)⁻¹)/N of its
/// variance: one less the degrees of freedom for signal over N.
fn are_too_few<T: Real>(unknowns: usize, observed: &Observed<T>) -> Result<bool> {
    let members = observed.anomalies.cols();
    if members > unknowns {
        return Ok(false);
    }
    let root = precision(observed)?.inverse_factor();
    let trace = vector::dot(root.as_slice(), root.as_slice()) * observed.freedom();
    Ok(1.0 - trace.as_f64() / members as f64 > TOLERATED_LOSS)
}

impl<T: Real, G: Operator<T>> Solver<T, G> for EsMda {
    /// The history has the cost of the members' mean. Members are moved inside any bounds, and
    /// failed ones are dropped.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        Ok(self.smooth(problem, None, monitor)?.estimate)
    }
}
