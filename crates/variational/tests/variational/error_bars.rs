//! 4D-Var's error bars at every size, against the Kalman analysis and closed forms.

use crate::{config, correlated, twin};
use proptest::prelude::*;
use varda_core::internal::vector::scale;
use varda_core::*;
use varda_optim::{Descent, LocalSearch};
use varda_variational::{FourDVar, Kalman};

fn sds<T: Real>(estimate: &Estimate<T>) -> Vec<f64> {
    estimate.sd().into_iter().map(|sd| sd.unwrap().as_f64()).collect()
}

/// The least and the greatest of the found sds over the right ones.
fn ratios(found: &[f64], right: &[f64]) -> (f64, f64) {
    assert_eq!(found.len(), right.len());
    let ratios = || found.iter().zip(right).map(|(found, right)| found / right);
    assert!(ratios().all(f64::is_finite));
    (ratios().fold(f64::INFINITY, f64::min), ratios().fold(0.0, f64::max))
}

fn assert_agree<T: Real>(found: &[f64], right: &[f64]) {
    let (least, greatest) = ratios(found, right);
    let tolerance = 30.0 * T::epsilon().as_f64().sqrt();
    assert!(least > 1.0 - tolerance && greatest < 1.0 + tolerance, "{least} to {greatest}");
}

/// A linear problem with correlated errors, and the sds of its Kalman analysis. Each observation
/// has `decay` times the signal of the one before.
fn linear<T: Real>(shape: Shape, decay: f64, seed: u64) -> (Problem<T, Matrix<T>>, Vec<f64>) {
    let mut columns = Seed::new(seed).normal_matrix::<T>(shape.inputs, shape.outputs);
    for (row, column) in columns.columns_mut().enumerate() {
        scale(column, T::of(0.3 * decay.powi(row as i32)));
    }
    let operator = columns.view().transposed();

    let mut stream = Seed::new(seed).split(1).stream();
    let prior = correlated(stream.normals(shape.inputs), 1.0);
    let observations = correlated(stream.normals(shape.outputs), 0.7);
    let mut kalman = Kalman::new(&prior);
    kalman.analyze(&operator, &observations).unwrap();

    let right = kalman.state().sd().into_iter().map(T::as_f64).collect();
    (Problem::new(operator, observations).unwrap().with_prior(prior).unwrap(), right)
}

fn check_every_form<T: Real>(seed: u64) {
    let descent = FourDVar::new(Descent::default());

    // In state space; then in observation space, since the unknowns are too many.
    let (problem, right) = linear::<T>(Shape::new(50, 40), 1.0, seed);
    for solver in
        [descent, descent.with_control_transform(false), descent.with_error_directions(40)]
    {
        assert_agree::<T>(&sds(&solver.solve(&problem).unwrap()), &right);
    }

    // Too few directions err on the wide side, and more of them less so.
    let mut widest = f64::INFINITY;
    for directions in [5, 20, 35] {
        let found = descent.with_error_directions(directions).solve(&problem).unwrap();
        assert_eq!(found.uncertainty().unwrap().explored_directions(), Some(directions));
        let (least, greatest) = ratios(&sds(&found), &right);
        assert!(least > 0.999 && greatest < widest, "{directions}: {least} to {greatest}");
        widest = greatest;
    }

    // Where the data see few directions, it finds those and stops.
    let (problem, right) = linear::<T>(Shape::new(90, 100), 0.7, seed);
    let found = descent.with_error_directions(64).solve(&problem).unwrap();
    let (least, greatest) = ratios(&sds(&found), &right);
    assert!(least > 0.999 && greatest < 1.002, "{least} to {greatest}");
    assert!(found.uncertainty().unwrap().explored_directions().unwrap() < 64);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, ..config() })]

    #[test]
    fn every_form_agrees_with_the_kalman_analysis_or_is_wider(seed: u64) {
        check_every_form::<f32>(seed);
        check_every_form::<f64>(seed);
    }
}

/// Unknowns with a prior sd of 2, of which the first `seen` are observed with an sd of `noise`.
fn direct<T: Real>(size: usize, seen: usize, noise: f64) -> Problem<T, SparseMatrix<T>> {
    let operator = SparseMatrix::from_rows(size, (0..seen).map(|k| [(k, T::one())])).unwrap();
    let observations = Gaussian::isotropic(vec![T::one(); seen], T::of(noise)).unwrap();
    let prior = Gaussian::isotropic(vec![T::zero(); size], T::of(2.0)).unwrap();
    Problem::new(operator, observations).unwrap().with_prior(prior).unwrap()
}

fn direct_sds(size: usize, seen: usize, noise: f64) -> Vec<f64> {
    let narrowed = (0.25 + noise.powi(-2)).powf(-0.5);
    (0..size).map(|k| if k < seen { narrowed } else { 2.0 }).collect()
}

#[test]
fn there_is_no_cliff_in_the_size() {
    for (size, seen) in [(1001, 1001), (1001, 30), (50_000, 30)] {
        let found = FourDVar::default().solve(&direct::<f32>(size, seen, 0.5)).unwrap();
        assert_agree::<f32>(&sds(&found), &direct_sds(size, seen, 0.5));
    }
}

#[test]
fn precise_data_do_not_drown_the_prior() {
    let solver = FourDVar::new(Descent::default());
    let found = solver.solve(&direct::<f32>(8, 3, 1e-5)).unwrap();
    assert_agree::<f32>(&sds(&found), &direct_sds(8, 3, 1e-5));
}

#[test]
fn directions_that_the_data_see_alike_are_all_found() {
    // All 60 eigenvalues are equal, so each Krylov space closes after one block.
    let mut rows: Vec<Vec<(usize, f64)>> = (0..60).map(|k| vec![(k, 1.0)]).collect();
    rows.resize(200, Vec::new());
    let operator = SparseMatrix::from_rows(200, rows).unwrap();
    let observations = Gaussian::isotropic(vec![1.0; 200], 0.5).unwrap();
    let problem = direct::<f64>(200, 1, 1.0).with_data(operator, observations).unwrap();

    let found =
        FourDVar::new(Descent::default()).with_error_directions(80).solve(&problem).unwrap();
    assert_agree::<f64>(&sds(&found), &direct_sds(200, 60, 0.5));
}

#[test]
fn every_minimiser_gets_those_of_levenberg_marquardt() {
    let problem = twin::<f64>(12, 1);
    let dense = FourDVar::default().solve(&problem).unwrap();
    let right = sds(&dense);

    let found = FourDVar::incremental(50).solve(&problem).unwrap();
    assert_agree::<f32>(&sds(&found), &right);
    let found = FourDVar::new(LocalSearch::default()).solve(&problem).unwrap();
    assert_agree::<f32>(&sds(&found), &right);
}

#[test]
fn without_a_prior_what_the_data_leave_open_has_no_sd() {
    // Only x₀ and x₁ + x₂ are seen.
    let operator = Matrix::from_vec(vec![2.0f64, 0.0, 0.0, 1.0, 0.0, 1.0], 2, 3).unwrap();
    let problem =
        Problem::new(operator, Gaussian::isotropic(vec![6.0, 1.0], 1.0).unwrap()).unwrap();
    let problem = problem.with_start(vec![5.0; 3]).unwrap();

    let found = FourDVar::new(Descent::default()).solve(&problem).unwrap();
    assert!(matches!(found.sd()[..], [Some(sd), None, None] if (sd - 0.5).abs() < 1e-9));
}

#[test]
fn the_switch_saves_their_runs_and_changes_nothing_else() {
    let problem = twin::<f64>(12, 1);
    let solver = FourDVar::new(Descent::default());
    let with = solver.solve(&problem).unwrap();
    let without = solver.with_error_bars(false).solve(&problem).unwrap();

    assert!(without.uncertainty().is_none());
    assert_eq!(with.mean(), without.mean());
    assert_eq!(with.runs(), without.runs() + 1 + 12);

    let refusal = solver.with_error_directions(0).solve(&problem).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Input);
}
