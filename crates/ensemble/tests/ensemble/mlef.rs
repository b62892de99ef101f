//! MLEF on jumps, failures and a limit of runs, and its covariance from BFGS, against closed forms.

use std::sync::atomic::{AtomicUsize, Ordering};
use varda_core::{
    Bounds, Filter, FnOperator, Gaussian, Matrix, Operator, Problem, Real, Seed, Solver, Stop,
};
use varda_ensemble::{Mlef, TangentMlef};
use varda_models::{Pointwise, Response};
use varda_optim::{Direction, Stopping};

fn normal<T: Real>(mean: &[f64], sd: f64) -> Gaussian<T> {
    Gaussian::isotropic(mean.iter().map(|&value| T::of(value)).collect(), T::of(sd)).unwrap()
}

/// A problem whose model is written in f64.
fn problem<T: Real>(
    model: impl Fn(&[f64]) -> Vec<f64> + Send + Sync,
    observations: Gaussian<T>,
    prior: Gaussian<T>,
) -> Problem<T, impl Operator<T>> {
    let operator =
        FnOperator::new(prior.size(), observations.size(), move |x: &[T], y: &mut [T]| {
            let x: Vec<f64> = x.iter().map(|x| x.as_f64()).collect();
            for (y, value) in y.iter_mut().zip(model(&x)) {
                *y = T::of(value);
            }
        });
    Problem::new(operator, observations).unwrap().with_prior(prior).unwrap()
}

/// The data put x on the step from 2.5 to 3.5, so the minimum is its point nearest the prior's
/// mean. An even spread over the step has an sd of 0.29.
fn finds_the_step<T: Real>() {
    for prior in [-4.0, 0.3, 2.9, 4.2, 9.0] {
        let stairs = |x: &[f64]| vec![x[0].round().clamp(0.0, 4.0)];
        let problem = problem::<T>(stairs, normal(&[3.0], 0.02), normal(&[prior], 3.0));
        let found = Mlef::default().solve(&problem).unwrap();

        let sd = found.sd()[0].unwrap().as_f64();
        assert_eq!(found.stop(), Stop::Converged, "{prior}: {found:?}");
        assert!((found.mean()[0].as_f64() - prior.clamp(2.5, 3.5)).abs() < 0.01, "{found:?}");
        assert!((0.1..1.1).contains(&sd), "{prior}: {sd}");
        assert!(found.history().is_sorted_by(|a, b| b.cost <= a.cost));
    }
}

#[test]
fn the_solver_finds_the_right_step_of_a_staircase_from_either_side() {
    finds_the_step::<f32>();
    finds_the_step::<f64>();
}

#[test]
fn a_smooth_unknown_beside_a_stepped_one_is_found_exactly() {
    let model = |x: &[f64]| vec![x[0].floor(), x[0].floor() + x[1]];
    let problem = problem::<f64>(model, normal(&[2.0, 3.0], 0.1), normal(&[0.5, 0.0], 2.0));
    let found = Mlef::default().solve(&problem).unwrap();

    // On the step at 2, the second unknown is 1 ± 0.1 against its prior 0 ± 2.
    assert_eq!(found.stop(), Stop::Converged);
    assert!((found.mean()[0] - 2.0).abs() < 1e-5);
    assert!((found.mean()[1] - 100.0 / 100.25).abs() < 1e-5);
}

#[test]
fn a_point_on_a_slanted_jump_is_not_called_a_minimum_unless_it_is_one() {
    let model = |x: &[f64]| vec![f64::from(x[0] + 2.0 * x[1] > 2.0)];
    let problem = problem::<f64>(model, normal(&[1.0], 0.1), normal(&[0.0, 0.0], 1.0));
    let found = Mlef::default().solve(&problem).unwrap();

    // The nearest point beyond the jump is (0.4, 0.8), where the cost is 0.4.
    assert!(found.cost() < 3.0, "{found:?}");
    assert!(!found.converged() || found.cost() < 0.401, "{found:?}");
}

/// J = ½x² + ½(eˣ − y)²/0.01 has its minimum at x = 1 for this y, with a curvature of 1 + 100e².
fn finds_a_smooth_minimum<T: Real>() {
    let e = std::f64::consts::E;
    let observed = normal(&[e + 0.01 / e], 0.1);
    let problem = problem::<T>(|x| vec![x[0].exp()], observed, normal(&[0.0], 1.0));
    let found = Mlef::default().solve(&problem).unwrap();

    let sd = found.sd()[0].unwrap().as_f64();
    assert_eq!(found.stop(), Stop::Converged);
    assert!((found.mean()[0].as_f64() - 1.0).abs() < T::epsilon().as_f64().sqrt());
    assert!((sd * (1.0 + 100.0 * e * e).sqrt() - 1.0).abs() < 0.01);
}

#[test]
fn long_first_differences_do_not_move_a_smooth_minimum() {
    finds_a_smooth_minimum::<f32>();
    finds_a_smooth_minimum::<f64>();
}

#[test]
fn failed_runs_that_hide_an_unknown_or_wall_off_the_minimum_give_no_convergence() {
    let failing: [fn(&[f64]) -> bool; 3] = [|x| x != [0.0, 0.0], |x| x[1] != 0.0, |x| x[0] > 0.5];
    for fails in failing {
        let model = move |x: &[f64]| if fails(x) { vec![f64::NAN; 2] } else { x.to_vec() };
        let problem = problem::<f64>(model, normal(&[2.0, 2.0], 0.1), normal(&[0.0, 0.0], 1.0));
        let solved = Mlef::default().solve(&problem).unwrap();
        assert!(!solved.converged() && solved.failed_runs() > 0, "{solved:?}");
    }
}

#[test]
fn a_step_beyond_a_bound_is_not_run() {
    let stairs = |x: &[f64]| {
        assert!((0.0..=1.7).contains(&x[0]));
        vec![x[0].round()]
    };
    let problem = problem::<f64>(stairs, normal(&[3.0], 0.1), normal(&[0.0], 1.0));
    let problem = problem.with_bounds(Bounds::new(vec![0.0], vec![1.7]).unwrap()).unwrap();
    let found = Mlef::default().solve(&problem).unwrap();
    assert!(found.converged() && (found.mean()[0] - 1.5).abs() < 1e-5, "{found:?}");
}

#[test]
fn a_limit_of_runs_bounds_them_all() {
    let runs = AtomicUsize::new(0);
    for (size, is_stepped) in [(2, false), (2, true), (40, false)] {
        let model = |x: &[f64]| {
            runs.fetch_add(1, Ordering::Relaxed);
            x.iter().map(|x| if is_stepped { x.floor() } else { x.exp() }).collect()
        };
        let observed = normal(&vec![3.0; size], 0.1);
        let problem = problem::<f64>(model, observed, normal(&vec![0.0; size], 1.0));

        for most in [1, 7, 12, 30, 100, 250] {
            let limited = Mlef::default().with_stopping(Stopping::default().with_max_runs(most));
            let found = limited.solve(&problem).unwrap();
            assert_eq!(found.runs(), runs.swap(0, Ordering::Relaxed));
            assert!(found.runs() <= most, "{size} unknowns: {} of {most}", found.runs());
            assert!(most < 30 || found.cost() < found.history()[0].cost);
        }
    }
}

#[test]
fn fewer_members_than_unknowns_still_reach_the_minimum() {
    let observed: Vec<f64> = Seed::new(1).stream().normals(30);
    let problem = problem::<f64>(<[f64]>::to_vec, normal(&observed, 1.0), normal(&[0.0; 30], 1.0));
    let found = Mlef::default().with_members(10).solve(&problem).unwrap();

    let history = found.history();
    assert!(found.converged() && history[1].runs <= 20);
    assert!(history.is_sorted_by(|a, b| b.index == a.index + 1 && b.cost <= a.cost + 1e-12));
    assert!(found.mean().iter().zip(&observed).all(|(x, y)| (x - y / 2.0).abs() < 0.05));
}

/// With a forecast of 1 ± 1 and x² observed as −1 ± 1, J′ = 2x³ + 3x − 1 and J″ = 6x² + 3. Eq. 19
/// leaves out the operator's curvature, and gives 4x² + 1.
fn bfgs_sees_the_curvature<T: Real>() {
    let square = Pointwise::all(1, Response::Power(2)).unwrap();
    for from_bfgs in [false, true] {
        let few = Stopping::default().with_gradient_tolerance(1e-3);
        let mlef = Mlef::new(Direction::Bfgs).with_bfgs_covariance(from_bfgs).with_stopping(few);
        let mut ensemble = Matrix::from_columns(&[[T::of(1.0)], [T::of(2.0)]]).unwrap();
        TangentMlef::new(mlef)
            .analyze(ensemble.view_mut(), &square, &normal(&[-1.0], 1.0))
            .unwrap();

        let x = ensemble[(0, 0)].as_f64();
        let variance = (ensemble[(0, 1)].as_f64() - x).powi(2);
        let curvature = if from_bfgs { 6.0 * x * x + 3.0 } else { 4.0 * x * x + 1.0 };
        assert!((2.0 * x.powi(3) + 3.0 * x - 1.0).abs() < 0.01);
        assert!((variance * curvature - 1.0).abs() < 0.05, "{variance}");
    }
}

#[test]
fn the_covariance_from_bfgs_is_the_inverse_of_the_true_curvature() {
    bfgs_sees_the_curvature::<f32>();
    bfgs_sees_the_curvature::<f64>();
}

#[test]
fn with_a_linear_operator_both_covariances_are_the_same() {
    let operator = Seed::new(1).normal_matrix::<f64>(5, 6);
    let observed = normal(&[1.0; 5], 0.5);
    let [from_hessian, from_bfgs] = [false, true].map(|from_bfgs| {
        let mut ensemble = Seed::new(2).normal_matrix::<f64>(6, 5);
        let once = Mlef::new(Direction::Bfgs).with_stopping(Stopping::after(1));
        let mut filter = once.with_bfgs_covariance(from_bfgs);
        filter.analyze(ensemble.view_mut(), &operator, &observed).unwrap();
        ensemble.into_vec()
    });
    assert!(from_hessian.iter().zip(from_bfgs).all(|(a, b)| (a - b).abs() < 1e-9));
}

#[test]
fn the_filter_names_what_it_cannot_do() {
    let only_at_zero = FnOperator::new(1, 1, |x: &[f64], y: &mut [f64]| {
        y[0] = if x[0] == 0.0 { 0.0 } else { f64::NAN };
    });
    let filters =
        [(Mlef::default(), "every member"), (Mlef::default().with_bfgs_covariance(true), "BFGS")];
    for (mut filter, cause) in filters {
        let mut ensemble = Matrix::from_columns(&[[0.0], [1.0]]).unwrap();
        let outcome = filter.analyze(ensemble.view_mut(), &only_at_zero, &normal(&[1.0], 1.0));
        assert!(outcome.unwrap_err().cause().contains(cause));
    }
}
