//! Nakano's (2021) theorem, on a problem whose curvature has a known bound.
//!
//! The residuals are r(x) = (sin(B·x) − y)/sd and then x itself, so a step d leaves them within
//! ½L|d|² of their tangent, where L² = Σ|bᵢ|⁴/sd². That gives the penalty that Eq. 50 asks for.

use proptest::prelude::*;
use std::sync::Mutex;
use varda_core::internal::vector::{cast, difference, dot, half_square, norm};
use varda_core::{
    Estimate, FnOperator, Gaussian, LinearOperator, Matrix, Problem, Real, Seed, Solver,
};
use varda_ensemble::{EnVar, ErrorBars, Penalty, Update};
use varda_linalg::internal::{Cholesky, gram};
use varda_optim::Stopping;

const UNKNOWNS: usize = 6;
const OBSERVED: usize = 8;
const MEMBERS: usize = 4;
const SD: f64 = 0.5;
const SPREAD: f64 = 1e-3;

struct Waves {
    /// Bᵀ.
    rates: Matrix<f64>,
    observed: Vec<f64>,
    seed: u64,
}

/// A run of EnVar, and every point that it ran, in order.
struct Watched<T> {
    estimate: Estimate<T>,
    points: Vec<Vec<f64>>,
}

impl Waves {
    fn new(seed: u64) -> Self {
        let rates = Seed::new(seed).normal_matrix(UNKNOWNS, OBSERVED);
        Self { rates, observed: Seed::new(seed).split(1).stream().normals(OBSERVED), seed }
    }

    fn residuals(&self, x: &[f64]) -> Vec<f64> {
        let misfit = |(rate, y): (&[f64], &f64)| (dot(rate, x).sin() - y) / SD;
        self.rates.columns().zip(&self.observed).map(misfit).chain(x.iter().copied()).collect()
    }

    /// L.
    fn curvature(&self) -> f64 {
        self.rates.columns().map(|rate| dot(rate, rate).powi(2)).sum::<f64>().sqrt() / SD
    }

    /// For |d| ≤ 1 the cost exceeds the linearised one by at most ½|d|²·(L·|r| + L²/4). And
    /// |d|² = |X·w|² is below |w|² times twice the expected trace of XᵀX, but for a freak draw.
    fn large_penalty(&self) -> f64 {
        let curvature = self.curvature();
        let misfit = norm(&self.residuals(&[0.0; UNKNOWNS]));
        2.0 * UNKNOWNS as f64 * SPREAD * SPREAD * (curvature * misfit + curvature * curvature / 4.0)
    }

    fn run<T: Real>(&self, update: Update, penalty: f64, iterations: usize) -> Watched<T> {
        let points = Mutex::new(Vec::new());
        let operator = FnOperator::new(UNKNOWNS, OBSERVED, |x: &[T], y: &mut [T]| {
            let x: Vec<f64> = cast(x);
            for (y, rate) in y.iter_mut().zip(self.rates.columns()) {
                *y = T::of(dot(rate, &x).sin());
            }
            points.lock().unwrap().push(x);
        });
        let observations = Gaussian::isotropic(cast(&self.observed), T::of(SD)).unwrap();
        let prior = Gaussian::isotropic(vec![T::zero(); UNKNOWNS], T::one()).unwrap();
        let problem = Problem::new(operator, observations).unwrap().with_prior(prior).unwrap();

        let method = EnVar::new(MEMBERS)
            .with_update(update)
            .with_penalty(Penalty::Constant(penalty))
            .with_spread(SPREAD)
            .with_seed(self.seed)
            .with_stopping(Stopping::after(iterations))
            .with_error_bars(ErrorBars::Skip);
        let estimate = method.solve(&problem).unwrap();
        let points = points.lock().unwrap().clone();
        Watched { estimate, points }
    }
}

fn never_rises<T: Real>(estimate: &Estimate<T>) -> bool {
    let rounding = 1.0 + 20.0 * T::epsilon().as_f64();
    estimate.history().is_sorted_by(|before, after| after.cost <= before.cost * rounding)
}

/// Eq. 54. A constant penalty is imposed, so no step is tested before it is taken.
fn a_large_penalty_makes_every_step_fall<T: Real>(seed: u64) {
    let waves = Waves::new(seed);
    for update in [Update::Scaled(1.0), Update::Resampled] {
        let Watched { estimate, points } = waves.run::<T>(update, waves.large_penalty(), 40);
        let history = estimate.history();
        assert_eq!(points.len(), 1 + 40 * (MEMBERS + 1), "a step was tried more than once");
        assert!(never_rises(&estimate) && history[40].cost < history[0].cost);
    }
}

/// The first surrogate, ½|r + Γ·w|² + ½σ²|w|² (Eqs. 29 and 59), from the members that EnVar ran.
struct Surrogate {
    residuals: Vec<f64>,
    perturbations: Matrix<f64>,
    responses: Matrix<f64>,
}

impl Surrogate {
    fn new(waves: &Waves, points: &[Vec<f64>]) -> Self {
        let residuals = waves.residuals(&points[0]);
        let members = &points[1..=MEMBERS];
        let responses: Vec<_> =
            members.iter().map(|x| difference(&waves.residuals(x), &residuals)).collect();
        let over_root = |columns: &[Vec<f64>]| {
            let entry = |row: usize, col: usize| columns[col][row] / (MEMBERS as f64).sqrt();
            Matrix::from_fn(columns[0].len(), MEMBERS, entry)
        };
        Self { perturbations: over_root(members), responses: over_root(&responses), residuals }
    }

    /// X·w, which is the point itself, since the start is 0.
    fn point(&self, weights: &[f64]) -> Vec<f64> {
        let mut point = vec![0.0; UNKNOWNS];
        self.perturbations.tangent(weights, &mut point).unwrap();
        point
    }

    fn value(&self, weights: &[f64], penalty: f64) -> f64 {
        let mut change = self.residuals.clone();
        self.responses.tangent(weights, &mut change).unwrap();
        let linearized: Vec<f64> = change.iter().zip(&self.residuals).map(|(a, b)| a + b).collect();
        half_square(&linearized) + penalty * half_square(weights)
    }

    /// Eq. 30.
    fn minimiser(&self, penalty: f64) -> Vec<f64> {
        let mut hessian = gram(self.responses.view());
        for k in 0..MEMBERS {
            hessian[(k, k)] += penalty;
        }
        let mut weights: Vec<f64> =
            self.responses.columns().map(|response| -dot(response, &self.residuals)).collect();
        Cholesky::new(hessian.view()).unwrap().solve(&mut weights);
        weights
    }
}

/// Eqs. 51 and 52, with the signs of a cost.
fn the_surrogate_touches_the_cost_from_above<T: Real>(seed: u64) {
    let waves = Waves::new(seed);
    let penalty = waves.large_penalty();
    let Watched { estimate, points } = waves.run::<T>(Update::Resampled, penalty, 1);
    let surrogate = Surrogate::new(&waves, &points);
    let cost = |weights: &[f64]| half_square(&waves.residuals(&surrogate.point(weights)));

    // It is the function that EnVar minimised, and at w = 0 it is the cost that EnVar reports.
    let step = surrogate.point(&surrogate.minimiser(penalty));
    let taken: Vec<f64> = cast(estimate.mean());
    assert!(norm(&difference(&taken, &step)) < 20.0 * T::epsilon().as_f64().sqrt() * norm(&step));
    let touching = surrogate.value(&[0.0; MEMBERS], penalty) / estimate.history()[0].cost;
    assert!((touching - 1.0).abs() < 20.0 * T::epsilon().as_f64());

    for direction in Seed::new(seed).split(2).normal_matrix::<f64>(MEMBERS, 20).columns() {
        for distance in [0.003, 0.03, 0.3] {
            let scale = distance / norm(&surrogate.point(direction));
            let weights: Vec<f64> = direction.iter().map(|weight| weight * scale).collect();
            assert!(surrogate.value(&weights, penalty) > cost(&weights));

            // Without the penalty the two part at second order, so their slopes agree too.
            let gap = (surrogate.value(&weights, 0.0) - cost(&weights)).abs();
            let bound = waves.curvature() * norm(&surrogate.residuals) * distance * distance;
            assert!(gap < bound, "{gap} at {distance}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn with_a_large_fixed_penalty_and_no_test_of_the_step_the_cost_never_rises(seed: u64) {
        a_large_penalty_makes_every_step_fall::<f32>(seed);
        a_large_penalty_makes_every_step_fall::<f64>(seed);
    }

    #[test]
    fn the_surrogate_touches_the_cost_and_lies_above_it_nearby(seed: u64) {
        the_surrogate_touches_the_cost_from_above::<f32>(seed);
        the_surrogate_touches_the_cost_from_above::<f64>(seed);
    }
}

#[test]
fn without_the_penalty_the_cost_does_rise() {
    let rises = |&seed: &u64| {
        !never_rises(&Waves::new(seed).run::<f64>(Update::Resampled, 0.0, 40).estimate)
    };
    assert!((0..10).filter(rises).count() >= 5);
}
