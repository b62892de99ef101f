//! Local EnVar, against Gauss-Newton and the Kalman analysis.

use super::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{Bounds, Solver, Stop};
use varda_ensemble::{EnVar, ErrorBars, LocalEnVar, Update};
use varda_optim::{Descent, Stopping};
use varda_variational::FourDVar;

/// For a ring whose variables are all observed at each of `times`.
fn on_ring(settings: EnVar, size: usize, times: usize, radius: f64) -> LocalEnVar {
    let ring = Position::along_line(size);
    let observations = ring.repeat(times);
    LocalEnVar::new(settings, Geometry::Ring(size as f64), ring, observations, radius).unwrap()
}

fn reaches_the_minimum<T: Real>(exact: &Estimate<f64>, truth: &[f64]) {
    let window = lorenz::<T>(120, 80, 1).0.operator().clone();
    let prior = Gaussian::isotropic(vec![T::zero(); 120], T::of(5.0)).unwrap();
    let problem = twin(window, &cast(truth), 0.5, 1).with_prior(prior).unwrap();
    let settings = EnVar::new(30).with_stopping(Stopping::default().with_max_runs(500));
    let found = on_ring(settings, 120, 80, 20.0).solve(&problem).unwrap();

    assert!(found.cost().as_f64() < 1.005 * exact.cost());
    let ratios = ratios(&sds(&found), &sds(exact));
    assert!((mean(&ratios) - 1.0).abs() < 0.1);
    assert!(ratios.iter().filter(|ratio| (*ratio - 1.0).abs() > 0.25).count() <= 12);
}

#[test]
fn thirty_members_reach_the_minimum_of_a_chaotic_window() {
    let (problem, truth) = lorenz::<f64>(120, 80, 1);
    let exact = EnVar::new(120).solve(&problem.with_start(truth.clone()).unwrap()).unwrap();
    reaches_the_minimum::<f32>(&exact, &truth);
    reaches_the_minimum::<f64>(&exact, &truth);
}

/// Compares 500 runs on Nakano's window with 4D-Var's minimum next to the truth.
fn needs_no_more_runs_at(size: usize) {
    let (problem, truth) = lorenz::<f64>(size, 80, 1);
    let stopping = Stopping::default().with_max_runs(500);
    let settings = EnVar::new(30).with_seed(1).with_stopping(stopping);
    let method = on_ring(settings.with_error_bars(ErrorBars::Skip), size, 80, 20.0);
    let found = method.solve(&problem).unwrap();

    let thorough = Stopping::default().with_max_iterations(200).with_cost_tolerance(1e-7);
    let adjoint = FourDVar::new(Descent::default().with_stopping(thorough));
    let minimum = adjoint.solve(&problem.with_start(truth).unwrap()).unwrap().cost();
    for at in found.history() {
        println!("{size} variables, {} runs: {:.3}%", at.runs, 100.0 * (at.cost / minimum - 1.0));
    }
    assert!(found.cost() < 1.005 * minimum);
}

#[test]
#[ignore = "takes minutes and 3 GB"]
fn the_runs_do_not_grow_with_the_size() {
    for size in [400, 4000, 100_000] {
        needs_no_more_runs_at(size);
    }
}

/// Every fourth cell of the first half of a line is observed.
fn stations(prior: Gaussian<f64>) -> (Problem<f64, Matrix<f64>>, Vec<Position>) {
    let count = prior.size() / 8;
    let operator = Matrix::from_fn(count, prior.size(), |row, cell| f64::from(cell == 4 * row));
    let positions = (0..count).map(|row| Position::new(4.0 * row as f64, 0.0)).collect();
    let truth = prior.sample(1, 7).into_vec();
    (twin(operator, &truth, 0.3, 2).with_prior(prior).unwrap(), positions)
}

#[test]
fn a_correlated_prior_gives_the_kalman_analysis_and_its_predictions() {
    for kind in [Correlation::Exponential, Correlation::Gaussian] {
        let (problem, observed) = stations(correlated(kind, 4.0, 400));
        let exact = Kalman::of(&problem);
        let line = Position::along_line(400);
        let method = LocalEnVar::new(EnVar::new(30), Geometry::Plane, line.clone(), observed, 25.0);

        // The further outputs are the cells themselves.
        let entry = |row: usize, cell| f64::from(cell == if row < 50 { 4 * row } else { row - 50 });
        let extended = Matrix::from_fn(450, 400, entry);
        let found = method.unwrap().solve_predicting(&problem, &extended, &line, &mut unwatched);
        let found = found.unwrap();

        assert_eq!(found.estimate.stop(), Stop::Levelled);
        assert!(distance(found.estimate.mean(), &exact.mean, &exact.sd()) < 0.2);
        let sd = ratios(&sds(&found.estimate), &exact.sd());
        assert!((mean(&sd[..200]) - 1.0).abs() < 0.15);
        assert!(largest_gap(&sd[230..], &[1.0; 170]) < 1e-3);

        let predicted: Vec<f64> = found.sds[50..].iter().map(|sd| sd.unwrap()).collect();
        assert!(largest_gap(&found.values[50..], found.estimate.mean()) < 1e-12);
        assert!((mean(&ratios(&predicted, &exact.sd())) - 1.0).abs() < 0.15);
    }
}

#[test]
fn a_prior_too_large_to_decompose_serves_too() {
    // Each station is alone within the prior's reach, so its analysis is y/(1 + sd²).
    let size = 4100;
    let prior = correlated(Correlation::Exponential, 2.0, size);
    let every = |x: &[f64], y: &mut [f64]| {
        for (station, y) in y.iter_mut().enumerate() {
            *y = x[50 * station];
        }
    };
    let observed = Gaussian::isotropic(vec![2.5; 82], 0.5).unwrap();
    let problem = Problem::new(varda_core::FnOperator::new(size, 82, every), observed).unwrap();
    let stations = (0..82).map(|station| Position::new(50.0 * station as f64, 0.0)).collect();
    let settings = EnVar::new(16).with_stopping(Stopping::after(8));
    let method =
        LocalEnVar::new(settings, Geometry::Plane, Position::along_line(size), stations, 12.0);

    let found = method.unwrap().solve(&problem.with_prior(prior).unwrap()).unwrap();
    assert!(found.cost() < 1.02 * 82.0 * 2.5);
    assert!(found.mean().iter().step_by(50).all(|x| (x - 2.0).abs() < 0.1));
}

#[test]
fn bounds_and_fixed_unknowns_are_kept() {
    // Each unknown is observed alone, so its analysis is its own y/2, moved inside the bounds.
    let observed: Vec<f64> = Seed::new(3).stream().normals(200);
    let sd: Vec<f64> = (0..200).map(|k| f64::from(k % 9 != 0)).collect();
    let exact: Vec<f64> = observed.iter().zip(&sd).map(|(y, sd)| sd * y.max(0.0) / 2.0).collect();
    let problem = Problem::new(Identity::new(200), Gaussian::isotropic(observed, 1.0).unwrap());
    let problem = problem.unwrap().with_prior(Gaussian::diagonal(vec![0.0; 200], sd).unwrap());
    let bounds = Bounds::new(vec![0.0; 200], vec![9.0; 200]).unwrap();

    let problem = problem.unwrap().with_bounds(bounds).unwrap();
    let found = on_ring(EnVar::new(20), 200, 1, 4.0).solve(&problem).unwrap();
    assert!(found.converged() && largest_gap(found.mean(), &exact) < 0.02);
    assert!(found.mean()[9] == 0.0 && found.sd()[9] == Some(0.0));
}

#[test]
fn levels_share_a_solve_unless_they_are_tapered() {
    // Ten members cannot span a column of 60 levels, but they span those within 3 of each other.
    let column: Vec<_> = (0..60).map(|level| Position::default().with_z(level.into())).collect();
    let problem = twin(Identity::new(60), &[2.0; 60], 1.0, 4).with_prior(white(60)).unwrap();
    let exact: Vec<f64> = problem.observations().mean().iter().map(|y| y / 2.0).collect();
    let settings = EnVar::new(10).with_stopping(Stopping::after(4));
    let shared = LocalEnVar::new(settings, Geometry::Plane, column.clone(), column, 1.0).unwrap();
    let tapered = shared.clone().with_vertical_radius(3.0);

    assert!(rms_gap(tapered.solve(&problem).unwrap().mean(), &exact) < 0.01);
    assert!(rms_gap(shared.solve(&problem).unwrap().mean(), &exact) > 0.5);
}

#[test]
fn a_radius_that_is_far_too_short_is_not_called_convergence() {
    // Each observation sees a cell on the far side of the ring from where it is said to lie.
    let far = Matrix::from_fn(100, 100, |row, cell| f64::from(cell == (row + 50) % 100));
    let problem = twin(far, &[3.0; 100], 0.1, 5).with_prior(white(100)).unwrap();
    let settings = EnVar::new(10).with_stopping(Stopping::default().with_max_runs(1000));
    assert!(!on_ring(settings, 100, 1, 3.0).solve(&problem).unwrap().converged());
}

fn never_rises<T: Real>(seed: u64) {
    let (plain, _) = lorenz::<T>(40, 30, seed);
    let smooth = plain.clone().with_prior(correlated(Correlation::Exponential, 2.0, 40)).unwrap();
    let bounds = Bounds::new(vec![T::of(-1.0); 40], vec![T::of(6.0); 40]).unwrap();
    let bounded = smooth.clone().with_bounds(bounds).unwrap();

    let settings = EnVar::new(4 + 2 * seed as usize).with_stopping(Stopping::after(12));
    let method = on_ring(settings.with_seed(seed), 40, 30, 3.0 + seed as f64);
    for problem in [plain, smooth, bounded] {
        assert_monotone(&method.solve(&problem).unwrap(), &problem);
    }
}

#[test]
fn the_cost_never_rises() {
    for seed in 0..8 {
        never_rises::<f32>(seed);
        never_rises::<f64>(seed);
    }
}

#[test]
fn one_seed_gives_the_same_bits_on_any_number_of_threads() {
    let (problem, _) = lorenz::<f64>(700, 10, 1);
    let settings = EnVar::new(20).with_stopping(Stopping::after(4));
    let on_threads = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| [on_ring(settings, 700, 10, 9.0).solve(&problem), settings.solve(&problem)])
    };
    let one = on_threads(1).map(Result::unwrap);
    assert!([2, 3].into_iter().all(|threads| on_threads(threads).map(Result::unwrap) == one));
}

#[test]
fn bad_input_names_its_cause() {
    let (problem, _) = lorenz::<f64>(10, 3, 1);
    let error = on_ring(EnVar::new(5), 10, 2, 3.0).solve(&problem).unwrap_err();
    assert!(error.cause().contains("observations' positions has size 20, not 30"));

    let free = problem.with_partial_prior(vec![1.0; 10], &[None; 10]).unwrap();
    let error = on_ring(EnVar::new(5), 10, 3, 3.0).solve(&free).unwrap_err();
    assert!(error.cause().contains("needs a prior"));

    let fixed = EnVar::new(5).with_update(Update::Transformed);
    let error = LocalEnVar::new(fixed, Geometry::Plane, Vec::new(), Vec::new(), 1.0).unwrap_err();
    assert!(error.cause().contains("its own directions"));
}
