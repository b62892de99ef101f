//! The sparse inverse covariance from an ensemble.

use crate::{config, inverse};
use proptest::prelude::*;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{Covariance, LinearOperator, Matrix, Real, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood, Regression};
use varda_linalg::internal::gram;

fn inverts_the_sample<T: Real>(seed: u64) {
    let ensemble = Seed::new(seed).normal_matrix::<T>(6, 30);
    let mean = ensemble.view().mean();
    let anomalies = Matrix::from_fn(30, 6, |member, variable| {
        (ensemble[(variable, member)] - mean[variable]).as_f64() / 29f64.sqrt()
    });
    let expected = inverse(&gram(anomalies.view()));

    let reaching_everything = [
        Neighbourhood::Ring(6),
        Neighbourhood::Square { columns: 3, radius: 3 },
        Neighbourhood::Lists(vec![(0..6).collect(); 6]),
    ];
    for neighbourhood in reaching_everything {
        let plain = ModifiedCholesky::new(neighbourhood).with_regression(Regression::Ridge(0.0));
        let root = plain.estimate(ensemble.view()).unwrap().precision_root().to_matrix().unwrap();
        let gap = largest_gap(&cast(gram(root.view()).as_slice()), expected.as_slice());
        assert!(gap < 1000.0 * T::epsilon().as_f64(), "{gap}");
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn with_every_predecessor_it_inverts_the_sample_covariance(seed: u64) {
        inverts_the_sample::<f32>(seed);
        inverts_the_sample::<f64>(seed);
    }
}

#[test]
fn more_neighbours_than_members_explain_no_variable_away() {
    let ensemble = Seed::new(1).normal_matrix::<f64>(30, 5);
    let estimate = ModifiedCholesky::new(Neighbourhood::Ring(10)).estimate(ensemble.view());
    assert!(estimate.unwrap().variances().iter().all(|variance| (1e-3..1e2).contains(variance)));
}

#[test]
fn a_collapsed_ensemble_is_refused() {
    let ensemble = Matrix::<f64>::zeros(30, 5);
    let estimate = ModifiedCholesky::new(Neighbourhood::Ring(10)).estimate(ensemble.view());
    assert!(estimate.unwrap_err().cause().contains("collapsed"));
}
