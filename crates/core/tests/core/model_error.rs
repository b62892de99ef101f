//! The weak constraint with a model error that varies in time, against the dense Kalman smoother.

use crate::{assert_refused, config};
use proptest::prelude::*;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::*;
use varda_variational::varda_linalg::{Dense, LowRank};
use varda_variational::{FourDVar, Kalman, weak_constraint_per_time};

/// Unevenly spaced, so that a stray factor of Δt would show.
const TIMES: [f64; 5] = [0.5, 0.7, 2.0, 2.0, 3.0];

/// x ← (I + Δt·A)·x.
struct Linear<T> {
    rates: Matrix<T>,
}

impl<T: Real> Linear<T> {
    fn matrix(&self, from: f64, to: f64) -> Matrix<T> {
        let dt = T::of(0.3 * (to - from));
        Matrix::from_fn(3, 3, |row, col| T::of(f64::from(row == col)) + dt * self.rates[(row, col)])
    }
}

impl<T: Real> Model<T> for Linear<T> {
    fn size(&self) -> usize {
        3
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        let before = state.to_vec();
        self.matrix(from, to).tangent(&before, state)
    }
}

impl<T: Real> AdjointModel<T> for Linear<T> {
    fn tangent(&self, _: &[T], from: f64, to: f64, perturbation: &mut [T]) -> Result<()> {
        self.advance(perturbation, from, to)
    }

    fn adjoint(&self, _: &[T], from: f64, to: f64, gradient: &mut [T]) -> Result<()> {
        let after = gradient.to_vec();
        self.matrix(from, to).adjoint(&after, gradient)
    }
}

/// A Q for each time: independent, none at all, dense, of rank one, and on one variable alone.
fn errors<T: Real>(seed: Seed) -> Vec<Box<dyn Covariance<T>>> {
    let diagonal = |sd: [f64; 3]| Box::new(Diagonal::new(cast(&sd)).unwrap());
    let dense = Matrix::from_fn(3, 3, |row, col| T::of(if row == col { 0.5 } else { 0.2 }));
    vec![
        diagonal([0.1, 0.5, 0.3]),
        diagonal([0.0; 3]),
        Box::new(Dense::new(dense.view()).unwrap()),
        Box::new(LowRank::new(seed.normal_matrix(3, 1)).unwrap()),
        diagonal([0.0, 2.0, 0.0]),
    ]
}

fn equals_the_smoother<T: Real>(seed: Seed, tolerance: f64) {
    let model = Linear { rates: seed.split(0).normal_matrix::<T>(3, 3) };
    let operator = seed.split(1).normal_matrix::<T>(2, 3);
    let seen = seed.split(2).normal_matrix::<T>(2, TIMES.len());
    let observed = |values: &[T]| Gaussian::isotropic(values.to_vec(), T::of(0.5)).unwrap();
    let initial = Gaussian::diagonal(cast(&[1.0, 0.0, -1.0]), cast(&[1.0, 0.0, 2.0])).unwrap();
    let schedule = Schedule::at(0.0, TIMES.to_vec()).unwrap();

    let mut kalman = Kalman::new(&initial);
    for (time, ((from, to), error)) in schedule.legs().zip(errors(seed)).enumerate() {
        kalman.forecast(&model.matrix(from, to), Some(&*error)).unwrap();
        kalman.analyze(&operator, &observed(seen.column(time))).unwrap();
    }
    let smoothed = kalman.smooth().unwrap().smoothed;

    let window = Window::new(model, schedule, operator).unwrap();
    let observations = observed(seen.as_slice());
    let problem = weak_constraint_per_time(window, observations, initial, errors(seed)).unwrap();
    assert_eq!(problem.size(), 3 + (3 + 3 + 1 + 1));
    let estimate = FourDVar::default().solve(&problem).unwrap();

    let states = problem.operator().trajectory(estimate.mean()).unwrap();
    for (state, expected) in states.columns().zip(&smoothed[1..]) {
        assert!(largest_gap(state, expected.mean()) < tolerance, "{state:?} {expected:?}");
    }
    let initial_sd: Vec<T> = estimate.sd().into_iter().take(3).flatten().collect();
    assert!(largest_gap(&initial_sd, &smoothed[0].sd()) < tolerance);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn on_a_linear_model_it_is_the_kalman_smoother(seed: u64) {
        equals_the_smoother::<f32>(seed.into(), 2e-3);
        equals_the_smoother::<f64>(seed.into(), 1e-8);
    }
}

#[test]
fn covariances_that_do_not_fit_are_refused() {
    let window = crate::window::<f64>(1, false);
    let mut three_variables = errors(Seed::new(1));
    three_variables.pop();
    assert_refused(window.clone().with_model_error_per_time(three_variables), "size 3, not 2");
    assert_refused(window.with_model_error_per_time(Vec::new()), "size 0, not 4");
}
