//! Settings that were stored through the `serde` feature still mean the same. It is here that every crate is at hand.

use serde::de::DeserializeOwned;
use serde_json::Value;
use std::fmt::Debug;
use varda_core::{ErrorEstimation, Position, WindowGrowth};
use varda_covariance::{BfgsEstimator, ModifiedCholesky, Neighbourhood};
use varda_ensemble::*;
use varda_linalg::Geometry;
use varda_optim::*;
use varda_variational::FourDVar;

fn reads<S: serde::Serialize + DeserializeOwned + Debug>(name: &str, settings: S) {
    let stored: Value = serde_json::from_str(include_str!("settings-1.json")).unwrap();
    for value in [stored[name].clone(), serde_json::to_value(&settings).unwrap()] {
        assert_eq!(
            format!("{:?}", serde_json::from_value::<S>(value).unwrap()),
            format!("{settings:?}")
        );
    }
}

#[test]
fn the_stored_settings_open_and_new_ones_come_back() {
    let stopping = Stopping::after(7).with_max_runs(90).with_gradient_tolerance(0.5);
    let (search, estimator) = (
        LocalSearch::annealing(Proposal::SingleGradient, 0.9),
        ModifiedCholesky::new(Neighbourhood::Ring(2)),
    );
    let taper = Localization::by_distance(
        Geometry::EARTH,
        Position::along_line(1),
        Position::along_line(1),
        5.0,
    );
    reads("descent", Descent::new(Direction::Lbfgs(4)).with_stopping(stopping));
    reads("linear_cg", LinearCg::default());
    reads("mm", MajorizeMinimize::default().with_ladder(3));
    reads("growth", WindowGrowth::new(FourDVar::incremental(20)).with_fallback_above(9.0));
    reads("errors", ErrorEstimation::new(FourDVar::default()).with_groups(vec![Some(0), None]));
    reads("bfgs", BfgsEstimator::default());
    reads(
        "envar",
        EnVar::new(30).with_seed(7).with_penalty(Penalty::Misfit { delta: 0.5, last: 4 }),
    );
    reads("esmda", EsMda::new(50).with_localization(taper.unwrap()));
    reads("mlef", TangentMlef::new(Mlef::default().with_longest_step(0.25)));
    reads("enkf", EnKf::new(Scheme::FiniteSize).with_rotations(true));
    reads("particle", ParticleFilter::default());
    reads("cholesky", CholeskyEnKf::posterior(estimator.clone()));
    reads("mode", ModeFilter::new(estimator, search));
}

#[test]
fn a_missing_key_takes_its_default_and_a_misspelt_one_is_refused() {
    let read = |text| serde_json::from_str::<EnVar>(text).map(|settings| format!("{settings:?}"));
    assert_eq!(read(r#"{"members": 30}"#).unwrap(), format!("{:?}", EnVar::new(30)));
    assert!(read(r#"{"member": 30}"#).unwrap_err().to_string().contains("members"));
}
