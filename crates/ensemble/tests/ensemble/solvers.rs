//! EnVar, MLEF and ES-MDA against the Kalman analysis, and their promises.

use crate::{config, kalman};
use proptest::prelude::*;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{
    Bounds, Estimate, FnOperator, Gaussian, Identity, Matrix, Operator, Position, Problem, Real,
    Schedule, Seed, Solver, Window,
};
use varda_ensemble::*;
use varda_linalg::Geometry;
use varda_models::Lorenz96;
use varda_optim::{Direction, Stopping};

fn unit<T: Real>(values: Vec<T>) -> Gaussian<T> {
    Gaussian::isotropic(values, T::one()).unwrap()
}

/// A linear problem with a standard normal prior, and its exact mean and sds.
struct Linear<T> {
    problem: Problem<T, Matrix<T>>,
    mean: Vec<f64>,
    sd: Vec<f64>,
}

fn linear<T: Real>(seed: u64) -> Linear<T> {
    let operator = Seed::new(seed).normal_matrix::<T>(7, 5);
    let observed = Seed::new(seed).stream().normals::<T>(7);
    let (mean, covariance) = kalman((vec![0.0; 5], Matrix::identity(5)), &operator, &observed);
    let sd = (0..5).map(|k| covariance[(k, k)].sqrt()).collect();

    let problem = Problem::new(operator, unit(observed)).unwrap();
    Linear { problem: problem.with_prior(unit(vec![T::zero(); 5])).unwrap(), mean, sd }
}

fn sds<T: Real>(estimate: &Estimate<T>) -> Vec<f64> {
    estimate.sd().into_iter().flatten().map(T::as_f64).collect()
}

fn equals_kalman<T: Real>(seed: u64) {
    let Linear { problem, mean, sd } = linear::<T>(seed);
    let tolerance = 100.0 * T::epsilon().as_f64().sqrt();

    // With more members than unknowns, one step with no penalty is the analysis.
    let undamped = EnVar::new(9)
        .with_seed(seed)
        .with_penalty(Penalty::Constant(0.0))
        .with_stopping(Stopping::after(1))
        .with_spread(0.5);
    let mut solvers: Vec<Box<dyn Solver<T, Matrix<T>>>> = vec![
        Box::new(EnVar::default()),
        Box::new(EnVar::new(3).with_seed(seed)),
        Box::new(undamped.with_update(Update::Resampled).with_centre(Centre::Members)),
    ];
    for update in [Update::Guided, Update::Resampled, Update::Scaled(1.0), Update::Transformed] {
        solvers.push(Box::new(undamped.with_update(update)));
    }
    for direction in [
        Direction::Newton,
        Direction::FletcherReeves,
        Direction::PolakRibiere,
        Direction::Bfgs,
        Direction::Lbfgs(3),
    ] {
        solvers.push(Box::new(Mlef::new(direction)));
    }

    for (index, solver) in solvers.iter().enumerate() {
        let found = solver.solve(&problem).unwrap();
        assert!(largest_gap(&cast(found.mean()), &mean) < tolerance, "solver {index}");
        assert!(largest_gap(&sds(&found), &sd) < tolerance, "solver {index}");
    }
}

/// A window of Lorenz-96, with a start far from the truth.
fn chaotic<T: Real>(size: usize, seed: u64) -> Problem<T, Window<T, Lorenz96, Identity>> {
    let model = Lorenz96::new(size).unwrap();
    let mut seen = vec![T::zero(); size * 10];
    let window =
        Window::new(model, Schedule::every(0.08, 10).unwrap(), Identity::new(size)).unwrap();
    window.apply(&model.spun_up(seed).unwrap(), &mut seen).unwrap();
    Problem::new(window, unit(seen))
        .unwrap()
        .with_prior(Gaussian::isotropic(vec![T::zero(); size], T::of(5.0)).unwrap())
        .unwrap()
}

fn never_rises<T: Real>(seed: u64) {
    let problem = chaotic::<T>(12, seed);
    let few = Stopping::after(15);
    let mut estimates = vec![Mlef::default().with_stopping(few).solve(&problem).unwrap()];
    for update in [Update::Guided, Update::Resampled, Update::Scaled(0.9), Update::Transformed] {
        let method = EnVar::new(6).with_update(update).with_seed(seed).with_stopping(few);
        estimates.push(method.solve(&problem).unwrap());
    }

    for found in estimates {
        let true_cost = problem.cost(found.mean()).unwrap();
        assert!(found.history().is_sorted_by(|a, b| b.cost <= a.cost));
        assert!(found.cost().as_f64() < 0.99 * found.history()[0].cost);
        assert!((found.cost() / true_cost - T::one()).abs() < T::of(1e-3));
    }

    // With a huge penalty the step is w = 0, where the surrogate touches the cost.
    let timid = EnVar::new(6).with_penalty(Penalty::Constant(1e12));
    let still = timid.with_stopping(Stopping::after(1)).solve(&problem).unwrap();
    let first_cost = problem.cost(&problem.start().unwrap()).unwrap().as_f64();
    assert!((still.history()[1].cost / first_cost - 1.0).abs() < 1e-5);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn envar_and_mlef_give_the_kalman_analysis_on_a_linear_problem(seed: u64) {
        equals_kalman::<f32>(seed);
        equals_kalman::<f64>(seed);
    }

    #[test]
    fn an_accepted_step_never_raises_the_cost(seed: u64) {
        never_rises::<f32>(seed);
        never_rises::<f64>(seed);
    }
}

#[test]
fn the_sampling_solvers_approach_the_kalman_analysis() {
    let Linear { problem, mean, sd } = linear::<f64>(3);
    let everywhere = Localization::by_distance(
        Geometry::Plane,
        Position::along_line(5),
        Position::along_line(7),
        1e9,
    )
    .unwrap();
    let in_span = EnVar::new(400).with_ensemble_prior(true).with_update(Update::Transformed);
    let all = [
        EsMda::new(1500).solve(&problem),
        EsMda::new(1500).with_localization(everywhere).solve(&problem),
        EnVar::one_shot(400).solve(&problem),
        in_span.solve(&problem),
    ]
    .map(Result::unwrap);
    for found in &all {
        assert!(
            found.converged()
                && largest_gap(found.mean(), &mean) < 0.08
                && largest_gap(&sds(found), &sd) < 0.06,
            "{:?}",
            found.mean()
        );
    }
    assert!(largest_gap(all[0].mean(), all[1].mean()) < 1e-9);
}

#[test]
fn localised_esmda_leaves_far_unrelated_and_constant_rows_as_they_are() {
    let mut prior = Seed::new(1).normal_matrix::<f64>(600, 50);
    for member in prior.columns_mut() {
        member[1] = 0.1;
    }
    let predicted = Matrix::from_vec(prior.view().row(0), 1, 50).unwrap();
    let by_distance = Localization::by_distance(
        Geometry::Plane,
        Position::along_line(600),
        Position::along_line(1),
        3.0,
    );
    for (localization, moved) in
        [(by_distance, vec![0, 2]), (Localization::by_correlation(5.0), vec![0])]
    {
        let mut ensemble = prior.clone();
        EsMda::default()
            .with_localization(localization.unwrap())
            .update(0, ensemble.view_mut(), predicted.view(), &unit(vec![2.0]))
            .unwrap();
        assert_eq!(
            (0..600)
                .filter(|&row| ensemble.view().row(row) != prior.view().row(row))
                .collect::<Vec<_>>(),
            moved
        );
    }
}

#[test]
fn failed_runs_are_counted_the_start_among_them_and_no_run_leaves_the_bounds() {
    let Linear { problem: exact, mean, sd } = linear::<f64>(5);
    let flaky = FnOperator::new(5, 7, |x: &[f64], y: &mut [f64]| {
        assert!(x.iter().all(|x| x.abs() <= 2.0));
        exact.operator().apply(x, y).unwrap();
        if x == [0.0; 5]
            || Seed::new(x.iter().sum::<f64>().to_bits()).stream().uniform::<f64>() < 0.2
        {
            y[3] = f64::NAN;
        }
    });
    let problem = exact
        .with_data(flaky, exact.observations().clone())
        .unwrap()
        .with_bounds(Bounds::new(vec![-2.0; 5], vec![2.0; 5]).unwrap())
        .unwrap();
    for (found, tolerance) in [
        (EnVar::default().solve(&problem), 0.01),
        (EnVar::new(3).solve(&problem), 0.01),
        (Mlef::default().solve(&problem), 0.01),
        (EsMda::new(1000).solve(&problem), 0.3),
    ] {
        let found = found.unwrap();
        assert!(
            found.converged()
                && found.failed_runs() > 0
                && (0..5).all(|k| (found.mean()[k] - mean[k]).abs() < tolerance * sd[k]),
            "{found:?}"
        );
    }
}

#[test]
fn mlef_alone_steps_over_a_staircase() {
    let stairs = FnOperator::new(2, 2, |x: &[f64], r: &mut [f64]| {
        r.copy_from_slice(&[(x[0] * 20.0).round() / 20.0 - 3.0, x[1] + 1.0])
    });
    let found =
        Mlef::default().minimize(&stairs, &[0.0, 0.0], Some(Matrix::identity(2).view())).unwrap();
    assert!(largest_gap(found.mean(), &[3.0, -1.0]) < 0.026);
}

#[test]
fn one_seed_gives_the_same_bits_on_any_number_of_threads() {
    let run = |threads: usize| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let problem = chaotic::<f64>(300, 1);
            let mut members = Seed::new(2).normal_matrix::<f64>(300, 40);
            let mut filter =
                Letkf::new(Geometry::Ring(300.0), Position::along_line(300), 9.0).unwrap();
            varda_core::Filter::analyze(
                &mut filter,
                members.view_mut(),
                &Identity::new(300),
                &unit(vec![1.0; 300]),
            )
            .unwrap();
            (
                EnVar::new(64).with_stopping(Stopping::after(3)).solve(&problem).unwrap(),
                EsMda::default().solve(&problem).unwrap(),
                members,
            )
        })
    };
    assert!(run(1) == run(2) && run(1) == run(3));
}

#[test]
fn bad_settings_name_their_cause() {
    let problem = linear::<f32>(1).problem;
    let cause = |method: EnVar| method.solve(&problem).unwrap_err().cause().to_owned();
    assert!(cause(EnVar::new(1)).contains("members is 1"));
    assert!(cause(EnVar::new(9).with_spread(1e-6)).contains("resolution of f32"));
}
