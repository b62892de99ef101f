//! ES-MDA with few members, its own prior members and a limit of runs, against closed forms.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering};
use varda_core::{
    FnOperator, Gaussian, Iteration, Matrix, Operator, Position, Problem, Real, Seed, Stop,
};
use varda_ensemble::{EsMda, Localization, Smoothed};
use varda_linalg::Geometry;

const UNKNOWNS: usize = 200;

fn unwatched<T>(_: &Iteration, _: &[T]) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

fn smooth<T: Real>(method: EsMda, problem: &Problem<T, impl Operator<T>>) -> Smoothed<T> {
    method.smooth(problem, None, &mut unwatched).unwrap()
}

/// The first `seen` unknowns are read with an sd of 0.1, and each has the prior 0 ± 1. The
/// posterior is y/1.01 ± 0.0995 for those, and the prior for the rest.
fn partly_seen<T: Real>(seen: usize) -> Problem<T, Matrix<T>> {
    let operator = Matrix::from_fn(seen, UNKNOWNS, |row, col| T::of(f64::from(row == col)));
    let values = Seed::new(7).stream().normals(seen);
    let prior = Gaussian::isotropic(vec![T::zero(); UNKNOWNS], T::one()).unwrap();
    let observations = Gaussian::isotropic(values, T::of(0.1)).unwrap();
    Problem::new(operator, observations).unwrap().with_prior(prior).unwrap()
}

fn rms<T: Real>(values: &[T]) -> f64 {
    (values.iter().map(|value| value.as_f64().powi(2)).sum::<f64>() / values.len() as f64).sqrt()
}

fn localisation_prevents_collapse<T: Real>() {
    let problem = partly_seen::<T>(60);
    let places = Position::along_line;
    let by_distance = Localization::by_distance(Geometry::Plane, places(UNKNOWNS), places(60), 1.0);

    for localization in [Localization::default(), by_distance.unwrap()] {
        let found = smooth(EsMda::new(50).with_localization_if_needed(localization), &problem);
        let mean = found.estimate().mean();
        let sd = found.members().spread();
        let exact = problem.observations().mean().iter().map(|&y| y / T::of(1.01));
        let misses: Vec<T> = exact.zip(mean).map(|(exact, &mean)| mean - exact).collect();

        assert!(found.is_localized() && !found.has_collapsed());
        assert!(rms(&misses) < 0.1 && rms(&mean[60..]) < 0.25);
        assert!((rms(&sd[..60]) / 0.0995 - 1.0).abs() < 0.25, "{}", rms(&sd[..60]));
        assert!((rms(&sd[60..]) - 1.0).abs() < 0.05);
    }
}

#[test]
fn too_few_members_are_localised_and_then_give_the_exact_posterior() {
    localisation_prevents_collapse::<f32>();
    localisation_prevents_collapse::<f64>();
}

#[test]
fn the_kept_spread_is_that_of_the_unknowns_that_nothing_sees() {
    for (seen, has_collapsed) in [(5, false), (35, true), (60, true)] {
        let found = smooth(EsMda::new(50), &partly_seen::<f64>(seen));
        let kept = rms(&found.members().spread()[seen..]);
        assert!((found.kept_spread() / kept - 1.0).abs() < 0.15, "{seen}");
        assert_eq!(found.has_collapsed(), has_collapsed);
    }
}

#[test]
fn members_that_suffice_are_not_localised() {
    for (members, seen) in [(50, 5), (UNKNOWNS + 1, 60)] {
        let problem = partly_seen::<f64>(seen);
        let open = EsMda::new(members).with_localization_if_needed(Localization::default());
        let found = smooth(open, &problem);
        assert!(!found.is_localized());
        assert_eq!(found.estimate(), smooth(EsMda::new(members), &problem).estimate());
    }
}

#[test]
fn a_threshold_of_zero_gives_the_global_update_with_few_or_many_observations() {
    for seen in [10, 60] {
        let problem = partly_seen::<f64>(seen);
        let all = Localization::by_correlation(0.0).unwrap();
        let local = smooth(EsMda::new(30).with_localization(all), &problem);
        let global = smooth(EsMda::new(30), &problem);
        let pairs = local.members().as_slice().iter().zip(global.members().as_slice());
        assert!(pairs.into_iter().all(|(local, global)| (local - global).abs() < 1e-7));
    }
}

/// The readings are x₁ and x₁ + 0.6·x₂. The global gain for x₂ takes their difference, but x₂ is
/// correlated with the second alone. Dropping half of that gain would give x₂ an sd of 1/0.6.
#[test]
fn localising_by_correlation_never_widens_an_unknown() {
    let operator = Matrix::from_columns(&[[1.0, 1.0], [0.0, 0.6]]).unwrap();
    let problem = Problem::new(operator, Gaussian::isotropic(vec![0.0; 2], 0.01).unwrap())
        .and_then(|problem| problem.with_prior(Gaussian::isotropic(vec![0.0; 2], 1.0)?))
        .unwrap();
    let method = EsMda::new(2000).with_steps(1).with_localization(Localization::default());

    // Given x₁ + 0.6·x₂ alone, x₂ has the variance 1/1.36.
    let sd = smooth(method, &problem).members().spread();
    assert!((sd[1] - 1.36_f64.sqrt().recip()).abs() < 0.04, "{sd:?}");
}

#[test]
fn own_members_are_the_prior_and_the_outputs_are_those_of_the_final_members() {
    let double = Matrix::from_columns(&[[2.0]]).unwrap();
    let problem = Problem::new(double, Gaussian::isotropic(vec![10.0], 2.0).unwrap()).unwrap();
    let members = Gaussian::isotropic(vec![3.0_f64], 1.0).unwrap().sample(2000, 1);
    let method = EsMda::default().with_final_runs(true);
    let found = method.smooth(&problem, Some(members.view()), &mut unwatched).unwrap();

    // 3 ± 1 meets 5 ± 1.
    assert!((found.estimate().mean()[0] - 4.0).abs() < 0.06);
    assert!((found.members().spread()[0] - 0.5_f64.sqrt()).abs() < 0.04);
    let doubled: Vec<f64> = found.members().as_slice().iter().map(|x| 2.0 * x).collect();
    assert_eq!(found.outputs().unwrap().as_slice(), doubled);

    let refusal = |members: Matrix<f64>| {
        method.smooth(&problem, Some(members.view()), &mut unwatched).unwrap_err().to_string()
    };
    assert!(refusal(Matrix::identity(2)).contains("each prior member"));
    assert!(refusal(Matrix::zeros(1, 5)).contains("all members are equal"));
    assert!(refusal(Matrix::from_fn(1, 5, |_, _| f64::NAN)).contains("prior members"));
}

#[test]
fn a_limit_of_runs_is_never_passed_and_the_data_still_count_in_full() {
    let runs = AtomicUsize::new(0);
    let counted = FnOperator::new(1, 1, |x: &[f64], y: &mut [f64]| {
        runs.fetch_add(1, Ordering::Relaxed);
        y[0] = x[0];
    });
    let problem = Problem::new(counted, Gaussian::isotropic(vec![2.0], 1.0).unwrap())
        .and_then(|problem| problem.with_prior(Gaussian::isotropic(vec![0.0], 1.0)?))
        .unwrap();
    let method = EsMda::new(1000).with_final_runs(true);

    for (most, stop) in [(2002, Stop::RunLimit), (5004, Stop::RunLimit), (5005, Stop::Finished)] {
        let found = smooth(method.clone().with_max_runs(most), &problem);
        let estimate = found.estimate();
        assert_eq!(estimate.runs(), runs.swap(0, Ordering::Relaxed));
        assert!(estimate.runs() <= most && estimate.stop() == stop);
        assert!((estimate.mean()[0] - 1.0).abs() < 0.1);
    }

    let refusal = method.with_max_runs(2001).smooth(&problem, None, &mut unwatched).unwrap_err();
    assert!(refusal.cause().contains("takes 2002 runs") && runs.load(Ordering::Relaxed) == 0);
}
