//! The estimators where they should equal a dense inverse.

use crate::{PRIOR_SD, config, dense, inverse, problem};
use proptest::prelude::*;
use std::sync::Mutex;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{Differentiable, Identity, LinearOperator, Matrix, Operator, Real, Seed, Shape};
use varda_covariance::{Hessian, Posterior};
use varda_linalg::internal::{gram, multiply, times_transpose};

const UNKNOWNS: usize = 8;
const OBSERVATIONS: usize = 5;

fn jacobian<T: Real>(seed: u64) -> Matrix<T> {
    Seed::new(seed).normal_matrix(OBSERVATIONS, UNKNOWNS)
}

fn square(entry: impl Fn(usize, usize) -> f64) -> Matrix<f64> {
    Matrix::from_fn(UNKNOWNS, UNKNOWNS, entry)
}

fn full_budgets_are_exact<T: Real>(seed: u64) {
    // P = (B⁻¹ + HᵀH)⁻¹, and the degrees of freedom for signal are tr(P·HᵀH).
    let length = 2.0;
    let prior = square(|a, b| PRIOR_SD.powi(2) * (-(a.abs_diff(b) as f64) / length).exp());
    let precision = inverse(&prior);
    let data_term = gram(jacobian::<f64>(seed).view());
    let exact = inverse(&square(|a, b| data_term[(a, b)] + precision[(a, b)]));
    let kernel = multiply(exact.view(), data_term.view());
    let signal = (0..UNKNOWNS).map(|k| kernel[(k, k)]).sum();

    let problem = problem(jacobian::<T>(seed), Some(length));
    let point = [T::zero(); UNKNOWNS];
    let hessian = Hessian::at(&problem, &point).unwrap();
    let posteriors = [
        hessian.exact().unwrap(),
        Posterior::by_differences(&problem, &point, 1.0).unwrap(),
        hessian.lanczos(UNKNOWNS, seed).unwrap(),
        hessian.posterior(UNKNOWNS, None, seed).unwrap(),
    ];

    let tolerance = 100.0 * T::epsilon().as_f64().sqrt();
    for posterior in posteriors {
        let method = posterior.method();
        let assert_near = |found: T, expected: f64| {
            assert!((found.as_f64() - expected).abs() < tolerance, "{method}: {found}, {expected}");
        };
        let gap = largest_gap(dense(&posterior).as_slice(), exact.as_slice());
        assert!(gap < tolerance, "{method}: {gap}");

        let total_sd = posterior.sd_of_total(&[T::one(); UNKNOWNS]).unwrap();
        assert_near(total_sd, exact.as_slice().iter().sum::<f64>().sqrt());
        assert_near(posterior.variances()[3], exact[(3, 3)]);
        assert_near(posterior.covariance(5, 1).unwrap(), exact[(5, 1)]);
        assert_near(posterior.error_reduction()[0], 1.0 - exact[(0, 0)].sqrt() / PRIOR_SD);
        assert_near(posterior.degrees_of_freedom(), signal);
    }
}

/// A matrix that keeps each gradient that its adjoint gives.
struct Recorder<T> {
    matrix: Matrix<T>,
    gradients: Mutex<Vec<Vec<f64>>>,
}

impl<T: Real> Operator<T> for Recorder<T> {
    fn shape(&self) -> Shape {
        self.matrix.dimensions()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> varda_core::Result<()> {
        self.matrix.tangent(x, y)
    }
}

impl<T: Real> LinearOperator<T> for Recorder<T> {
    fn dimensions(&self) -> Shape {
        self.matrix.dimensions()
    }

    fn tangent(&self, x: &[T], y: &mut [T]) -> varda_core::Result<()> {
        self.matrix.tangent(x, y)
    }

    fn adjoint(&self, y: &[T], x: &mut [T]) -> varda_core::Result<()> {
        self.matrix.adjoint(y, x)?;
        self.gradients.lock().unwrap().push(cast(x));
        Ok(())
    }
}

impl<T: Real> Differentiable<T> for Recorder<T> {
    fn linearize(
        &self,
        x: &[T],
        y: &mut [T],
    ) -> varda_core::Result<Box<dyn LinearOperator<T> + '_>> {
        self.matrix.tangent(x, y)?;
        Ok(Box::new(self))
    }
}

fn woodbury<T: Real>(seed: u64) {
    let count = 3;
    let recorder = Recorder { matrix: jacobian::<T>(seed), gradients: Mutex::default() };
    let problem = problem(recorder, None);
    let hessian = Hessian::at(&problem, &[T::zero(); UNKNOWNS]).unwrap();
    let posterior = hessian.random_gradients(count, seed).unwrap();

    // The inverse of B⁻¹ plus the mean of ∇J·∇Jᵀ (Bousserez et al. 2015, Eq. 10).
    let gradients = Matrix::from_columns(&problem.operator().gradients.lock().unwrap()).unwrap();
    let sums = times_transpose(gradients.view(), gradients.view());
    let precision = |a, b| f64::from(a == b) / PRIOR_SD.powi(2);
    let exact = inverse(&square(|a, b| sums[(a, b)] / count as f64 + precision(a, b)));

    let gap = largest_gap(dense(&posterior).as_slice(), exact.as_slice());
    assert!(gap < 2000.0 * T::epsilon().as_f64(), "{gap}");
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn with_a_full_budget_each_operation_equals_the_dense_inverse(seed: u64) {
        full_budgets_are_exact::<f32>(seed);
        full_budgets_are_exact::<f64>(seed);
    }

    #[test]
    fn woodbury_equals_the_dense_inverse(seed: u64) {
        woodbury::<f32>(seed);
        woodbury::<f64>(seed);
    }
}

#[test]
fn a_dense_solve_that_would_not_fit_is_refused() {
    let problem = problem::<f64, _>(Identity::new(100_000), None);
    let hessian = Hessian::at(&problem, &vec![0.0; 100_000]).unwrap();
    assert!(hessian.exact().unwrap_err().cause().contains("too large"));
}
