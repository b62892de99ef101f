//! Outputs that ride along with the fit, against the Kalman analysis.

use super::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{FnOperator, Solver};
use varda_ensemble::{EnVar, Update};
use varda_linalg::Dense;
use varda_optim::Stopping;

/// The rows of `fitted`, and then `further` random ones of this size.
fn extended<T: Real>(fitted: &Matrix<T>, further: usize, size: f64) -> Matrix<T> {
    let more: Matrix<T> = Seed::new(99).normal_matrix(further, fitted.cols());
    let entry = |row: usize, col| match row.checked_sub(fitted.rows()) {
        Some(row) => T::of(size) * more[(row, col)],
        None => fitted[(row, col)],
    };
    Matrix::from_fn(fitted.rows() + further, fitted.cols(), entry)
}

fn equals_kalman<T: Real>(size: f64) {
    let wide = linear::<f64>(9, white(12), 1);
    let exact = Kalman::of(&wide);
    let map = extended(wide.operator(), 4, size);
    let mut values = vec![0.0; 13];
    map.apply(&exact.mean, &mut values).unwrap();
    let exact_sd = exact.sd_of(&map);

    let problem = linear::<T>(9, white(12), 1);
    let map = extended(problem.operator(), 4, size);
    for method in [EnVar::default(), EnVar::new(6), EnVar::new(8).with_update(Update::Resampled)] {
        let found = method.solve_predicting(&problem, &map, &mut unwatched).unwrap();
        let sd: Vec<f64> = found.sds.iter().map(|sd| sd.unwrap().as_f64()).collect();
        assert!(distance(&found.values, &values, &exact_sd) < 0.02);
        assert!(largest_gap(&ratios(&sd, &exact_sd), &[1.0; 13]) < 0.02);
    }
}

#[test]
fn outputs_of_any_size_get_the_kalman_values_and_sds() {
    for size in [1e-6, 1.0, 1e9] {
        equals_kalman::<f32>(size);
        equals_kalman::<f64>(size);
    }
}

#[test]
fn they_take_no_runs_and_leave_the_estimate_as_it_is() {
    let problem = linear::<f64>(20, correlated(Correlation::Exponential, 20.0, 300), 2);
    let method = EnVar::new(20).with_stopping(Stopping::after(4));
    let alone = method.solve(&problem).unwrap();
    let map = extended(problem.operator(), 50, 1e3);
    let found = method.solve_predicting(&problem, &map, &mut unwatched).unwrap();

    assert_eq!(found.estimate.runs(), alone.runs());
    assert!(largest_gap(found.estimate.mean(), alone.mean()) < 1e-4);
}

#[test]
fn their_sds_allow_for_what_was_never_explored() {
    // The members span a tenth of the directions, and the further outputs respond to all alike.
    let problem = linear::<f64>(5, white(1000), 3);
    let weak = Gaussian::isotropic(problem.observations().mean().to_vec(), 30.0).unwrap();
    let problem = problem.with_data(problem.operator().clone(), weak).unwrap();
    let map = extended(problem.operator(), 40, 1.0);
    let method = EnVar::new(50).with_stopping(Stopping::default().with_max_runs(120));

    let found = method.solve_predicting(&problem, &map, &mut unwatched).unwrap();
    let sd: Vec<f64> = found.sds.into_iter().flatten().collect();
    assert!((mean(&ratios(&sd, &Kalman::of(&problem).sd_of(&map))[5..]) - 1.0).abs() < 0.1);
}

#[test]
fn correlated_observations_give_outputs_in_their_own_units() {
    // One unknown is seen twice. Its variance is 1/(1 + 1ᵀR⁻¹1) = 3/4.
    let copies = |x: &[f64], y: &mut [f64]| y.fill(x[0]);
    let errors = Dense::new(Matrix::from_columns(&[[4.0, 2.0], [2.0, 4.0]]).unwrap().view());
    let observed = Gaussian::new(vec![3.0, 5.0], errors.unwrap()).unwrap();
    let problem = Problem::new(FnOperator::new(1, 2, copies), observed).unwrap();
    let problem = problem.with_prior(white(1)).unwrap();

    let all = FnOperator::new(1, 3, copies);
    let found = EnVar::default().solve_predicting(&problem, &all, &mut unwatched).unwrap();
    assert!(largest_gap(&found.values, &[1.0; 3]) < 1e-6);
    assert!(found.sds.iter().all(|sd| (sd.unwrap() - 0.75_f64.sqrt()).abs() < 1e-6));
}

#[test]
fn an_output_that_the_data_do_not_determine_has_no_sd() {
    let copy = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&x[..y.len()]);
    let observed = Gaussian::isotropic(vec![3.0], 0.5).unwrap();
    let problem = Problem::new(FnOperator::new(2, 1, copy), observed).unwrap();
    let problem = problem.with_start(vec![1.0, 7.0]).unwrap();

    let both = FnOperator::new(2, 2, copy);
    let found = EnVar::default().solve_predicting(&problem, &both, &mut unwatched).unwrap();
    assert!(largest_gap(&found.values, &[3.0, 7.0]) < 1e-6);
    assert!((found.sds[0].unwrap() - 0.5).abs() < 1e-6 && found.sds[1].is_none());
}
