//! Settings that were stored through the `serde` feature still mean the same. It is here that every
//! crate is at hand.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::fmt::Debug;
use varda_core::{ErrorEstimation, Position, WindowGrowth};
use varda_covariance::{BfgsEstimator, ModifiedCholesky, Neighbourhood};
use varda_ensemble::*;
use varda_linalg::Geometry;
use varda_optim::*;
use varda_variational::FourDVar;

/// The stored entry `name` opens as these settings, and so does what they are written as.
#[track_caller]
fn assert_opens<S: Serialize + DeserializeOwned + Debug>(name: &str, settings: S) {
    let stored: Value = serde_json::from_str(include_str!("settings-1.json")).unwrap();
    let written = serde_json::to_value(&settings).unwrap();

    for value in [stored[name].clone(), written] {
        let opened: S = serde_json::from_value(value).unwrap();
        assert_eq!(format!("{opened:?}"), format!("{settings:?}"), "{name}");
    }
}

#[test]
fn the_stored_minimisers_open_and_new_ones_come_back() {
    let stopping = Stopping::after(7).with_max_runs(90).with_gradient_tolerance(0.5);
    assert_opens("descent", Descent::new(Direction::Lbfgs(4)).with_stopping(stopping));
    assert_opens("linear_cg", LinearCg::default());
    assert_opens("mm", MajorizeMinimize::default().with_ladder(3));
}

#[test]
fn the_stored_solvers_open_and_new_ones_come_back() {
    assert_opens("growth", WindowGrowth::new(FourDVar::incremental(20)).with_fallback_above(9.0));
    assert_opens("bfgs", BfgsEstimator::default());
    assert_opens("mlef", TangentMlef::new(Mlef::default().with_longest_step(0.25)));

    let groups = vec![Some(0), None];
    assert_opens("errors", ErrorEstimation::new(FourDVar::default()).with_groups(groups));

    let penalty = Penalty::Misfit { delta: 0.5, last: 4 };
    assert_opens("envar", EnVar::new(30).with_seed(7).with_penalty(penalty));

    let places = Position::along_line(1);
    let taper = Localization::by_distance(Geometry::EARTH, places.clone(), places, 5.0).unwrap();
    assert_opens("esmda", EsMda::new(50).with_localization(taper));
}

#[test]
fn the_stored_filters_open_and_new_ones_come_back() {
    assert_opens("enkf", EnKf::new(Scheme::FiniteSize).with_rotations(true));
    assert_opens("particle", ParticleFilter::default());

    let estimator = ModifiedCholesky::new(Neighbourhood::Ring(2));
    let search = LocalSearch::annealing(Proposal::SingleGradient, 0.9);
    assert_opens("cholesky", CholeskyEnKf::posterior(estimator.clone()));
    assert_opens("mode", ModeFilter::new(estimator, search));
}

#[test]
fn a_missing_key_takes_its_default_and_a_misspelt_one_is_refused() {
    let opened = serde_json::from_str::<EnVar>(r#"{"members": 30}"#).unwrap();
    assert_eq!(format!("{opened:?}"), format!("{:?}", EnVar::new(30)));

    let error = serde_json::from_str::<EnVar>(r#"{"member": 30}"#).unwrap_err();
    assert!(error.to_string().contains("members"), "{error}");
}
