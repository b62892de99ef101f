//! The variational methods against the Kalman filter and each other.

mod error_bars;
mod estimated_errors;
mod linear;
mod nonlinear;
mod preconditioned;
mod verdicts;

use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::{add_scaled, cast};
use varda_core::{
    Differentiable, Gaussian, Operator, Position, Problem, Real, Schedule, Seed, Window,
};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::{Lorenz96, Pointwise, Response};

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

/// A twin experiment on Lorenz-96, in which every second variable is seen at six times.
fn twin<T: Real>(size: usize, seed: u64) -> Problem<T, impl Differentiable<T>> {
    let model = Lorenz96::new(size).unwrap();
    let truth: Vec<T> = cast(&model.spun_up::<f64>(seed).unwrap());
    let seen = Pointwise::new(size, (0..size).step_by(2).collect(), Response::Linear).unwrap();
    let window = Window::<T, _, _>::new(model, Schedule::every(0.05, 6).unwrap(), seen).unwrap();

    let mut stream = Seed::new(seed).split(1).stream();
    let mut perturbed = |mut values: Vec<T>, sd: f64| {
        let noise: Vec<T> = cast(&stream.normals::<f64>(values.len()));
        add_scaled(&mut values, T::of(sd), &noise);
        Gaussian::isotropic(values, T::of(sd)).unwrap()
    };

    let mut readings = vec![T::zero(); window.shape().outputs];
    window.apply(&truth, &mut readings).unwrap();
    let problem = Problem::new(window, perturbed(readings, 0.1)).unwrap();
    problem.with_prior(perturbed(truth, 0.5)).unwrap()
}
