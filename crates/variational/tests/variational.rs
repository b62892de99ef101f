//! The variational methods against the Kalman filter and each other.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::largest_gap;
use varda_core::{Gaussian, Identity, Matrix, Operator, Position, Problem, Real, Schedule, Seed, Solver, Window};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::Lorenz96;
use varda_optim::{Descent, Direction};
use varda_variational::*;

fn config() -> ProptestConfig {
    ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

fn correlated<T: Real>(mean: Vec<T>, sd: f64) -> Gaussian<T> {
    let errors = Spatial::new(
        Correlation::Exponential,
        1.5,
        Geometry::Plane,
        &Position::along_line(mean.len()),
        vec![T::of(sd); mean.len()],
    );
    Gaussian::new(mean, errors.unwrap()).unwrap()
}

fn equals_kalman<T: Real>(seed: u64) {
    let mut stream = Seed::new(seed).stream();
    let (operator, prior, observations) = (
        Seed::new(seed).normal_matrix::<T>(4, 6),
        correlated(stream.normals(6), 1.0),
        correlated(stream.normals(4), 0.7),
    );
    let mut kalman = Kalman::new(&prior);
    kalman.analyze(&operator, &observations).unwrap();
    let (problem, tolerance) =
        (Problem::new(operator, observations).unwrap().with_prior(prior).unwrap(), 40.0 * T::epsilon().as_f64().sqrt());
    let solvers: [&dyn Solver<T, Matrix<T>>; 5] = [
        &ThreeDVar::default(),
        &FourDVar::default().with_control_transform(false),
        &FourDVar::incremental(20),
        &FourDVar::new(Descent::default()),
        &FourDVar::new(Descent::new(Direction::Newton)),
    ];
    for (index, solver) in solvers.into_iter().enumerate() {
        let found = solver.solve(&problem).unwrap();
        assert!(found.converged() && largest_gap(found.mean(), kalman.state().mean()) < tolerance, "solver {index}");
        assert!(
            index > 1
                || largest_gap(&found.sd().into_iter().flatten().collect::<Vec<_>>(), &kalman.state().sd()) < tolerance
        );
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn on_a_linear_problem_every_form_gives_the_kalman_analysis(seed: u64) {
        equals_kalman::<f32>(seed);
        equals_kalman::<f64>(seed);
    }
}

#[test]
fn the_filter_and_the_smoother_match_a_random_walk_worked_by_hand() {
    let (one, unit) = (Matrix::identity(1), |value: f64| Gaussian::isotropic(vec![value], 1.0).unwrap());
    let mut kalman = Kalman::new(&unit(0.0));
    kalman.forecast(&one, Some(unit(0.0).covariance())).unwrap();
    kalman.analyze(&one, &unit(3.0)).unwrap();
    let run = kalman.smooth().unwrap();
    let found =
        [&run.filtered[1], &run.smoothed[0]].map(|state| [state.mean()[0], state.covariance()[(0, 0)]]).concat();
    assert!(largest_gap(&found, &[2.0, 2.0 / 3.0, 1.0, 2.0 / 3.0]) < 1e-14);
}

#[test]
fn a_parameter_is_recovered_with_the_state_in_both_precisions() {
    fn forcing<T: Real>() -> f64 {
        let model = Lorenz96::new(12).unwrap().with_unknown_forcing();
        let (truth, first) =
            (model.spun_up::<T>(1).unwrap(), Matrix::from_fn(12, 13, |row, col| T::of(f64::from(row == col))));
        let (window, mut seen) =
            (Window::new(model, Schedule::every(0.05, 8).unwrap(), first).unwrap(), vec![T::zero(); 96]);
        window.apply(&truth, &mut seen).unwrap();
        let problem = Problem::new(window, Gaussian::isotropic(seen, T::of(0.1)).unwrap())
            .unwrap()
            .with_start(truth.iter().map(|&x| x * T::of(0.8)).collect())
            .unwrap();
        FourDVar::default().solve(&problem).unwrap().mean()[12].as_f64()
    }
    assert!((forcing::<f64>() - 8.0).abs() < 1e-9 && (forcing::<f32>() - 8.0).abs() < 1e-3);
}

#[test]
fn the_weak_constraint_with_no_dynamics_is_the_random_walk_smoother() {
    let still = varda_core::FnModel::new(1, 1.0, |_: &mut [f64], _, _| ()).unwrap();
    let window = Window::new(still, Schedule::every(4.0, 1).unwrap(), Identity::new(1)).unwrap();
    let (unit, errors) =
        (|value: f64| Gaussian::isotropic(vec![value], 1.0).unwrap(), varda_core::Diagonal::isotropic(1, 0.5).unwrap());
    let problem = weak_constraint(window, unit(3.0), unit(0.0), errors).unwrap();
    let problem = problem.with_data(varda_core::FiniteDifference::new(problem.operator()), unit(3.0)).unwrap();
    assert!(largest_gap(FourDVar::default().solve(&problem).unwrap().mean(), &[1.0, 1.0]) < 1e-6);
}
