//! The minimisers against closed forms, and their promises.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::ops::ControlFlow;
use varda_core::internal::vector::{cast, dot, half_square, largest_gap};
use varda_core::{
    Bounds, Estimate, FiniteDifference, FnOperator, Iteration, LinearOperator, Matrix, Operator,
    Real, Result, Seed, Stop,
};
use varda_optim::internal::unwatched;
use varda_optim::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

const DIRECTIONS: [Direction; 6] = [
    Direction::Steepest,
    Direction::FletcherReeves,
    Direction::PolakRibiere,
    Direction::Bfgs,
    Direction::Lbfgs(5),
    Direction::Newton,
];

fn falls<T: Real>(estimate: &Estimate<T>) -> bool {
    estimate.history().is_sorted_by(|a, b| b.cost <= a.cost)
        && estimate.cost().as_f64() < estimate.history()[0].cost
}

/// The median as iteratively reweighted least squares: a surrogate that is not Gauss-Newton's.
struct Median<T> {
    data: Vec<T>,
    at: [T; 1],
    trials: Vec<T>,
}

impl<T: Real> Median<T> {
    fn cost(&self, x: T) -> T {
        self.data.iter().map(|&value| (value - x).hypot(T::of(1e-3))).sum()
    }

    /// The slope and the curvature of the parabola that touches the cost from above.
    fn parabola(&self) -> (T, T) {
        let weights = || {
            self.data
                .iter()
                .map(|&value| (self.at[0] - value, (value - self.at[0]).hypot(T::of(1e-3)).recip()))
        };
        (weights().map(|(gap, weight)| gap * weight).sum(), weights().map(|pair| pair.1).sum())
    }
}

impl<T: Real> Surrogate<T> for Median<T> {
    fn current(&self) -> (&[T], T) {
        (&self.at, self.cost(self.at[0]))
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        let (slope, curvature) = self.parabola();
        Ok(SurrogateFit::new(curvature.as_f64(), 0.5 * (slope * slope / curvature).as_f64()))
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>> {
        let (slope, curvature) = self.parabola();
        self.trials = penalties
            .iter()
            .map(|&penalty| self.at[0] - slope / (curvature + T::of(penalty)))
            .collect();
        Ok(self
            .trials
            .iter()
            .map(|&x| Candidate::new(self.cost(x), T::of(0.5) * slope * (self.at[0] - x)))
            .collect())
    }

    fn accept(&mut self, candidate: usize) {
        self.at = [self.trials[candidate]];
    }

    fn runs(&self) -> (usize, usize) {
        (0, 0)
    }
}

fn monotone<T: Real>(seed: u64) {
    let (matrix, target) = (
        Seed::new(seed).normal_matrix::<T>(9, 4),
        Seed::new(seed).split(1).stream().normals::<T>(9),
    );
    let residuals = FiniteDifference::new(FnOperator::new(4, 9, |x: &[T], r: &mut [T]| {
        matrix.apply(x, r).unwrap();
        r.iter_mut().zip(&target).for_each(|(r, &target)| *r = *r + (*r + *r).sin() - target);
    }));
    let few = Stopping::default().with_max_iterations(60);
    let mut all: Vec<Box<dyn LeastSquares<T>>> = vec![
        Box::new(LevenbergMarquardt::default()),
        Box::new(LevenbergMarquardt::default().with_scaling(true)),
        Box::new(LevenbergMarquardt::gauss_newton().with_inner_iterations(9)),
    ];
    for proposal in [Proposal::RandomWalk, Proposal::SingleGradient, Proposal::MultipleGradients(3)]
    {
        all.push(Box::new(LocalSearch::tabu(proposal).with_seed(seed).with_stopping(few)));
    }
    for (direction, search) in DIRECTIONS.into_iter().flat_map(|direction| {
        [(direction, LineSearch::Wolfe), (direction, LineSearch::Backtracking)]
    }) {
        all.push(Box::new(Descent::new(direction).with_line_search(search).with_stopping(few)));
    }
    for (index, minimizer) in all.iter().enumerate() {
        assert!(
            falls(
                &minimizer
                    .minimize_squares(&residuals, &[T::one(); 4], None, &mut unwatched)
                    .unwrap()
            ),
            "minimiser {index}"
        );
    }
    let annealed = LocalSearch::annealing(Proposal::SingleGradient, 0.9)
        .minimize_squares(&residuals, &[T::one(); 4], None, &mut unwatched)
        .unwrap();
    assert!(
        annealed.history().iter().all(|iteration| annealed.cost().as_f64() <= iteration.cost),
        "annealing returns the best point seen"
    );

    let found = MajorizeMinimize::default()
        .with_ladder(3)
        .minimize(
            &mut Median { data: target.clone(), at: [T::of(9.0)], trials: Vec::new() },
            &mut unwatched,
        )
        .unwrap();
    assert!(
        falls(&found)
            && (found.mean()[0].as_f64() - varda_core::internal::stats::median(cast(&target)))
                .abs()
                < 0.01
    );
}

fn compact_diagonal<T: Real>(seed: u64) {
    let (mut stream, mut pairs) = (Seed::new(seed).stream(), Pairs::<T>::default());
    let start: Vec<f64> = (0..7).map(|_| 0.5 + stream.uniform::<f64>()).collect();
    let mut dense = Matrix::from_fn(7, 7, |a, b| if a == b { start[a] } else { 0.0 });
    for _ in 0..4 {
        let s = stream.normals::<f64>(7);
        let y: Vec<f64> = s.iter().zip(1..).map(|(s, k)| s * f64::from(k)).collect();
        let (mut hy, rho) = (y.clone(), dot(&s, &y).recip());
        dense.tangent(&y, &mut hy).unwrap();
        dense = Matrix::from_fn(7, 7, |a, b| {
            dense[(a, b)] - rho * (s[a] * hy[b] + hy[a] * s[b])
                + rho * (1.0 + rho * dot(&y, &hy)) * s[a] * s[b]
        });
        assert!(pairs.push(cast(&s), cast(&y)).unwrap());
    }
    let (mut diagonal, mut column, tolerance) = (
        cast::<f64, T>(&start),
        Matrix::<T>::identity(7).column(2).to_vec(),
        200.0 * T::epsilon().as_f64(),
    );
    pairs
        .apply(&DiagonalRule::InitB.starting_from(diagonal.clone()).unwrap(), &mut column)
        .unwrap();
    varda_optim::internal::Compact::new(&pairs).unwrap().update_diagonal(4, &mut diagonal);
    assert!(
        largest_gap(&cast(&diagonal), &(0..7).map(|k| dense[(k, k)]).collect::<Vec<_>>())
            < tolerance
            && largest_gap(&cast(&column), dense.column(2)) < tolerance
    );
    assert!(
        !pairs.push(vec![T::one(); 7], vec![-T::one(); 7]).unwrap()
            && (pairs.len(), pairs.skipped()) == (4, 1)
    );
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_monotone_method_raises_the_cost(seed: u64) {
        monotone::<f32>(seed);
        monotone::<f64>(seed);
    }

    #[test]
    fn the_compact_diagonal_and_the_two_loops_equal_the_dense_update(seed: u64) {
        compact_diagonal::<f32>(seed);
        compact_diagonal::<f64>(seed);
    }
}

/// Σ k·(x − 1)² + (x − 1)⁴, with its minimum at 1.
fn bowl(x: &[f64], gradient: &mut [f64]) -> f64 {
    let terms = x.iter().zip(gradient).zip(1..).map(|((x, gradient), k)| {
        *gradient = 2.0 * f64::from(k) * (x - 1.0) + 4.0 * (x - 1.0).powi(3);
        f64::from(k) * (x - 1.0).powi(2) + (x - 1.0).powi(4)
    });
    terms.sum()
}

#[test]
fn every_direction_and_preconditioner_finds_the_minimum() {
    let is_there =
        |found: &Estimate<f64>| found.converged() && largest_gap(found.mean(), &[1.0; 12]) < 1e-6;
    for direction in DIRECTIONS {
        assert!(
            is_there(&Descent::new(direction).minimize(bowl, &[-2.0; 12]).unwrap()),
            "{direction:?}"
        );
    }
    for rule in [
        DiagonalRule::InitO,
        DiagonalRule::InitB,
        DiagonalRule::LcDiag,
        DiagonalRule::GlDiag,
        DiagonalRule::GlDiagCapped,
        DiagonalRule::LastDiag,
    ] {
        let (found, pairs) = Descent::new(Direction::Bfgs)
            .minimize_preconditioned(
                &mut bowl,
                &[-2.0; 12],
                &mut rule.starting_from(vec![1.0; 12]).unwrap(),
                &mut unwatched,
            )
            .unwrap();
        assert!(is_there(&found) && !pairs.is_empty(), "{rule:?}");
    }
}

#[test]
fn long_vectors_in_blocks_and_on_threads_satisfy_the_secant_equation() {
    let (size, mut pairs) = (100_003, Pairs::<f64>::default());
    let [first, step] = [1, 2].map(|seed| Seed::new(seed).stream().normals::<f64>(size));
    let change = |step: &[f64]| {
        step.iter().enumerate().map(|(k, s)| s * (1 + k % 7) as f64).collect::<Vec<_>>()
    };
    assert!(
        pairs.push(first.clone(), change(&first)).unwrap()
            && pairs.push(step.clone(), change(&step)).unwrap()
    );
    let (mut image, mut unit, mut diagonal) = (change(&step), vec![0.0; size], vec![1.0; size]);
    unit[size - 1] = 1.0;
    [&mut image, &mut unit].into_iter().for_each(|v| pairs.apply(&|_: &mut [f64]| (), v).unwrap());
    varda_optim::internal::Compact::new(&pairs).unwrap().update_diagonal(2, &mut diagonal);
    assert!(
        largest_gap(&image, &step) < 1e-12
            && (diagonal[size - 1] - unit[size - 1]).abs() < 1e-14
            && unit[size - 1] != 1.0
    );
}

#[test]
fn linear_cg_solves_a_system_and_an_exact_preconditioner_takes_one_step() {
    let matrix = |v: &[f64], out: &mut [f64]| (0..5).for_each(|k| out[k] = (k + 1) as f64 * v[k]);
    let inverse = |v: &mut [f64]| (0..5).for_each(|k| v[k] /= (k + 1) as f64);
    let [plain, helped] = [None, Some(&inverse as &dyn Preconditioner<f64>)]
        .map(|help| LinearCg::default().solve(matrix, help, &[1.0, 2.0, 3.0, 4.0, 5.0]).unwrap());
    assert!(
        largest_gap(plain.mean(), &[1.0; 5]) < 1e-12
            && (plain.iterations(), helped.iterations()) == (5, 1)
    );
}

#[test]
fn a_cost_that_turns_nan_makes_the_search_step_back() {
    for search in [LineSearch::Wolfe, LineSearch::Backtracking] {
        let barrier = |x: &[f64], gradient: &mut [f64]| {
            gradient[0] = 100.0 - 1.0 / x[0];
            100.0 * x[0] - x[0].ln()
        };
        let found = Descent::default().with_line_search(search).minimize(barrier, &[0.5]).unwrap();
        assert!((found.mean()[0] - 0.01).abs() < 1e-7 && found.failed_runs() > 0);
    }
}

#[test]
fn a_direction_that_is_not_downhill_restarts_and_a_wrong_gradient_returns_the_best_point() {
    let well = |x: &[f64], gradient: &mut [f64]| {
        gradient[0] = -x[0].sin();
        x[0].cos()
    };
    assert!(
        (Descent::new(Direction::Newton).minimize(well, &[0.3]).unwrap().cost() + 1.0).abs()
            < 1e-12,
        "Newton's step points uphill at 0.3"
    );
    let lying = |x: &[f64], gradient: &mut [f64]| {
        gradient[0] = -2.0 * x[0];
        x[0] * x[0]
    };
    let found = Descent::default().minimize(lying, &[3.0]).unwrap();
    assert_eq!((found.stop(), found.mean()), (Stop::Stalled, &[3.0][..]));
}

#[test]
fn limits_and_the_monitor_stop_a_run_and_say_so() {
    let run = |stopping| {
        Descent::new(Direction::Steepest)
            .with_stopping(stopping)
            .minimize(bowl, &[-2.0; 12])
            .unwrap()
            .stop()
    };
    assert_eq!(
        [Stopping::after(2), Stopping::default().with_max_runs(5)].map(run),
        [Stop::IterationLimit, Stop::RunLimit]
    );
    let mut monitor = |at: &Iteration, _: &[f64]| {
        if at.index == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let found =
        Descent::default().minimize_monitored(&mut bowl, &[-2.0; 12], &mut monitor).unwrap();
    assert_eq!((found.stop(), found.iterations()), (Stop::Monitor, 3));
}

#[test]
fn levenberg_marquardt_keeps_to_bounds_and_names_what_is_undetermined() {
    // Only x₁ + x₂ is seen, and x₀ would go to 3.
    let matrix = Matrix::from_vec(vec![1.0, 0.0, 0.0, 1.0, 0.0, 1.0], 2, 3).unwrap();
    let bounds = Bounds::new(vec![-9.0; 3], vec![2.0, 9.0, 9.0]).unwrap();
    let residuals = FnOperator::new(3, 2, |x: &[f64], r: &mut [f64]| {
        assert!(x[0] <= 2.0);
        matrix.apply(&[x[0] - 3.0, x[1] - 1.0, x[2]], r).unwrap();
    });
    let residuals = FiniteDifference::new(residuals).with_bounds(bounds.clone()).unwrap();
    let found = LevenbergMarquardt::default()
        .minimize_squares(&residuals, &[0.0; 3], Some(&bounds), &mut unwatched)
        .unwrap();
    assert!(
        found.converged()
            && found.mean()[0] == 2.0
            && (found.cost() - half_square(&[1.0])).abs() < 1e-12
    );
    assert!(matches!(found.sd()[..], [Some(sd), None, None] if (sd - 1.0).abs() < 1e-6));
}

#[test]
fn a_cooling_factor_outside_zero_to_one_is_refused() {
    let error = LocalSearch::annealing(Proposal::RandomWalk, 1.0)
        .walk(&Matrix::identity(2), &[1.0, 1.0], None)
        .unwrap_err();
    assert!(error.cause().contains("cooling factor is 1"));
}
