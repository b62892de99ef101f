//! The forms in which the first ensemble is the prior: x = xb + X·w, with w standard normal.

use super::{EnVar, Penalty, Update};
use varda_core::internal::vector;
use varda_core::{
    Error, Estimate, Gaussian, Monitor, Operator, Problem, Real, Residuals, Result, Stop,
    Uncertainty,
};
use varda_linalg::LowRank;
use varda_optim::Stopping;
use varda_optim::internal::Trials;

pub(super) fn solve_in_span<T: Real, G: Operator<T>>(
    settings: &EnVar,
    problem: &Problem<T, G>,
    monitor: &mut Monitor<T>,
) -> Result<Estimate<T>> {
    let missing = || {
        Error::input(
            "this form of EnVar needs a prior on every unknown",
            "Give one, or use `EnVar::new`.",
        )
    };
    let (prior, members) = (problem.prior().ok_or_else(missing)?, settings.members.unwrap_or(100));
    let (mut root, scale) = (prior.sample(members, settings.seed), T::of(members as f64).sqrt());
    root.columns_mut()
        .for_each(|column| vector::update(column, prior.mean(), |x, mean| (x - mean) / scale));
    let low_rank = Gaussian::new(prior.mean().to_vec(), LowRank::new(root)?)?;
    let problem = problem
        .with_data(problem.operator(), problem.observations().clone())?
        .with_prior(low_rank)?;
    let (residuals, observed) = (Residuals::new(&problem)?, problem.observations().size());
    let trials = Trials::start(&residuals, residuals.start(), None)?;
    let mut inner = EnVar { ensemble_prior: true, ..*settings };
    if settings.one_shot {
        (inner.update, inner.penalty) = (Update::Scaled(1.0), Penalty::Constant(0.0));
        (inner.spread, inner.stopping) = (settings.spread.or(Some(1.0)), Stopping::after(1));
    }
    residuals.minimize_with(monitor, |monitor| {
        let estimate = inner.iterate(trials, observed, true, monitor)?;
        let done = settings.one_shot && estimate.stop() == Stop::IterationLimit;
        let sampled = estimate.uncertainty().cloned().map(Uncertainty::into_sampled);
        let estimate = sampled.into_iter().fold(estimate, Estimate::with_uncertainty);
        Ok(if done { estimate.with_stop(Stop::Finished) } else { estimate })
    })
}
