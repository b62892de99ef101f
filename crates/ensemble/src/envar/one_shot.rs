//! The forms in which the first ensemble is the prior: x = xb + X·w (Eq. 12), with w standard
//! normal.

use super::{DEFAULT_MEMBERS, EnVar, Penalty, Update};
use varda_core::internal::vector;
use varda_core::{
    Error, Estimate, Gaussian, Monitor, Operator, Problem, Real, Residuals, Result, Stop,
};
use varda_linalg::LowRank;
use varda_optim::Stopping;
use varda_optim::internal::Trials;

pub(super) fn solve_in_span<T: Real, G: Operator<T>>(
    settings: &EnVar,
    problem: &Problem<T, G>,
    monitor: &mut Monitor<T>,
) -> Result<Estimate<T>> {
    let Some(prior) = problem.prior() else {
        return Err(Error::input(
            "this form of EnVar needs a prior on every unknown",
            "Give one, or use `EnVar::new`.",
        ));
    };
    let problem = problem
        .with_data(problem.operator(), problem.observations().clone())?
        .with_prior(sampled_prior(prior, settings)?)?;
    let residuals = Residuals::new(&problem)?;
    let trials = Trials::start(&residuals, residuals.start(), None)?;
    let observed = problem.observations().size();

    residuals.minimize_with(monitor, |monitor| {
        let mut estimate = on_weights(settings).iterate(trials, observed, true, monitor)?;
        if let Some(uncertainty) = estimate.uncertainty().cloned() {
            estimate = estimate.with_uncertainty(uncertainty.into_sampled());
        }
        if settings.one_shot && estimate.stop() == Stop::IterationLimit {
            estimate = estimate.with_stop(Stop::Finished);
        }
        Ok(estimate)
    })
}

/// The prior with X·Xᵀ for its covariance, where X holds draws less their mean, over √N (Eq. 11).
fn sampled_prior<T: Real>(prior: &Gaussian<T>, settings: &EnVar) -> Result<Gaussian<T>> {
    let members = settings.members.unwrap_or(DEFAULT_MEMBERS);
    let scale = T::of(members as f64).sqrt();
    let mut root = prior.sample(members, settings.seed);
    for member in root.columns_mut() {
        vector::update(member, prior.mean(), |value, mean| (value - mean) / scale);
    }
    Gaussian::new(prior.mean().to_vec(), LowRank::new(root)?)
}

/// The settings for a problem whose controls are the weights w.
fn on_weights(settings: &EnVar) -> EnVar {
    let iterative = EnVar { ensemble_prior: true, ..*settings };
    if !settings.one_shot {
        return iterative;
    }
    // Eq. 21 is one step with no penalty, from members at the prior's own spread.
    EnVar {
        update: Update::Scaled(1.0),
        penalty: Penalty::Constant(0.0),
        spread: settings.spread.or(Some(1.0)),
        stopping: Stopping::after(1),
        ..iterative
    }
}
