//! A prior with an sd of 0 holds that unknown fixed, whatever the solver.
//!
//! The reference is the same problem with the fixed unknowns taken out by hand, solved by the
//! Kalman filter.

use varda_core::internal::vector::{cast, largest_gap};
use varda_core::*;
use varda_ensemble::{EnKf, EnVar, ErrorBars, EsMda, Letkf, Mlef, Scheme};
use varda_variational::varda_linalg::{BlockDiagonal, Geometry, LowRank};
use varda_variational::varda_optim::Descent;
use varda_variational::{FourDVar, Kalman};

const MEAN: [f64; 5] = [0.7, 1.0, -0.3, 0.5, 2.0];
const SD: [f64; 5] = [0.0, 1.0, 0.0, 2.0, 0.5];
const FIXED: [usize; 2] = [0, 2];
const UNCERTAIN: [usize; 3] = [1, 3, 4];
const OBSERVED: [f64; 6] = [1.0, -2.0, 0.5, 3.0, 0.0, 1.5];

fn design<T: Real>() -> Matrix<T> {
    Seed::new(1).normal_matrix(6, 5)
}

fn prior<T: Real>() -> Gaussian<T> {
    Gaussian::diagonal(cast(&MEAN), cast(&SD)).unwrap()
}

fn data<T: Real>() -> Problem<T, Matrix<T>> {
    Problem::new(design(), Gaussian::isotropic(cast(&OBSERVED), T::of(0.5)).unwrap()).unwrap()
}

/// The mean and the sd of each unknown.
struct Answer {
    mean: [f64; 5],
    sd: [f64; 5],
}

/// The posterior if the uncertain unknowns have the prior sds `sd`.
fn by_elimination(sd: [f64; 3]) -> Answer {
    let design = design::<f64>();
    let mut left_over = OBSERVED.to_vec();
    for index in FIXED {
        internal::vector::add_scaled(&mut left_over, -MEAN[index], design.column(index));
    }
    let reduced = Matrix::from_columns(&UNCERTAIN.map(|index| design.column(index))).unwrap();

    let mean = UNCERTAIN.map(|index| MEAN[index]).to_vec();
    let mut kalman = Kalman::new(&Gaussian::diagonal(mean, sd.to_vec()).unwrap());
    kalman.analyze(&reduced, &Gaussian::isotropic(left_over, 0.5).unwrap()).unwrap();

    let mut answer = Answer { mean: MEAN, sd: [0.0; 5] };
    for (place, index) in UNCERTAIN.into_iter().enumerate() {
        answer.mean[index] = kalman.state().mean()[place];
        answer.sd[index] = kalman.state().sd()[place];
    }
    answer
}

fn exact() -> Answer {
    by_elimination(UNCERTAIN.map(|index| SD[index]))
}

/// The fixed unknowns are exact, and the others within `tolerance`.
#[track_caller]
fn assert_matches<T: Real>(name: &str, mean: &[T], sd: &[T], answer: &Answer, tolerance: f64) {
    for index in FIXED {
        assert_eq!([mean[index], sd[index]], [T::of(MEAN[index]), T::zero()], "{name}");
    }
    assert!(largest_gap(&cast(mean), &answer.mean) < tolerance, "{name}: {mean:?}");
    assert!(largest_gap(&cast(sd), &answer.sd) < tolerance, "{name}: {sd:?}");
}

fn sds<T: Real>(estimate: &Estimate<T>) -> Vec<T> {
    estimate.sd().into_iter().map(|sd| sd.expect("every unknown has an sd")).collect()
}

fn solvers_hold_it<T: Real>() {
    // The start is ignored where the unknown is fixed, and one fixed unknown lies on its bound.
    let plain = data::<T>().with_prior(prior()).unwrap();
    let bounds = Bounds::new(cast(&[0.7, -9.0, -9.0, -9.0, -9.0]), cast(&[9.0; 5])).unwrap();
    let bounded = plain.clone().with_bounds(bounds).unwrap().with_start(cast(&[1.0; 5])).unwrap();

    let solvers: [(_, &dyn Solver<T, Matrix<T>>, _); 5] = [
        ("4D-Var", &FourDVar::default(), 1e-3),
        ("4D-Var on the unknowns", &FourDVar::default().with_control_transform(false), 1e-3),
        ("EnVar", &EnVar::default().with_error_bars(ErrorBars::Hessian), 3e-3),
        ("MLEF", &Mlef::default(), 3e-3),
        ("ES-MDA", &EsMda::new(500), 0.06),
    ];
    for (name, solver, tolerance) in solvers {
        for problem in [&plain, &bounded] {
            let estimate = solver.solve(problem).unwrap();
            assert_matches(name, estimate.mean(), &sds(&estimate), &exact(), tolerance);
        }
    }

    let one_shot = EnVar::one_shot(200).solve(&plain).unwrap();
    assert_matches("one shot", one_shot.mean(), &sds(&one_shot), &exact(), 0.06);

    for solver in
        [&FourDVar::incremental(10) as &dyn Solver<T, _>, &FourDVar::new(Descent::default())]
    {
        let estimate = solver.solve(&plain).unwrap();
        assert!(largest_gap(&cast(estimate.mean()), &exact().mean) < 3e-3);
    }

    let mut kalman = Kalman::new(&prior::<T>());
    kalman.analyze(&design(), plain.observations()).unwrap();
    assert_matches("Kalman", kalman.state().mean(), &kalman.state().sd(), &exact(), 1e-3);
}

#[test]
fn every_solver_leaves_a_fixed_unknown_at_its_mean_with_an_sd_of_zero() {
    solvers_hold_it::<f32>();
    solvers_hold_it::<f64>();
}

#[test]
fn the_posterior_covariance_has_no_part_in_a_fixed_unknown() {
    let problem = data::<f64>().with_prior(prior()).unwrap();
    let hessian = varda_ensemble::varda_covariance::Hessian::at(&problem, &MEAN).unwrap();
    for posterior in [hessian.exact(), hessian.lanczos(3, 1)] {
        let posterior = posterior.unwrap();
        let mean = posterior.linear_mean(&problem).unwrap();
        assert_matches(posterior.method(), &mean, &posterior.sd(), &exact(), 1e-6);
    }

    // The estimators that sample are not exact, except where the unknown is fixed.
    let sampled =
        [hessian.random_probes(3, 1), hessian.random_gradients(9, 1), hessian.monte_carlo(9, 1)];
    for posterior in sampled {
        let sd = posterior.unwrap().sd();
        assert_eq!(FIXED.map(|index| sd[index]), [0.0; 2]);
        assert!(UNCERTAIN.iter().all(|&index| sd[index] > 0.0), "{sd:?}");
    }
}

#[test]
fn fixed_unknowns_mix_with_those_that_have_no_prior() {
    let mut sd = SD.map(Some);
    sd[3] = None;
    let problem = data::<f64>().with_partial_prior(MEAN.to_vec(), &sd).unwrap();
    for transform in [true, false] {
        let solver = FourDVar::default().with_control_transform(transform);
        let estimate = solver.solve(&problem).unwrap();
        let answer = by_elimination([1.0, 1e3, 0.5]);
        assert_matches("4D-Var", estimate.mean(), &sds(&estimate), &answer, 1e-6);
    }
}

#[test]
fn an_undetermined_unknown_is_named_rightly_beside_a_fixed_one() {
    let first_two = Matrix::from_columns(&[[1.0, 1.0], [1.0, 2.0], [0.0, 0.0]]).unwrap();
    let observations = Gaussian::isotropic(vec![3.0f64, 5.0], 1.0).unwrap();
    let problem = Problem::new(first_two, observations).unwrap();
    let problem = problem.with_partial_prior(vec![1.0; 3], &[Some(0.0), None, None]).unwrap();

    let sd = FourDVar::default().solve(&problem).unwrap().sd();
    assert_eq!([sd[0], sd[2]], [Some(0.0), None]);
    assert!((sd[1].unwrap() - 0.2f64.sqrt()).abs() < 1e-9);
}

#[test]
fn a_prior_of_blocks_holds_an_unknown_fixed_inside_bounds() {
    let block = |range: std::ops::Range<usize>| {
        Gaussian::diagonal(MEAN[range.clone()].to_vec(), SD[range].to_vec()).unwrap()
    };
    let prior = BlockDiagonal::join(vec![block(0..3), block(3..5)]).unwrap();
    let bounds = Bounds::new(vec![-9.0; 5], vec![9.0; 5]).unwrap();
    let problem = data().with_prior(prior).unwrap().with_bounds(bounds).unwrap();

    let estimate = FourDVar::default().solve(&problem).unwrap();
    assert_matches("4D-Var", estimate.mean(), &sds(&estimate), &exact(), 1e-6);
}

#[test]
fn a_fixed_unknown_takes_up_no_degree_of_freedom() {
    // Readings of a sum whose second term is fixed at 0. Their squared deviations add up to 2.
    let readings = Gaussian::isotropic(vec![1.0f64, 2.0, 3.0], 1.0).unwrap();
    let problem = Problem::new(Matrix::from_fn(3, 2, |_, _| 1.0), readings).unwrap();
    let problem = problem.with_partial_prior(vec![1.0, 0.0], &[None, Some(0.0)]).unwrap();

    let estimate = ErrorEstimation::new(FourDVar::default()).solve(&problem).unwrap();
    assert!((estimate.error_factors()[0] - 1.0).abs() < 1e-6);
}

#[test]
fn an_observation_with_an_sd_of_zero_is_refused() {
    let exact = Gaussian::diagonal(vec![1.0; 2], vec![1.0, 0.0]).unwrap();
    let cause = "the sd of the observation at index 1 is 0";
    let identity = Identity::new(2);
    assert_refused(Problem::new(identity, exact.clone()), cause);

    let prior = Gaussian::isotropic(vec![0.0; 2], 1.0).unwrap();
    assert_refused(Kalman::new(&prior).analyze(&identity, &exact), cause);

    let filters: [&mut dyn Filter<f64, Identity>; 3] = [
        &mut EnKf::new(Scheme::Transform),
        &mut Letkf::new(Geometry::Plane, Position::along_line(2), 3.0).unwrap(),
        &mut Mlef::default(),
    ];
    for filter in filters {
        let outcome = filter.analyze(prior.sample(5, 1).view_mut(), &identity, &exact);
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Input);
    }
}

#[test]
fn what_cannot_be_held_fixed_is_refused() {
    let bounds = Bounds::new(vec![0.0; 5], vec![9.0; 5]).unwrap();
    let outside = "unknown 2 is fixed at -0.3";
    assert_refused(data::<f64>().with_prior(prior()).unwrap().with_bounds(bounds.clone()), outside);
    assert_refused(data::<f64>().with_bounds(bounds).unwrap().with_prior(prior()), outside);

    let certain = data().with_prior(Gaussian::isotropic(MEAN.to_vec(), 0.0).unwrap()).unwrap();
    assert_refused(FourDVar::default().solve(&certain), "every unknown fixed");
}

#[test]
fn a_low_rank_prior_is_not_left_without_the_transform() {
    let root = LowRank::new(Seed::new(2).normal_matrix::<f64>(5, 2)).unwrap();
    let problem = data().with_prior(Gaussian::new(MEAN.to_vec(), root).unwrap()).unwrap();
    let solver = FourDVar::default().with_control_transform(false);
    assert_refused(solver.solve(&problem), "low-rank prior");
}

#[track_caller]
fn assert_refused<V>(outcome: Result<V>, cause: &str) {
    let Err(error) = outcome else { panic!("accepted, in spite of: {cause}") };
    assert!(error.cause().contains(cause) && !error.remedy().is_empty(), "{error}");
}
