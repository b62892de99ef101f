//! The default with fewer members than unknowns, against the Kalman analysis and Gauss-Newton.

use super::darcy::Darcy;
use super::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{Bounds, FnOperator, Solver, Stop};
use varda_ensemble::EnVar;
use varda_linalg::BlockDiagonal;
use varda_optim::Stopping;

fn within(runs: usize) -> Stopping {
    Stopping::default().with_max_runs(runs)
}

#[test]
fn a_field_from_its_heads_has_the_error_bars_of_gauss_newton() {
    let model = Darcy::at_wells(20);
    for seed in 1..=3 {
        let problem = model.problem(seed);
        let solve = |method: EnVar| {
            method.solve_predicting(&problem, &model.extended(), &mut unwatched).unwrap()
        };
        let exact = solve(EnVar::new(400).with_stopping(Stopping::after(8)));
        let found = solve(EnVar::new(30).with_seed(seed).with_stopping(within(170)));
        let exact_sd = sds(&exact.estimate);

        assert!(found.estimate.runs() <= 170);
        assert!(distance(found.estimate.mean(), exact.estimate.mean(), &exact_sd) < 0.3);
        assert!((mean(&ratios(&sds(&found.estimate), &exact_sd)) - 1.0).abs() < 0.1);

        // Two probes stand for the unexplored directions, so a single sd is noisy.
        let exact_sd: Vec<f64> = exact.sds.into_iter().flatten().collect();
        let predicted = ratios(&found.sds.into_iter().flatten().collect::<Vec<_>>(), &exact_sd);
        assert!(distance(&found.values, &exact.values, &exact_sd) < 0.3);
        assert!((mean(&predicted[16..]) - 1.0).abs() < 0.25, "{predicted:?}");
        assert!(predicted.iter().all(|ratio| (0.6..2.0).contains(ratio)), "{predicted:?}");
    }
}

#[test]
#[ignore = "Gauss-Newton takes 11,000 runs a seed"]
fn a_field_of_1600_cells_takes_250_runs() {
    let model = Darcy::at_wells(40);
    for seed in 1..=3 {
        let problem = model.problem(seed);
        let truth = problem.prior().unwrap().sample(1, seed).into_vec();
        let solve = |method: EnVar| {
            method.solve_predicting(&problem, &model.extended(), &mut unwatched).unwrap()
        };
        let exact = solve(EnVar::new(1600).with_stopping(Stopping::after(6)));
        let found = solve(EnVar::new(50).with_seed(seed).with_stopping(within(250)));

        let error = rms_gap(found.estimate.mean(), &truth) / rms_gap(exact.estimate.mean(), &truth);
        let sd = mean(&ratios(&sds(&found.estimate), &sds(&exact.estimate)));
        let forecast_sds =
            |sds: &[Option<f64>]| sds[64..].iter().flatten().copied().collect::<Vec<_>>();
        let forecast_sd = mean(&ratios(&forecast_sds(&found.sds), &forecast_sds(&exact.sds)));
        let excess = found.estimate.cost() - exact.estimate.cost();
        println!(
            "error {error:.3}, sd {sd:.3}, predictions' sd {forecast_sd:.3}, cost {excess:+.1}"
        );
        assert!(error < 1.1 && (0.9..1.15).contains(&sd) && (0.7..1.4).contains(&forecast_sd));
    }
}

#[test]
fn bounds_on_a_smooth_field_do_not_slow_the_fit() {
    let model = Darcy::at_wells(20);
    let bounds = Bounds::new(vec![-0.7; 400], vec![0.7; 400]).unwrap();
    let problem = model.problem(2).with_bounds(bounds).unwrap();
    let thorough = EnVar::new(400).with_stopping(Stopping::after(30)).solve(&problem).unwrap();
    let found = EnVar::new(30).with_stopping(within(300)).solve(&problem).unwrap();

    assert!(found.mean().iter().any(|x| x.abs() > 0.699));
    assert!(found.cost() < 1.05 * thorough.cost() + 2.0, "{} {}", found.cost(), thorough.cost());
}

#[test]
fn it_stops_by_itself_near_the_minimum_and_takes_no_runs_for_error_bars() {
    let problem = linear(12, correlated(Correlation::Matern32, 40.0, 600), 1);
    let exact = Kalman::of(&problem);
    let found = EnVar::new(12).solve(&problem).unwrap();

    assert_eq!(found.stop(), Stop::Levelled);
    assert_eq!(found.runs(), found.history().last().unwrap().runs);
    assert!(found.runs() < 600);
    assert!(distance(found.mean(), &exact.mean, &exact.sd()) < 0.1);
    assert!(ratios(&sds(&found), &exact.sd()).iter().all(|ratio| (ratio - 1.0).abs() < 0.1));
}

#[test]
fn error_bars_do_not_collapse_and_slow_progress_is_not_convergence() {
    // The data fix every unknown, but 100 runs can explore only a twentieth of them.
    let size = 2000;
    let truth = white::<f64>(size).sample(1, 5).into_vec();
    let problem = twin(Identity::new(size), &truth, 0.1, 1).with_prior(white(size)).unwrap();
    let found = EnVar::new(20).with_stopping(within(100)).solve(&problem).unwrap();
    assert_eq!(found.stop(), Stop::RunLimit);
    assert!((distance(found.mean(), &truth, &sds(&found)) - 1.0).abs() < 0.1);

    // Each iteration gains a thousandth of what is left.
    let slow = EnVar::new(3).with_stopping(within(1000)).solve(&problem).unwrap();
    assert_eq!(slow.stop(), Stop::RunLimit);
}

#[test]
fn one_member_fewer_than_unknowns_is_no_cliff() {
    let problem = linear(3000, white(40), 2);
    let few = EnVar::new(39).solve(&problem).unwrap();
    let enough = EnVar::new(40).solve(&problem).unwrap();

    assert_eq!(few.stop(), Stop::Converged);
    assert_eq!(few.runs(), few.history().last().unwrap().runs);
    assert!(distance(few.mean(), enough.mean(), &sds(&enough)) < 1e-3);
    assert!(largest_gap(&ratios(&sds(&few), &sds(&enough)), &[1.0; 40]) < 1e-4);
}

#[test]
fn an_independent_unknown_beside_a_smooth_field_is_explored() {
    let field = correlated(Correlation::Matern32, 40.0, 500);
    let prior = BlockDiagonal::join(vec![field, white(2)]).unwrap();
    let mut operator = Seed::new(3).normal_matrix(30, 502);
    vector::scale(&mut operator.as_mut_slice()[..30 * 500], 0.02);
    let truth = prior.sample(1, 4).into_vec();
    let problem = twin(operator, &truth, 0.5, 3).with_prior(prior).unwrap();

    let exact = Kalman::of(&problem);
    let found = EnVar::new(20).with_stopping(within(120)).solve(&problem).unwrap();
    assert!(distance(&found.mean()[500..], &exact.mean[500..], &exact.sd()[500..]) < 0.2);
    assert!(largest_gap(&ratios(&sds(&found), &exact.sd())[500..], &[1.0; 2]) < 0.05);
}

#[test]
fn unknowns_with_no_prior_get_their_values_and_error_bars() {
    let problem = linear(90, white(60), 4);
    let some: Vec<_> = (0..60).map(|k| (k % 20 != 0).then_some(0.5)).collect();
    for sd in [some, vec![None; 60]] {
        let problem = problem.clone().with_partial_prior(vec![0.3; 60], &sd).unwrap();
        let exact = EnVar::default().solve(&problem).unwrap();
        let found = EnVar::new(16).solve(&problem).unwrap();

        assert!(found.converged());
        assert!(distance(found.mean(), exact.mean(), &sds(&exact)) < 0.01);
        assert!(largest_gap(&ratios(&sds(&found), &sds(&exact)), &[1.0; 60]) < 0.01);
    }
}

#[test]
fn an_unknown_with_no_prior_and_no_effect_has_no_sd() {
    let mut operator: Matrix<f64> = Seed::new(5).normal_matrix(30, 12);
    operator.column_mut(7).fill(0.0);
    let problem = twin(operator, &[2.0; 12], 1.0, 5).with_start(vec![1.0; 12]).unwrap();
    let sd = EnVar::new(6).solve(&problem).unwrap().sd();
    assert!((0..12).all(|unknown| sd[unknown].is_none() == (unknown == 7)));
}

#[test]
fn an_sd_of_zero_holds_an_unknown_fixed() {
    let sd = (0..50).map(|k| if k % 7 == 0 { 0.0 } else { 2.0 }).collect();
    let problem = linear(20, Gaussian::diagonal(vec![0.0; 50], sd).unwrap(), 6);
    let exact = Kalman::of(&problem);
    let found = EnVar::new(15).solve(&problem).unwrap();

    assert!(largest_gap(found.mean(), &exact.mean) < 1e-4);
    assert!(largest_gap(&sds(&found), &exact.sd()) < 1e-4);
}

#[test]
fn bounds_are_kept_and_the_bounded_minimum_is_found() {
    for prior in [white(60), correlated(Correlation::Exponential, 8.0, 60)] {
        let free = linear(40, prior, 7);
        let guarded = FnOperator::new(60, 40, |x: &[f64], y: &mut [f64]| {
            assert!(x.iter().all(|x| (0.0..=1.0).contains(x)));
            free.operator().apply(x, y).unwrap();
        });
        // The start lies on the lower bound of every unknown.
        let bounds = Bounds::new(vec![0.0; 60], vec![1.0; 60]).unwrap();
        let problem = free.with_data(guarded, free.observations().clone()).unwrap();
        let problem = problem.with_bounds(bounds).unwrap();

        let exact = EnVar::default().solve(&problem).unwrap();
        let found = EnVar::new(20).solve(&problem).unwrap();
        assert!(exact.mean().iter().filter(|&&x| x == 0.0).count() > 5);
        let excess = found.cost() - exact.cost();
        assert!(found.converged() && excess < 0.01, "{:?} {excess} {}", found.stop(), exact.cost());
    }
}

#[test]
fn data_that_equal_the_prior_are_a_minimum() {
    let operator: Matrix<f64> = Seed::new(8).normal_matrix(6, 25);
    let mut observed = vec![0.0; 6];
    operator.apply(&[1.0; 25], &mut observed).unwrap();
    let problem = Problem::new(operator, Gaussian::isotropic(observed, 1.0).unwrap()).unwrap();
    let problem = problem.with_prior(Gaussian::isotropic(vec![1.0; 25], 0.2).unwrap()).unwrap();

    let found = EnVar::new(5).solve(&problem).unwrap();
    assert_eq!(found.stop(), Stop::Converged);
    assert!(largest_gap(found.mean(), &[1.0; 25]) < 1e-9 && found.runs() < 100);
}

#[test]
fn a_wall_of_failed_runs_is_no_minimum() {
    let walled = FnOperator::new(30, 30, |x: &[f64], y: &mut [f64]| {
        y.copy_from_slice(x);
        if x[0] > 1.0 {
            y[0] = f64::NAN;
        }
    });
    let problem = Problem::new(walled, Gaussian::isotropic(vec![3.0; 30], 0.1).unwrap()).unwrap();
    let found = EnVar::new(10).solve(&problem.with_prior(white(30)).unwrap()).unwrap();
    assert!(!found.converged() && found.failed_runs() > 0, "{:?}", found.stop());
}

fn never_rises<T: Real>(seed: u64) {
    let (plain, _) = lorenz::<T>(30, 40, seed);
    let smooth = plain.clone().with_prior(correlated(Correlation::Exponential, 2.0, 30)).unwrap();
    let bounds = Bounds::new(vec![T::of(-1.0); 30], vec![T::of(6.0); 30]).unwrap();
    let bounded = smooth.clone().with_bounds(bounds).unwrap();

    let method = EnVar::new(2 + seed as usize * 2).with_seed(seed);
    for problem in [plain, smooth, bounded] {
        let found = method.with_stopping(Stopping::after(25)).solve(&problem).unwrap();
        assert_monotone(&found, &problem);
    }
}

#[test]
fn the_cost_never_rises() {
    for seed in 0..8 {
        never_rises::<f32>(seed);
        never_rises::<f64>(seed);
    }
}
