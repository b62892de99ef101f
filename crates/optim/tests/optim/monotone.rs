//! No monotone method raises the cost.

use crate::{DIRECTIONS, config};
use proptest::prelude::*;
use varda_core::internal::stats::median;
use varda_core::internal::vector::cast;
use varda_core::{
    Differentiable, Estimate, FiniteDifference, FnOperator, Operator, Real, Result, Seed,
};
use varda_optim::internal::unwatched;
use varda_optim::*;

fn falls<T: Real>(estimate: &Estimate<T>) -> bool {
    let history = estimate.history();
    history.is_sorted_by(|before, after| after.cost <= before.cost)
        && estimate.cost().as_f64() < history[0].cost
}

fn targets<T: Real>(seed: u64) -> Vec<T> {
    Seed::new(seed).split(1).stream().normals(9)
}

/// r = z + sin 2z − target with z = A·x: a cost with many minima.
fn wavy<T: Real>(seed: u64) -> impl Differentiable<T> {
    let matrix = Seed::new(seed).normal_matrix::<T>(9, 4);
    let targets = targets::<T>(seed);
    FiniteDifference::new(FnOperator::new(4, 9, move |x: &[T], r: &mut [T]| {
        matrix.apply(x, r).unwrap();
        for (r, &target) in r.iter_mut().zip(&targets) {
            *r = *r + (*r + *r).sin() - target;
        }
    }))
}

fn minimize_wavy<T: Real>(minimizer: &dyn LeastSquares<T>, seed: u64) -> Estimate<T> {
    minimizer.minimize_squares(&wavy(seed), &[T::one(); 4], None, &mut unwatched).unwrap()
}

fn monotone_minimizers<T: Real>(seed: u64) -> Vec<Box<dyn LeastSquares<T>>> {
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
    for direction in DIRECTIONS {
        for search in [LineSearch::Wolfe, LineSearch::Backtracking] {
            all.push(Box::new(Descent::new(direction).with_line_search(search).with_stopping(few)));
        }
    }
    all
}

fn check_monotone<T: Real>(seed: u64) {
    for (index, minimizer) in monotone_minimizers::<T>(seed).iter().enumerate() {
        assert!(falls(&minimize_wavy(minimizer.as_ref(), seed)), "minimiser {index}");
    }
}

fn check_annealing<T: Real>(seed: u64) {
    let found = minimize_wavy::<T>(&LocalSearch::annealing(Proposal::SingleGradient, 0.9), seed);
    assert!(found.history().iter().all(|iteration| found.cost().as_f64() <= iteration.cost));
}

/// The median as iteratively reweighted least squares: a surrogate that is not Gauss-Newton's.
struct Median<T> {
    data: Vec<T>,
    at: [T; 1],
    trials: Vec<T>,
}

/// |gap|, with its corner rounded.
fn distance<T: Real>(gap: T) -> T {
    gap.hypot(T::of(1e-3))
}

impl<T: Real> Median<T> {
    fn cost(&self, x: T) -> T {
        self.data.iter().map(|&value| distance(value - x)).sum()
    }

    /// The slope and the curvature of the parabola that touches the cost from above.
    fn parabola(&self) -> (T, T) {
        let mut slope = T::zero();
        let mut curvature = T::zero();
        for &value in &self.data {
            let gap = self.at[0] - value;
            let weight = distance(gap).recip();
            slope += gap * weight;
            curvature += weight;
        }
        (slope, curvature)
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
        let [at] = self.at;

        let minimum = |&penalty: &f64| at - slope / (curvature + T::of(penalty));
        self.trials = penalties.iter().map(minimum).collect();

        let candidate = |&x: &T| Candidate::new(self.cost(x), T::of(0.5) * slope * (at - x));
        Ok(self.trials.iter().map(candidate).collect())
    }

    fn accept(&mut self, candidate: usize) {
        self.at = [self.trials[candidate]];
    }

    fn runs(&self) -> (usize, usize) {
        (0, 0)
    }
}

fn check_median<T: Real>(seed: u64) {
    let data = targets::<T>(seed);
    let expected = median(cast(&data));
    let mut surrogate = Median { data, at: [T::of(9.0)], trials: Vec::new() };

    let driver = MajorizeMinimize::default().with_ladder(3);
    let found = driver.minimize(&mut surrogate, &mut unwatched).unwrap();

    assert!(falls(&found));
    assert!((found.mean()[0].as_f64() - expected).abs() < 0.01);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_monotone_method_raises_the_cost(seed: u64) {
        check_monotone::<f32>(seed);
        check_monotone::<f64>(seed);
    }

    #[test]
    fn annealing_returns_the_best_point_seen(seed: u64) {
        check_annealing::<f32>(seed);
        check_annealing::<f64>(seed);
    }

    #[test]
    fn a_surrogate_that_is_not_gauss_newton_falls_to_its_minimum(seed: u64) {
        check_median::<f32>(seed);
        check_median::<f64>(seed);
    }
}
