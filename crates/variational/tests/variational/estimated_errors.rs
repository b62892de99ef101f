//! 4D-Var with observation sds that are estimated from the fit.

use crate::correlated;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::*;
use varda_variational::FourDVar;

/// A straight line through the observations, with no prior.
fn line<T: Real>(observations: Gaussian<T>) -> Problem<T, Matrix<T>> {
    let power = |row: usize, col: usize| T::of((row as f64).powi(col as i32));
    let design = Matrix::from_fn(observations.size(), 2, power);
    Problem::new(design, observations).unwrap().with_start(vec![T::one(); 2]).unwrap()
}

fn check_textbook_slope<T: Real>() {
    let stated = Gaussian::isotropic(cast(&[1.0, 3.0, 2.0, 6.0]), T::of(7.0)).unwrap();
    let estimate = ErrorEstimation::new(FourDVar::default()).solve(&line(stated)).unwrap();
    let is_near = |found: T, expected: f64| (found - T::of(expected)).abs() < T::epsilon().sqrt();

    // The squared residuals add up to 4.2 on 2 degrees of freedom, and those of x to 5.
    assert!(is_near(estimate.mean()[1], 1.4));
    assert!(is_near(estimate.sd()[1].unwrap(), (2.1f64 / 5.0).sqrt()));
    assert!(is_near(estimate.error_factors()[0], 2.1f64.sqrt() / 7.0));

    // The cost is half the degrees of freedom, in the history too.
    assert!(is_near(estimate.cost(), 1.0));
    assert!(is_near(T::of(estimate.history().last().unwrap().cost), 1.0));
}

#[test]
fn an_estimated_sd_gives_the_textbook_error_of_a_slope() {
    check_textbook_slope::<f64>();
    check_textbook_slope::<f32>();
}

/// 3,000 rows that take the three values in turn.
fn in_turn<V: Copy>(values: [V; 3]) -> Vec<V> {
    (0..3000).map(|row| values[row % 3]).collect()
}

#[test]
fn each_group_gets_the_sd_of_its_own_noise_and_stated_sds_stay() {
    let noise = in_turn([0.1, 3.0, 1.0]);
    let draws = Seed::new(1).stream().normals::<f64>(3000);
    let values: Vec<f64> = (0..3000).map(|k| 2.0 + k as f64 + noise[k] * draws[k]).collect();

    let groups = in_turn([Some(0), Some(1), None]);
    let solver = ErrorEstimation::new(FourDVar::default()).with_groups(groups);
    let estimate = solver.solve(&line(Gaussian::isotropic(values.clone(), 1.0).unwrap())).unwrap();
    let [fine, coarse] = estimate.error_factors().try_into().unwrap();
    assert!(estimate.converged());
    assert!(largest_gap(&[fine / 0.1, coarse / 3.0], &[1.0, 1.0]) < 0.07);

    // Stating those sds gives the same fit.
    let weighted = Gaussian::diagonal(values, in_turn([fine, coarse, 1.0])).unwrap();
    let stated = FourDVar::default().solve(&line(weighted)).unwrap();
    assert!((stated.cost() / estimate.cost() - 1.0).abs() < 1e-9);

    let refusal = solver.solve(&line(correlated(vec![1.0, 2.0, 4.0], 1.0))).unwrap_err();
    assert!(refusal.cause().contains("groups"));
}

#[test]
fn correlated_errors_keep_their_correlation_when_scaled() {
    let with_sd = |sd| line(correlated(vec![1.0f64, 3.0, 2.0, 6.0, 4.0], sd));
    let scaled = ErrorEstimation::new(FourDVar::default()).solve(&with_sd(1.0)).unwrap();
    let stated = FourDVar::default().solve(&with_sd(scaled.error_factors()[0])).unwrap();

    let summary = |found: &Estimate<f64>| [found.mean()[1], found.sd()[1].unwrap(), found.cost()];
    assert!(largest_gap(&summary(&scaled), &summary(&stated)) < 1e-9);
}
