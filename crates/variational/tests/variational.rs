//! The variational methods against the Kalman filter and each other.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::*;
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::{Lorenz96, Pendulum, Pointwise, Response};
use varda_optim::{Descent, Direction};
use varda_variational::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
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
    let (problem, tolerance) = (
        Problem::new(operator, observations).unwrap().with_prior(prior).unwrap(),
        40.0 * T::epsilon().as_f64().sqrt(),
    );
    let solvers: [&dyn Solver<T, Matrix<T>>; 5] = [
        &ThreeDVar::default(),
        &FourDVar::default().with_control_transform(false),
        &FourDVar::incremental(20),
        &FourDVar::new(Descent::default()),
        &FourDVar::new(Descent::new(Direction::Newton)),
    ];
    for (index, solver) in solvers.into_iter().enumerate() {
        let found = solver.solve(&problem).unwrap();
        assert!(
            found.converged() && largest_gap(found.mean(), kalman.state().mean()) < tolerance,
            "solver {index}"
        );
        assert!(
            index > 1
                || largest_gap(
                    &found.sd().into_iter().flatten().collect::<Vec<_>>(),
                    &kalman.state().sd()
                ) < tolerance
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
    let (one, unit) =
        (Matrix::identity(1), |value: f64| Gaussian::isotropic(vec![value], 1.0).unwrap());
    let mut kalman = Kalman::new(&unit(0.0));
    kalman.forecast(&one, Some(unit(0.0).covariance())).unwrap();
    kalman.analyze(&one, &unit(3.0)).unwrap();
    let run = kalman.smooth().unwrap();
    let found = [&run.filtered[1], &run.smoothed[0]]
        .map(|state| [state.mean()[0], state.covariance()[(0, 0)]])
        .concat();
    assert!(largest_gap(&found, &[2.0, 2.0 / 3.0, 1.0, 2.0 / 3.0]) < 1e-14);
}

#[test]
fn a_parameter_is_recovered_with_the_state_in_both_precisions() {
    fn forcing<T: Real>() -> f64 {
        let model = Lorenz96::new(12).unwrap().with_unknown_forcing();
        let (truth, first) = (
            model.spun_up::<T>(1).unwrap(),
            Matrix::from_fn(12, 13, |row, col| T::of(f64::from(row == col))),
        );
        let (window, mut seen) = (
            Window::new(model, Schedule::every(0.05, 8).unwrap(), first).unwrap(),
            vec![T::zero(); 96],
        );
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
    let still = FnModel::new(1, 1.0, |_: &mut [f64], _, _| ()).unwrap();
    let window = Window::new(still, Schedule::every(4.0, 1).unwrap(), Identity::new(1)).unwrap();
    let (unit, errors) = (
        |value: f64| Gaussian::isotropic(vec![value], 1.0).unwrap(),
        Diagonal::isotropic(1, 0.5).unwrap(),
    );
    let problem = weak_constraint(window, unit(3.0), unit(0.0), errors).unwrap();
    let problem = problem.with_data(FiniteDifference::new(problem.operator()), unit(3.0)).unwrap();
    assert!(largest_gap(FourDVar::default().solve(&problem).unwrap().mean(), &[1.0, 1.0]) < 1e-6);
}

/// A straight line through the observations, with no prior.
fn line<T: Real>(observations: Gaussian<T>) -> Problem<T, Matrix<T>> {
    let design =
        Matrix::from_fn(observations.size(), 2, |row, col| T::of((row as f64).powi(col as i32)));
    Problem::new(design, observations).unwrap().with_start(vec![T::one(); 2]).unwrap()
}

#[test]
fn an_estimated_sd_gives_the_textbook_error_of_a_slope() {
    fn found<T: Real>() -> Vec<f64> {
        let stated = Gaussian::isotropic(cast(&[1.0, 3.0, 2.0, 6.0]), T::of(7.0)).unwrap();
        let estimate = ErrorEstimation::new(FourDVar::default()).solve(&line(stated)).unwrap();
        let last = T::of(estimate.history().last().unwrap().cost);
        cast(&[
            estimate.mean()[1],
            estimate.sd()[1].unwrap(),
            estimate.error_factors()[0],
            estimate.cost(),
            last,
        ])
    }
    // The squared residuals add up to 4.2 on 2 degrees of freedom, and those of x to 5.
    let expected = [1.4, (2.1f64 / 5.0).sqrt(), 2.1f64.sqrt() / 7.0, 1.0, 1.0];
    for (found, tolerance) in
        [(found::<f64>(), f64::EPSILON.sqrt()), (found::<f32>(), f32::EPSILON.sqrt().into())]
    {
        assert!(largest_gap(&found, &expected) < tolerance, "{found:?}");
    }
}

#[test]
fn each_group_gets_the_sd_of_its_own_noise_and_stated_sds_stay() {
    let (noise, groups) = ([0.1, 3.0, 1.0], [Some(0), Some(1), None]);
    let draws = Seed::new(1).stream().normals::<f64>(3000);
    let values: Vec<f64> =
        draws.iter().enumerate().map(|(k, draw)| 2.0 + k as f64 + noise[k % 3] * draw).collect();
    let solver = ErrorEstimation::new(FourDVar::default())
        .with_groups((0..3000).map(|k| groups[k % 3]).collect());
    let estimate = solver.solve(&line(Gaussian::isotropic(values.clone(), 1.0).unwrap())).unwrap();
    let &[fine, coarse] = estimate.error_factors() else {
        panic!("{:?}", estimate.error_factors())
    };
    assert!(estimate.converged() && largest_gap(&[fine / 0.1, coarse / 3.0], &[1.0, 1.0]) < 0.07);

    let weighted =
        Gaussian::diagonal(values, (0..3000).map(|k| [fine, coarse, 1.0][k % 3]).collect())
            .unwrap();
    assert!(
        (FourDVar::default().solve(&line(weighted)).unwrap().cost() / estimate.cost() - 1.0).abs()
            < 1e-9
    );
    assert!(
        solver
            .solve(&line(correlated(vec![1.0, 2.0, 4.0], 1.0)))
            .unwrap_err()
            .cause()
            .contains("groups")
    );
}

#[test]
fn correlated_errors_keep_their_correlation_when_scaled() {
    let values = vec![1.0f64, 3.0, 2.0, 6.0, 4.0];
    let scaled = ErrorEstimation::new(FourDVar::default())
        .solve(&line(correlated(values.clone(), 1.0)))
        .unwrap();
    let stated =
        FourDVar::default().solve(&line(correlated(values, scaled.error_factors()[0]))).unwrap();
    let [scaled, stated] =
        [scaled, stated].map(|found| [found.mean()[1], found.sd()[1].unwrap(), found.cost()]);
    assert!(largest_gap(&scaled, &stated) < 1e-9);
}

#[test]
fn window_growth_steps_in_only_where_the_direct_fit_ends_badly() {
    let angle = Pointwise::new(3, vec![0], Response::Linear).unwrap();
    let window =
        Window::new(Pendulum::unknown_frequency(), Schedule::every(0.25, 120).unwrap(), angle)
            .unwrap();
    let mut seen = vec![0.0f64; 120];
    window.apply(&[0.5, 0.0, 2.0], &mut seen).unwrap();
    let problem = Problem::new(window, Gaussian::isotropic(seen, 0.01).unwrap()).unwrap();
    let solve = |frequency: f64| {
        let problem = problem
            .clone()
            .with_prior(Gaussian::isotropic(vec![0.5, 0.0, frequency], 1.0).unwrap())
            .unwrap();
        let growth = WindowGrowth::new(FourDVar::default()).with_fallback_above(240.0);
        (FourDVar::default().solve(&problem).unwrap(), growth.solve(&problem).unwrap())
    };
    let ((near, near_grown), (far, far_grown)) = (solve(2.01), solve(2.5));
    assert_eq!(near, near_grown);
    assert!(
        far.cost() > 240.0
            && (far_grown.mean()[2] - 2.0).abs() < 1e-3
            && far_grown.runs() > far.runs()
    );
}

#[test]
fn the_gradient_of_a_long_ring_has_the_same_bits_on_any_number_of_threads() {
    let model = Lorenz96::new(9000).unwrap().with_unknown_forcing();
    let window =
        Window::new(model, Schedule::every(0.05, 4).unwrap(), Identity::new(9001)).unwrap();
    let start = Seed::new(1).stream().normals::<f64>(9001);
    let gradient = |threads: usize| {
        let (mut y, mut gradient) = (vec![0.0; 4 * 9001], start.clone());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            window.linearize(&start, &mut y).unwrap().adjoint(&y, &mut gradient).unwrap()
        });
        gradient
    };
    assert!(gradient(1) == gradient(2) && gradient(1) == gradient(3));
}
