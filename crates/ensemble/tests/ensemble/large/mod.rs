//! EnVar with far fewer members than unknowns: with memory, and with local weights.

mod darcy;
mod limits;
mod local;
mod memory;
mod predictions;

use std::ops::ControlFlow;
use std::sync::Arc;
use varda_core::internal::vector::{self, cast};
use varda_core::{
    Estimate, Gaussian, Identity, Iteration, Matrix, Operator, Position, Problem, Real, Schedule,
    Seed, Window,
};
use varda_linalg::internal::{Cholesky, multiply, times_transpose};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::Lorenz96;

fn unwatched<T>(_: &Iteration, _: &[T]) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

fn sds<T: Real>(estimate: &Estimate<T>) -> Vec<f64> {
    estimate.sd().into_iter().map(|sd| sd.unwrap().as_f64()).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn ratios(found: &[f64], exact: &[f64]) -> Vec<f64> {
    found.iter().zip(exact).map(|(found, exact)| found / exact).collect()
}

fn rms_gap(a: &[f64], b: &[f64]) -> f64 {
    vector::norm(&vector::difference(a, b)) / (a.len() as f64).sqrt()
}

/// The RMS distance between two points, in units of `sd`.
fn distance<T: Real>(found: &[T], exact: &[f64], sd: &[f64]) -> f64 {
    rms_gap(&ratios(&cast(found), sd), &ratios(exact, sd))
}

/// The cost never rises, it does fall, and it is the cost at the estimate.
fn assert_monotone<T: Real, G: Operator<T>>(found: &Estimate<T>, problem: &Problem<T, G>) {
    assert!(found.history().is_sorted_by(|before, after| after.cost <= before.cost));
    assert!(found.cost().as_f64() < 0.9 * found.history()[0].cost);
    assert!((found.cost() / problem.cost(found.mean()).unwrap() - T::one()).abs() < T::of(1e-3));
}

/// A prior with an sd of 1 on a line of cells.
fn correlated<T: Real>(kind: Correlation, length: f64, size: usize) -> Gaussian<T> {
    let line = Position::along_line(size);
    let covariance = Spatial::new(kind, length, Geometry::Plane, &line, vec![T::one(); size]);
    Gaussian::new(vec![T::zero(); size], covariance.unwrap()).unwrap()
}

/// Observations of `truth`, with errors of this sd.
fn twin<T: Real, G: Operator<T>>(operator: G, truth: &[T], sd: f64, seed: u64) -> Problem<T, G> {
    let mut observed = vec![T::zero(); operator.shape().outputs];
    operator.apply(truth, &mut observed).unwrap();
    let noise = Seed::new(seed).split(1).stream().normals(observed.len());
    vector::add_scaled(&mut observed, T::of(sd), &noise);
    Problem::new(operator, Gaussian::isotropic(observed, T::of(sd)).unwrap()).unwrap()
}

type Chaotic<T> = Problem<T, Arc<Window<T, Lorenz96, Identity>>>;

/// Nakano's Lorenz-96 window with so many observation times, and its truth.
fn lorenz<T: Real>(size: usize, times: usize, seed: u64) -> (Chaotic<T>, Vec<T>) {
    let model = Lorenz96::new(size).unwrap();
    let truth = model.spun_up(seed).unwrap();
    let window = Window::new(model, Schedule::every(0.01, times).unwrap(), Identity::new(size));
    let prior = Gaussian::isotropic(vec![T::zero(); size], T::of(5.0)).unwrap();
    (twin(Arc::new(window.unwrap()), &truth, 0.5, seed).with_prior(prior).unwrap(), truth)
}

/// The Kalman analysis of a linear problem with independent observations and a prior mean of zero.
struct Kalman {
    mean: Vec<f64>,
    covariance: Matrix<f64>,
}

impl Kalman {
    fn of(problem: &Problem<f64, Matrix<f64>>) -> Self {
        let prior = problem.prior().unwrap().covariance();
        let mut root = Matrix::zeros(prior.size(), prior.rank());
        for (unit, column) in Matrix::identity(prior.rank()).columns().zip(root.columns_mut()) {
            prior.root(unit, column);
        }
        let mut covariance = times_transpose(root.view(), root.view());

        // Kᵀ = (H·B·Hᵀ + R)⁻¹·H·B.
        let cross = multiply(problem.operator().view(), covariance.view());
        let mut total = times_transpose(cross.view(), problem.operator().view());
        for (k, sd) in problem.observations().sd().into_iter().enumerate() {
            total[(k, k)] += sd * sd;
        }
        let mut gain = cross.clone();
        Cholesky::new(total.view()).unwrap().solve(gain.as_mut_slice());

        let removed = multiply(gain.view().transposed().view(), cross.view());
        vector::add_scaled(covariance.as_mut_slice(), -1.0, removed.as_slice());
        let mean = gain.columns().map(|row| vector::dot(row, problem.observations().mean()));
        Self { mean: mean.collect(), covariance }
    }

    fn sd(&self) -> Vec<f64> {
        (0..self.mean.len()).map(|k| self.covariance[(k, k)].sqrt()).collect()
    }

    /// The sd of each output of a linear map.
    fn sd_of(&self, map: &Matrix<f64>) -> Vec<f64> {
        let cross = multiply(map.view(), self.covariance.view());
        let mapped = times_transpose(cross.view(), map.view());
        (0..map.rows()).map(|k| mapped[(k, k)].sqrt()).collect()
    }
}

/// A random linear operator, with data from a draw of the prior.
fn linear<T: Real>(outputs: usize, prior: Gaussian<T>, seed: u64) -> Problem<T, Matrix<T>> {
    let operator = Seed::new(seed).normal_matrix(outputs, prior.size());
    let truth = prior.sample(1, Seed::new(seed).split(usize::MAX - 1));
    twin(operator, truth.as_slice(), 1.0, seed).with_prior(prior).unwrap()
}

fn white<T: Real>(size: usize) -> Gaussian<T> {
    Gaussian::isotropic(vec![T::zero(); size], T::one()).unwrap()
}
