//! Local MLEF against the adjoint's minimum, and on a model that moves in steps.

use varda_core::internal::vector::cast;
use varda_core::{
    FnOperator, Gaussian, Identity, Operator, Position, Problem, Real, Residuals, Schedule, Seed,
    Solver, Window,
};
use varda_ensemble::{LocalMlef, Mlef};
use varda_linalg::Geometry;
use varda_models::Lorenz96;
use varda_optim::internal::unwatched;
use varda_optim::{Descent, LeastSquares, Stopping};

const SIZE: usize = 120;
const TIMES: usize = 10;

fn local(mlef: Mlef, times: usize, radius: f64) -> LocalMlef {
    let ring = Position::along_line(SIZE);
    LocalMlef::new(mlef, Geometry::Ring(SIZE as f64), ring.clone(), ring.repeat(times), radius)
        .unwrap()
}

fn prior<T: Real>() -> Gaussian<T> {
    Gaussian::isotropic(vec![T::zero(); SIZE], T::of(5.0)).unwrap()
}

fn reaches_the_adjoints_minimum<T: Real>(seed: u64) {
    let model = Lorenz96::new(SIZE).unwrap();
    let truth: Vec<T> = model.spun_up(seed).unwrap();
    let schedule = Schedule::every(0.03, TIMES).unwrap();
    let window = Window::new(model, schedule, Identity::new(SIZE)).unwrap();
    let mut clean = vec![T::zero(); SIZE * TIMES];
    window.apply(&truth, &mut clean).unwrap();
    let errors = Gaussian::isotropic(clean, T::of(0.5)).unwrap();
    let observations = errors.with_mean(errors.sample(1, seed).into_vec()).unwrap();
    let problem = Problem::new(window, observations).unwrap().with_prior(prior()).unwrap();

    let near_truth = problem.clone().with_start(truth).unwrap();
    let residuals = Residuals::new(&near_truth).unwrap();
    let by_adjoint =
        Descent::default().minimize_squares(&residuals, residuals.start(), None, &mut unwatched);
    let minimum = by_adjoint.unwrap().cost().as_f64();

    let mlef = Mlef::default().with_members(20).with_seed(seed);
    let found = local(mlef, TIMES, 10.0).solve(&problem).unwrap();
    let rounding = 1.0 + 100.0 * T::epsilon().as_f64();
    assert!(found.history().is_sorted_by(|a, b| b.cost <= a.cost * rounding && a.runs < b.runs));
    assert!(found.converged() && found.runs() < 400, "{:?}, {}", found.stop(), found.runs());
    assert!(found.cost().as_f64() < 1.01 * minimum);
}

#[test]
fn the_cost_falls_to_the_adjoints_minimum_and_never_rises() {
    for seed in 1..=3 {
        reaches_the_adjoints_minimum::<f32>(seed);
        reaches_the_adjoints_minimum::<f64>(seed);
    }
}

/// Each reading is its unknown, rounded. So the posterior has about the readings' own sd of 0.5.
fn sees_through_steps<T: Real>() {
    let rounded = FnOperator::new(SIZE, SIZE, |x: &[T], y: &mut [T]| {
        for (y, x) in y.iter_mut().zip(x) {
            *y = x.round();
        }
    });
    let readings: Vec<f64> = Seed::new(1).stream().normals(SIZE);
    let readings: Vec<f64> = readings.iter().map(|value| (5.0 * value).round()).collect();
    let observations = Gaussian::isotropic(cast(&readings), T::of(0.5)).unwrap();
    let problem = Problem::new(rounded, observations).unwrap().with_prior(prior()).unwrap();

    for most in [150, 600] {
        let mlef = Mlef::default().with_stopping(Stopping::default().with_max_runs(most));
        let found = local(mlef, 1, 2.0).solve(&problem).unwrap();
        let mean: Vec<f64> = cast(found.mean());
        let sd = found.sd().iter().flatten().map(|sd| sd.as_f64()).sum::<f64>() / SIZE as f64;

        assert!(found.runs() <= most);
        assert!(mean.iter().zip(&readings).all(|(x, reading)| (x - reading).abs() < 1.0));
        assert!((0.3..0.8).contains(&sd), "{sd}");
    }
}

#[test]
fn a_model_with_no_slope_anywhere_is_fitted_within_the_limit_of_runs() {
    sees_through_steps::<f32>();
    sees_through_steps::<f64>();
}
