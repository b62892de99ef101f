//! The forms in which the first ensemble is the prior: x = xb + X·w (Eq. 12), with w standard
//! normal.

use super::predict::{Rows, Solved};
use super::{AnyProblem, EnVar, Penalty, Update, surrogate};
use varda_core::internal::vector;
use varda_core::{Error, Gaussian, Monitor, Real, Residuals, Result, Stop};
use varda_linalg::LowRank;

pub(super) fn solve_in_span<T: Real>(
    settings: &EnVar,
    problem: &AnyProblem<T>,
    rows: Rows,
    monitor: &mut Monitor<T>,
) -> Result<Solved<T>> {
    let Some(prior) = problem.prior() else {
        return Err(Error::input(
            "this form of EnVar needs a prior on every unknown",
            "Give one, or use `EnVar::new`.",
        ));
    };
    let problem = problem.clone().with_prior(sampled_prior(prior, settings)?)?;
    let residuals = Residuals::new(&problem)?;
    let mut solved = surrogate::solve(&on_weights(settings), &residuals, rows, monitor)?;

    if let Some(uncertainty) = solved.estimate.uncertainty().cloned() {
        solved.estimate = solved.estimate.with_uncertainty(uncertainty.into_sampled());
    }
    if settings.one_shot && solved.estimate.stop() == Stop::IterationLimit {
        solved.estimate = solved.estimate.with_stop(Stop::Finished);
    }
    Ok(solved)
}

/// The prior with X·Xᵀ for its covariance, where X holds draws less their mean, over √N (Eq. 11).
fn sampled_prior<T: Real>(prior: &Gaussian<T>, settings: &EnVar) -> Result<Gaussian<T>> {
    let members = settings.asked_members();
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
        stopping: settings.stopping.with_max_iterations(1).with_cost_tolerance(0.0),
        ..iterative
    }
}
