//! Linear problems, whose answers the Kalman filter or a pencil gives.

use crate::{config, correlated};
use proptest::prelude::*;
use varda_core::internal::vector::largest_gap;
use varda_core::*;
use varda_optim::{Descent, Direction};
use varda_variational::*;

/// One value with an sd of 1.
fn unit(value: f64) -> Gaussian<f64> {
    Gaussian::isotropic(vec![value], 1.0).unwrap()
}

fn check_against_kalman<T: Real>(seed: u64) {
    let mut stream = Seed::new(seed).stream();
    let operator = Seed::new(seed).normal_matrix::<T>(4, 6);
    let prior = correlated(stream.normals(6), 1.0);
    let observations = correlated(stream.normals(4), 0.7);

    let mut kalman = Kalman::new(&prior);
    kalman.analyze(&operator, &observations).unwrap();
    let analysis = kalman.state();

    let problem = Problem::new(operator, observations).unwrap().with_prior(prior).unwrap();
    let tolerance = 40.0 * T::epsilon().as_f64().sqrt();
    let solvers: [&dyn Solver<T, Matrix<T>>; 5] = [
        &ThreeDVar::default(),
        &FourDVar::default().with_control_transform(false),
        &FourDVar::incremental(20),
        &FourDVar::new(Descent::default()),
        &FourDVar::new(Descent::new(Direction::Newton)),
    ];

    for (index, solver) in solvers.into_iter().enumerate() {
        let found = solver.solve(&problem).unwrap();
        assert!(found.converged(), "solver {index}");
        assert!(largest_gap(found.mean(), analysis.mean()) < tolerance, "solver {index}");

        let sd: Vec<T> = found.sd().into_iter().flatten().collect();
        assert!(largest_gap(&sd, &analysis.sd()) < tolerance, "solver {index}");
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn on_a_linear_problem_every_form_gives_the_kalman_analysis(seed: u64) {
        check_against_kalman::<f32>(seed);
        check_against_kalman::<f64>(seed);
    }
}

#[test]
fn the_filter_and_the_smoother_match_a_random_walk_worked_by_hand() {
    let identity = Matrix::identity(1);
    let mut kalman = Kalman::new(&unit(0.0));
    kalman.forecast(&identity, Some(unit(0.0).covariance())).unwrap();
    kalman.analyze(&identity, &unit(3.0)).unwrap();
    let run = kalman.smooth().unwrap();

    let mean_and_variance =
        |state: &KalmanState<f64>| [state.mean()[0], state.covariance()[(0, 0)]];
    assert!(largest_gap(&mean_and_variance(&run.filtered[1]), &[2.0, 2.0 / 3.0]) < 1e-14);
    assert!(largest_gap(&mean_and_variance(&run.smoothed[0]), &[1.0, 2.0 / 3.0]) < 1e-14);
}

#[test]
fn the_weak_constraint_with_no_dynamics_is_the_random_walk_smoother() {
    let still = FnModel::new(1, 1.0, |_: &mut [f64], _, _| ()).unwrap();
    let window = Window::new(still, Schedule::every(4.0, 1).unwrap(), Identity::new(1)).unwrap();

    // Over four units of time, an sd of 0.5 builds up to 1.
    let model_error = Diagonal::isotropic(1, 0.5).unwrap();
    let problem = weak_constraint(window, unit(3.0), unit(0.0), model_error).unwrap();
    let problem = problem.with_data(FiniteDifference::new(problem.operator()), unit(3.0)).unwrap();

    let found = FourDVar::default().solve(&problem).unwrap();
    assert!(largest_gap(found.mean(), &[1.0, 1.0]) < 1e-6);
}
