//! The variational methods against the Kalman filter and each other.

mod estimated_errors;
mod linear;
mod nonlinear;

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use varda_core::{Gaussian, Position, Real};
use varda_linalg::{Correlation, Geometry, Spatial};

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// A Gaussian whose correlation decays along its entries.
fn correlated<T: Real>(mean: Vec<T>, sd: f64) -> Gaussian<T> {
    let positions = Position::along_line(mean.len());
    let sds = vec![T::of(sd); mean.len()];
    let errors = Spatial::new(Correlation::Exponential, 1.5, Geometry::Plane, &positions, sds);
    Gaussian::new(mean, errors.unwrap()).unwrap()
}
