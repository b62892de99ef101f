//! 4D-Var says `Converged` at a minimum, and nowhere else.

use crate::twin;
use varda_core::*;
use varda_optim::{Descent, LeastSquares, LevenbergMarquardt};
use varda_variational::FourDVar;

fn minimum<T: Real>(
    minimizer: impl LeastSquares<T>,
    problem: &Problem<T, impl Differentiable<T>>,
) -> Estimate<T> {
    FourDVar::new(minimizer).with_error_bars(false).solve(problem).unwrap()
}

/// By L-BFGS, and by the incremental form.
fn by_adjoint<T: Real>(problem: &Problem<T, impl Differentiable<T>>) -> [Estimate<T>; 2] {
    let incremental = LevenbergMarquardt::gauss_newton().with_inner_iterations(100);
    [minimum(Descent::default(), problem), minimum(incremental, problem)]
}

/// An operator whose adjoint leaves out every fifth observation.
struct Forgetful<G>(G);

impl<T: Real, G: Operator<T>> Operator<T> for Forgetful<G> {
    fn shape(&self) -> Shape {
        self.0.shape()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.0.apply(x, y)
    }
}

impl<T: Real, G: Differentiable<T>> Differentiable<T> for Forgetful<G> {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        Ok(Box::new(WrongAdjoint(self.0.linearize(x, y)?)))
    }
}

struct WrongAdjoint<'a, T>(Box<dyn LinearOperator<T> + 'a>);

impl<T: Real> LinearOperator<T> for WrongAdjoint<'_, T> {
    fn dimensions(&self) -> Shape {
        self.0.dimensions()
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.0.tangent(dx, dy)
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        let mut kept = ay.to_vec();
        for entry in kept.iter_mut().step_by(5) {
            *entry = T::zero();
        }
        self.0.adjoint(&kept, ax)
    }
}

fn check_adjoints<T: Real>(size: usize, seed: u64) {
    let problem = twin::<T>(size, seed);
    let least = FourDVar::default().solve(&problem).unwrap().cost().as_f64();
    let slack = 30.0 * T::epsilon().as_f64().sqrt();
    let is_there = |found: &Estimate<T>| found.cost().as_f64() <= least * (1.0 + slack);

    for found in by_adjoint(&problem) {
        assert!(found.converged() && is_there(&found), "{size}: {:?}", found.stop());
    }

    let operator = Forgetful(problem.operator());
    for found in by_adjoint(&problem.with_data(operator, problem.observations().clone()).unwrap()) {
        assert!(!found.converged() || is_there(&found), "{size}: {}", found.cost());
    }
}

#[test]
fn a_right_adjoint_converges_and_a_wrong_one_does_not() {
    for (seed, size) in [(1, 12), (2, 40), (3, 200)] {
        check_adjoints::<f32>(size, seed);
        check_adjoints::<f64>(size, seed);
    }
}

fn check_data_that_equal_the_prior<T: Real>(size: usize, seed: u64) {
    let operator = Seed::new(seed).normal_matrix::<T>(6, size);
    // Sums in the other order differ from the operator's by rounding alone.
    let row_sum = |row: usize| (0..size).rev().map(|col| operator[(row, col)]).sum();
    let observations = Gaussian::isotropic((0..6).map(row_sum).collect(), T::one()).unwrap();
    let prior = Gaussian::isotropic(vec![T::one(); size], T::of(0.2)).unwrap();
    let problem = Problem::new(operator, observations).unwrap().with_prior(prior).unwrap();

    let [descent, incremental] = by_adjoint(&problem);
    for found in [descent, incremental, FourDVar::default().solve(&problem).unwrap()] {
        assert_eq!(found.stop(), Stop::Converged, "{size} unknowns, seed {seed}");
        assert!(found.mean().iter().all(|&x| (x - T::one()).abs() < T::of(100.0) * T::epsilon()));
    }
}

#[test]
fn data_that_equal_the_prior_converge_on_it() {
    for seed in 0..20 {
        for size in [8, 25] {
            check_data_that_equal_the_prior::<f32>(size, seed);
            check_data_that_equal_the_prior::<f64>(size, seed);
        }
    }
}
