//! Each criterion fails for a control: a wrong method, or a problem where the statement is false.

use super::claims;
use super::trials::{descent, ensembles, gradient, inner_loops, weak};
use crate::reproduce::claim::{Claim, Verdict};
use varda_core::{AdjointModel, Model, Result, Seed};
use varda_models::Lorenz63;

#[track_caller]
fn assert_fails(claim: Claim) {
    assert_eq!(claim.verdict, Verdict::Failed, "{claim:?}");
}

fn seed() -> Seed {
    Seed::new(1)
}

#[test]
fn an_adjoint_that_forgets_the_stored_states_gives_no_gradient() -> Result<()> {
    let at_rest = |_, lambda| gradient::adjoint_step([0.0; 2], lambda);
    assert_fails(claims::recursion(&gradient::pendulum::<f64>(at_rest, seed())?));
    Ok(())
}

/// Lorenz-63 with its tangent in place of its adjoint.
struct Untransposed;

impl Model<f64> for Untransposed {
    fn size(&self) -> usize {
        3
    }

    fn advance(&self, state: &mut [f64], from: f64, to: f64) -> Result<()> {
        Lorenz63::default().advance(state, from, to)
    }
}

impl AdjointModel<f64> for Untransposed {
    fn record(&self, state: &mut [f64], from: f64, to: f64, tape: &mut Vec<f64>) -> Result<()> {
        Lorenz63::default().record(state, from, to, tape)
    }

    fn tangent(&self, tape: &[f64], from: f64, to: f64, perturbation: &mut [f64]) -> Result<()> {
        Lorenz63::default().tangent(tape, from, to, perturbation)
    }

    fn adjoint(&self, tape: &[f64], from: f64, to: f64, gradient: &mut [f64]) -> Result<()> {
        self.tangent(tape, from, to, gradient)
    }
}

#[test]
fn a_tangent_is_no_adjoint() -> Result<()> {
    let check = gradient::check_model("wrong", &Untransposed, &[1.5, -1.5, 25.0], seed())?;
    assert_fails(claims::exact_adjoints(&[check]));
    Ok(())
}

#[test]
fn the_prior_covers_the_truth_and_recovers_nothing() -> Result<()> {
    let uninformed = descent::coverage::<f64>(100, 1e3, seed())?;
    assert!((0.9..=0.99).contains(&uninformed.share));
    assert_fails(claims::coverage(&uninformed));
    Ok(())
}

#[test]
fn an_uncorrelated_prior_gains_nothing_by_the_transform() -> Result<()> {
    assert_fails(claims::transform(&descent::speed::<f64>(0.01, seed())?));
    Ok(())
}

#[test]
fn a_short_window_has_one_minimum_and_a_long_one_needs_growth() -> Result<()> {
    assert_fails(claims::local_minimum(&descent::minima::<f64>(8, 1, seed())?));
    assert_fails(claims::window_growth(&descent::minima::<f64>(160, 1, seed())?));
    Ok(())
}

#[test]
fn the_weak_constraint_does_not_help_a_right_model() -> Result<()> {
    assert_fails(claims::wrong_model(&weak::damped_truth::<f64>(0.0, seed())?));
    Ok(())
}

#[test]
fn a_varying_q_does_not_help_where_the_storm_is_like_the_calm() -> Result<()> {
    assert_fails(claims::varying_error(&weak::storm::<f64>(0.29, seed())?));
    Ok(())
}

#[test]
fn a_smoother_with_another_q_differs() -> Result<()> {
    assert_fails(claims::smoother(&weak::against_the_smoother::<f64>(1.01, seed())?, true));
    Ok(())
}

#[test]
fn a_memory_of_one_pair_saves_too_little() -> Result<()> {
    let plain = inner_loops::count::<f64>(None, seed())?;
    let forgetful = inner_loops::memories::<f64>(1, seed())?;
    assert_fails(claims::preconditioner(&forgetful.scalar, &plain));
    Ok(())
}

#[test]
fn one_iteration_of_envar_reaches_no_minimum() -> Result<()> {
    let gaps = ensembles::without_adjoint::<f64>(1, seed())?;
    assert_fails(claims::iterated_envar(&gaps));
    assert_fails(claims::default_envar(gaps.one_shot, true));
    Ok(())
}

#[test]
fn finite_differences_in_place_of_the_adjoint_save_no_runs() -> Result<()> {
    let mut counts = ensembles::run_counts::<f64>(40, seed())?;
    counts.adjoint = counts.member_a_variable;
    assert_fails(claims::fewer_runs(&[counts]));
    Ok(())
}
