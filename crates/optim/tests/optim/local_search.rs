//! Tabu search and annealing: their settings, their monotonicity, and their verdicts.

use proptest::prelude::*;
use std::ops::ControlFlow::Continue;
use varda_core::internal::vector::{difference, dot, largest_gap, norm};
use varda_core::{
    Bounds, Differentiable, Estimate, FiniteDifference, FnOperator, LinearOperator, Matrix,
    Operator, Real, Result, Seed, Shape, Stop,
};
use varda_optim::Proposal::{MultipleGradients, RandomWalk, SingleGradient};
use varda_optim::{LeastSquares, LocalSearch, Proposal, Stopping};

const PROPOSALS: [Proposal; 4] =
    [RandomWalk, SingleGradient, MultipleGradients(1), MultipleGradients(30)];

/// Two residuals of two unknowns, and their Jacobian row by row.
struct Pair<T> {
    residuals: fn(T, T) -> [T; 2],
    jacobian: fn(T, T) -> [[T; 2]; 2],
}

impl<T: Real> Operator<T> for Pair<T> {
    fn shape(&self) -> Shape {
        Shape::new(2, 2)
    }

    fn apply(&self, x: &[T], r: &mut [T]) -> Result<()> {
        r.copy_from_slice(&(self.residuals)(x[0], x[1]));
        Ok(())
    }
}

impl<T: Real> Differentiable<T> for Pair<T> {
    fn linearize(&self, x: &[T], r: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.apply(x, r)?;
        let rows = (self.jacobian)(x[0], x[1]);
        Ok(Box::new(Matrix::from_fn(2, 2, |row, col| rows[row][col])))
    }
}

/// r = (x − 3, y − 4).
fn bowl() -> Pair<f64> {
    Pair { residuals: |x, y| [x - 3.0, y - 4.0], jacobian: |_, _| [[1.0, 0.0], [0.0, 1.0]] }
}

/// Tabu search and annealing, with every proposal.
fn searches() -> impl Iterator<Item = LocalSearch> {
    let both = |proposal| [LocalSearch::tabu(proposal), LocalSearch::annealing(proposal, 0.9)];
    PROPOSALS.into_iter().flat_map(both)
}

fn costs<T: Real>(found: &Estimate<T>) -> Vec<f64> {
    found.history().iter().map(|iteration| iteration.cost).collect()
}

fn tabu_search_is_monotone<T: Real>(seed: u64, [scaled, shrinking, dense]: [bool; 3]) {
    let matrix = Seed::new(seed).normal_matrix::<T>(9, 5);
    let target = Seed::new(seed).stream().normals::<T>(9);
    let wavy = FiniteDifference::new(FnOperator::new(5, 9, |x: &[T], r: &mut [T]| {
        matrix.apply(x, r).unwrap();
        for (r, &target) in r.iter_mut().zip(&target) {
            *r = (*r + (*r + *r).sin() - target) * T::of(0.2);
        }
    }));

    for proposal in PROPOSALS {
        let found = LocalSearch::tabu(proposal)
            .with_scaling(scaled)
            .with_shrinking(shrinking)
            .with_dense_reweighting(dense)
            .with_seed(seed)
            .with_stopping(Stopping::after(80))
            .minimize(&wavy, &[T::of(3.0); 5])
            .unwrap();
        let costs = costs(&found);
        assert!(costs.is_sorted_by(|earlier, later| earlier >= later), "{proposal:?}");
        if shrinking {
            assert!(found.cost().as_f64() < costs[0], "{proposal:?} never moved");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_cost_of_tabu_search_never_rises(seed: u64, options: [bool; 3]) {
        tabu_search_is_monotone::<f32>(seed, options);
        tabu_search_is_monotone::<f64>(seed, options);
    }
}

#[test]
fn without_shrinking_a_step_is_a_uniform_share_of_the_gradient() {
    // In the bowl −g leads to the minimum, so each step covers the share α of the way (Eq. 17b).
    let search = LocalSearch::tabu(SingleGradient)
        .with_scaling(false)
        .with_shrinking(false)
        .with_stopping(Stopping::after(1));
    let mut quarters = [0; 4];
    for seed in 0..400 {
        let found = search.with_seed(seed).minimize(&bowl(), &[0.0, 0.0]).unwrap();
        let share = found.mean()[0] / 3.0;
        assert!((found.mean()[1] / 4.0 - share).abs() < 1e-12);
        quarters[(4.0 * share) as usize] += 1;
    }
    assert!(quarters.iter().all(|count| (70..130).contains(count)), "{quarters:?}");
}

#[test]
fn only_shrinking_steps_get_down_a_steep_slope() {
    // The raw gradient is 10⁸ times too long.
    let steep = Pair {
        residuals: |x: f64, y| [1e4 * (x - 3.0), 1e4 * (y - 4.0)],
        jacobian: |_, _| [[1e4, 0.0], [0.0, 1e4]],
    };
    let search = LocalSearch::tabu(SingleGradient)
        .with_scaling(false)
        .with_stopping(Stopping::default().with_max_iterations(300));

    let printed = search.with_shrinking(false).minimize(&steep, &[0.0, 0.0]).unwrap();
    assert_eq!(printed.mean(), [0.0, 0.0]);
    assert_eq!(printed.stop(), Stop::IterationLimit);

    let shrunk = search.with_shrinking(true).minimize(&steep, &[0.0, 0.0]).unwrap();
    assert!(largest_gap(shrunk.mean(), &[3.0, 4.0]) < 1e-9);
}

#[test]
fn only_a_dense_reweighting_moves_an_unknown_that_has_no_slope() {
    let search = LocalSearch::tabu(MultipleGradients(1)).with_stopping(Stopping::after(1));
    let start = [0.0, 4.0];
    assert_eq!(search.minimize(&bowl(), &start).unwrap().mean()[1], 4.0);

    // The step lies along Π·p, and falls short of the lowest point on that line.
    let dense = search.with_dense_reweighting(true).minimize(&bowl(), &start).unwrap();
    let step = difference(dense.mean(), &start);
    assert!(step[1] != 0.0);
    assert!(dot(&step, &step) < dot(&step, &[3.0, 0.0]));
}

#[test]
fn either_reweighting_finds_the_least_squares_solution() {
    let matrix = Seed::new(1).normal_matrix::<f64>(20, 8);
    let solution = Seed::new(2).stream().normals::<f64>(8);
    let misfits = FiniteDifference::new(FnOperator::new(8, 21, |x: &[f64], r: &mut [f64]| {
        matrix.apply(&difference(x, &solution), &mut r[..20]).unwrap();
        r[20] = 1.0;
    }));
    for dense in [false, true] {
        let search = LocalSearch::tabu(MultipleGradients(3)).with_dense_reweighting(dense);
        let found = search.minimize(&misfits, &[0.0; 8]).unwrap();
        assert_eq!(found.stop(), Stop::Converged);
        assert!(largest_gap(found.mean(), &solution) < 1e-3);
    }
}

#[test]
fn the_temperatures_set_the_length_of_annealing_and_what_it_accepts() {
    let anneal = |first: f64| {
        let search = LocalSearch::annealing(RandomWalk, 0.9).with_shrinking(false);
        search.with_temperatures(first, first / 100.0).walk(&bowl(), &[0.0, 0.0], None).unwrap()
    };
    let rises = |found: &Estimate<f64>| costs(found).windows(2).filter(|c| c[1] > c[0]).count();

    // 0.9⁴⁴ is the first power below 1/100, and so few steps reach no minimum.
    let hot = anneal(1e9);
    let cold = anneal(1e-9);
    for found in [&hot, &cold] {
        assert_eq!(found.history().len(), 1 + 44);
        assert_eq!(found.stop(), Stop::IterationLimit);
    }
    assert!(rises(&hot) > 10);
    assert_eq!(rises(&cold), 0);
}

#[test]
fn temperatures_that_do_not_fall_to_one_above_zero_are_refused() {
    for (first, last) in [(1.0, 2.0), (1.0, 0.0), (f64::NAN, 1.0), (f64::INFINITY, 1.0)] {
        let search = LocalSearch::annealing(RandomWalk, 0.9).with_temperatures(first, last);
        let error = search.walk(&bowl(), &[0.0, 0.0], None).unwrap_err();
        assert!(error.cause().contains("temperature"), "{error}");
    }
}

/// No search may say that it has converged with a cost over `highest`.
fn assert_honest<T: Real>(name: &str, residuals: Pair<T>, start: [f64; 2], highest: f64) {
    for search in searches() {
        let found = search.minimize(&residuals, &start.map(T::of)).unwrap();
        let cost = found.cost().as_f64();
        assert!(!found.converged() || cost <= highest, "{name}: {cost} by {search:?}");
    }
}

/// About 2·10⁻³ in `f32`, and 5·10⁻⁷ in `f64`.
fn gentle<T: Real>() -> T {
    T::epsilon().powf(T::of(0.4))
}

fn awkward_functions_get_no_false_verdict<T: Real>() {
    let rosenbrock = Pair::<T> {
        residuals: |x, y| [T::of(10.0) * (y - x * x), T::one() - x],
        jacobian: |x, _| [[T::of(-20.0) * x, T::of(10.0)], [-T::one(), T::zero()]],
    };
    assert_honest("Rosenbrock", rosenbrock, [-1000.0, 1000.0], 1e-6);

    // Its floor slopes by little more than differences can see.
    let valley = Pair::<T> {
        residuals: |x, y| [x + y, gentle::<T>() * (x - y) - T::one()],
        jacobian: |_, _| [[T::one(), T::one()], [gentle(), -gentle::<T>()]],
    };
    assert_honest("a narrow valley", valley, [0.3, 0.1], 0.1);

    let identity = |_, _| [[T::one(), T::zero()], [T::zero(), T::one()]];
    let far = Pair::<T> { residuals: |x, y| [x - T::of(1e12), y], jacobian: identity };
    assert_honest("a far minimum", far, [0.0, 0.0], 1e12);

    let wall = Pair::<T> {
        residuals: |x, y| [if x < T::one() { x - T::of(5.0) } else { T::nan() }, y],
        jacobian: identity,
    };
    assert_honest("a wall of NaN", wall, [0.0, 1.0], 0.0);

    let shifted = |x, y| [x - T::one(), y - T::one()];
    let no_slope = Pair::<T> { residuals: shifted, jacobian: |_, _| [[T::zero(); 2]; 2] };
    assert_honest("a derivative of zero", no_slope, [5.0, -3.0], 1e-6);

    let reversed = |_, _| [[-T::one(), T::zero()], [T::zero(), -T::one()]];
    assert_honest(
        "the wrong sign",
        Pair::<T> { residuals: shifted, jacobian: reversed },
        [5.0, -3.0],
        1e-6,
    );
}

#[test]
fn no_search_converges_away_from_a_minimum() {
    awkward_functions_get_no_false_verdict::<f32>();
    awkward_functions_get_no_false_verdict::<f64>();
}

fn every_search_converges<T: Real>(leftover: f64) {
    let misfits = FiniteDifference::new(FnOperator::new(2, 3, |x: &[T], r: &mut [T]| {
        r.copy_from_slice(&[x[0].exp() - T::of(2.0), x[0] + x[1], T::of(leftover)]);
    }));
    let solution = [2f64.ln(), -2f64.ln()].map(T::of);
    for search in searches() {
        let found = search.minimize(&misfits, &[T::one(); 2]).unwrap();
        assert_eq!(found.stop(), Stop::Converged, "{search:?}");
        assert!(largest_gap(found.mean(), &solution) < 0.02, "{search:?}");
    }
}

#[test]
fn every_search_converges_at_a_minimum_whether_or_not_its_cost_is_zero() {
    for leftover in [0.0, 1.0] {
        every_search_converges::<f32>(leftover);
        every_search_converges::<f64>(leftover);
    }
}

#[test]
fn a_minimum_on_a_bound_or_along_a_flat_direction_counts() {
    let bounds = Bounds::new(vec![0.0; 2], vec![1.0, 9.0]).unwrap();
    let search = LocalSearch::default();
    let mut unwatched = |_: &_, _: &[f64]| Continue(());
    let found = search.minimize_squares(&bowl(), &[0.0; 2], Some(&bounds), &mut unwatched).unwrap();
    assert_eq!(found.stop(), Stop::Converged);
    assert!(norm(&difference(found.mean(), &[1.0, 4.0])) < 1e-3);

    // The data fix only the product of the unknowns, whose best value is 29/14.
    let product = FiniteDifference::new(FnOperator::new(2, 3, |x: &[f64], r: &mut [f64]| {
        for (k, reading) in [3.0, 4.0, 6.0].into_iter().enumerate() {
            r[k] = x[0] * x[1] * (k + 1) as f64 - reading;
        }
    }));
    let found = LocalSearch::tabu(SingleGradient).minimize(&product, &[0.7, 1.3]).unwrap();
    assert_eq!(found.stop(), Stop::Converged);
    assert!((found.mean()[0] * found.mean()[1] - 29.0 / 14.0).abs() < 1e-4);
}

#[test]
fn annealing_judges_the_point_that_it_returns() {
    // Hot steps leave the deep well round 0 for the shallow ones beside it.
    let wells = Pair {
        residuals: |x: f64, y: f64| [3.0 * x.sin() + y, 0.3 * x + 0.1],
        jacobian: |x, _| [[3.0 * x.cos(), 1.0], [0.3, 0.0]],
    };
    let line = Bounds::new(vec![-50.0, -1e-9], vec![50.0, 1e-9]).unwrap();
    for seed in 0..40 {
        let search = LocalSearch::annealing(SingleGradient, 0.9).with_seed(seed);
        let mut unwatched = |_: &_, _: &[f64]| Continue(());
        let found = search.minimize_squares(&wells, &[1.3, 0.0], Some(&line), &mut unwatched);
        let found = found.unwrap();
        let x = found.mean()[0];
        let slope = 9.0 * x.sin() * x.cos() + 0.3 * (0.3 * x + 0.1);
        assert!(found.converged() && slope.abs() < 0.01, "seed {seed}: {slope} at {x}");
    }
}
