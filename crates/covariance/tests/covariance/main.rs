//! The estimators against dense inverses.

mod error_bars;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_core::internal::stats::rms;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{
    Covariance, Differentiable, Gaussian, LinearOperator, Matrix, Position, Problem, Real, Seed,
    SparseMatrix,
};
use varda_covariance::*;
use varda_linalg::internal::{Cholesky, gram, multiply, times_transpose};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_optim::DiagonalRule;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn inverse(matrix: &Matrix<f64>) -> Matrix<f64> {
    let mut inverse = Matrix::identity(matrix.rows());
    Cholesky::new(matrix.view()).unwrap().solve(inverse.as_mut_slice());
    inverse
}

/// Unknowns on a line, with a prior sd of 2 and a correlation over `length`, and observations with an sd of 1.
fn problem<T: Real, G: Differentiable<T>>(operator: G, length: Option<f64>) -> Problem<T, G> {
    let (size, count) = (operator.shape().inputs, operator.shape().outputs);
    let spatial = |length| {
        Spatial::new(
            Correlation::Exponential,
            length,
            Geometry::Plane,
            &Position::along_line(size),
            vec![T::of(2.0); size],
        )
        .unwrap()
    };
    let prior = length.map_or_else(
        || Gaussian::isotropic(vec![T::zero(); size], T::of(2.0)),
        |length| Gaussian::new(vec![T::zero(); size], spatial(length)),
    );
    Problem::new(operator, Gaussian::isotropic(vec![T::zero(); count], T::one()).unwrap())
        .unwrap()
        .with_prior(prior.unwrap())
        .unwrap()
}

fn dense<T: Real>(posterior: &Posterior<T>) -> Vec<f64> {
    (0..posterior.variances().len()).flat_map(|k| cast(&posterior.column(k).unwrap())).collect()
}

fn error<T: Real>(estimate: &Posterior<T>, exact: &Posterior<T>) -> f64 {
    rms(estimate.sd().into_iter().zip(exact.sd()).map(|(a, b)| (a / b).as_f64() - 1.0))
}

fn full_budgets_are_exact<T: Real>(seed: u64) {
    let jacobian = Seed::new(seed).normal_matrix::<f64>(5, 8);
    let (data, precision) = (
        gram(jacobian.view()),
        inverse(&Matrix::from_fn(8, 8, |a, b| 4.0 * (-0.5 * a.abs_diff(b) as f64).exp())),
    );
    let exact = inverse(&Matrix::from_fn(8, 8, |a, b| data[(a, b)] + precision[(a, b)]));
    let problem = problem(Seed::new(seed).normal_matrix::<T>(5, 8), Some(2.0));
    let (x, tolerance) = (vec![T::zero(); 8], 100.0 * T::epsilon().as_f64().sqrt());
    let hessian = Hessian::at(&problem, &x).unwrap();
    for posterior in [
        hessian.exact(),
        Posterior::by_differences(&problem, &x, 1.0),
        hessian.lanczos(8, seed),
        hessian.posterior(8, None, seed),
    ]
    .map(Result::unwrap)
    {
        assert!(
            largest_gap(&dense(&posterior), exact.as_slice()) < tolerance,
            "{}",
            posterior.method()
        );
        let signal: f64 = (0..8).map(|k| multiply(exact.view(), data.view())[(k, k)]).sum();
        let found = [
            posterior.variances()[3],
            posterior.covariance(5, 1).unwrap(),
            posterior.sd_of_total(&[T::one(); 8]).unwrap(),
            posterior.error_reduction()[0],
            posterior.degrees_of_freedom(),
        ];
        assert!(
            largest_gap(
                &cast(&found),
                &[
                    exact[(3, 3)],
                    exact[(5, 1)],
                    exact.as_slice().iter().sum::<f64>().sqrt(),
                    1.0 - exact[(0, 0)].sqrt() / 2.0,
                    signal
                ]
            ) < tolerance
        );
    }
}

/// Keeps each gradient that its adjoint gives.
struct Spy<T>(Matrix<T>, std::sync::Mutex<Vec<Vec<f64>>>);

impl<T: Real> varda_core::Operator<T> for Spy<T> {
    fn shape(&self) -> varda_core::Shape {
        self.0.dimensions()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> varda_core::Result<()> {
        self.0.tangent(x, y)
    }
}

impl<T: Real> LinearOperator<T> for Spy<T> {
    fn dimensions(&self) -> varda_core::Shape {
        self.0.dimensions()
    }

    fn tangent(&self, x: &[T], y: &mut [T]) -> varda_core::Result<()> {
        self.0.tangent(x, y)
    }

    fn adjoint(&self, y: &[T], x: &mut [T]) -> varda_core::Result<()> {
        self.0.adjoint(y, x).map(|()| self.1.lock().unwrap().push(cast(x)))
    }
}

impl<T: Real> Differentiable<T> for Spy<T> {
    fn linearize(
        &self,
        _: &[T],
        _: &mut [T],
    ) -> varda_core::Result<Box<dyn LinearOperator<T> + '_>> {
        Ok(Box::new(self))
    }
}

fn woodbury<T: Real>(seed: u64) {
    let problem = problem(Spy(Seed::new(seed).normal_matrix::<T>(5, 8), Default::default()), None);
    let posterior =
        Hessian::at(&problem, &[T::zero(); 8]).unwrap().random_gradients(3, seed).unwrap();
    let gradients = Matrix::from_columns(&problem.operator().1.lock().unwrap()).unwrap();
    let data = times_transpose(gradients.view(), gradients.view());
    let exact =
        inverse(&Matrix::from_fn(8, 8, |a, b| data[(a, b)] / 3.0 + f64::from(a == b) / 4.0));
    assert!(largest_gap(&dense(&posterior), exact.as_slice()) < 2000.0 * T::epsilon().as_f64());
}

fn inverts_the_sample<T: Real>(seed: u64) {
    let ensemble = Seed::new(seed).normal_matrix::<T>(6, 30);
    let (mean, every) = (
        ensemble.view().mean(),
        [
            Neighbourhood::Ring(6),
            Neighbourhood::Square { columns: 3, radius: 3 },
            Neighbourhood::Lists(vec![(0..6).collect(); 6]),
        ],
    );
    let anomalies = Matrix::from_fn(30, 6, |member, row| {
        (ensemble[(row, member)] - mean[row]).as_f64() / 29f64.sqrt()
    });
    for neighbourhood in every {
        let estimate = ModifiedCholesky::new(neighbourhood)
            .with_regression(Regression::Ridge(0.0))
            .estimate(ensemble.view())
            .unwrap();
        let precision = gram(estimate.precision_root().to_matrix().unwrap().view());
        assert!(
            largest_gap(&cast(precision.as_slice()), inverse(&gram(anomalies.view())).as_slice())
                < 1000.0 * T::epsilon().as_f64()
        );
    }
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

    #[test]
    fn modified_cholesky_with_every_predecessor_inverts_the_sample_covariance(seed: u64) {
        inverts_the_sample::<f32>(seed);
        inverts_the_sample::<f64>(seed);
    }
}

#[test]
fn the_approximate_estimators_come_close_with_either_kind_of_prior() {
    let local = SparseMatrix::from_rows(
        600,
        (0..597).map(|k| (k..k + 4).map(move |col| (col, 0.05 + 0.04 * (k % 7) as f64))),
    )
    .unwrap();
    let coordinates = Coordinates::new(Geometry::Plane, Position::along_line(600), 0.0).unwrap();
    for length in [None, Some(1.0)] {
        let problem = problem::<f64, _>(&local, length);
        let hessian = Hessian::at(&problem, &[0.0; 600]).unwrap();
        let (exact, mut pairs) = (hessian.exact().unwrap(), varda_optim::Pairs::default());
        (0..5).for_each(|seed| pairs.append(hessian.inversion(10, seed).unwrap().1).unwrap());
        let all = [
            (hessian.posterior(32, Some(&coordinates), 1), 0.01),
            (hessian.monte_carlo(200, 1), 0.06),
            (hessian.random_probes(300, 1), 0.06),
            (hessian.random_gradients(2000, 1), 0.06),
            (BfgsEstimator::default().posterior(&hessian, &pairs), 0.3),
        ];
        for (posterior, tolerance) in
            all.map(|(posterior, tolerance)| (posterior.unwrap(), tolerance))
        {
            assert!(
                error(&posterior, &exact) < tolerance && posterior.warning().is_none(),
                "{}: {}",
                posterior.method(),
                error(&posterior, &exact)
            );
        }
        let plain = BfgsEstimator::new(DiagonalRule::LcDiag).posterior(&hessian, &pairs).unwrap();
        assert!(plain.variances().iter().all(|&variance| variance >= 0.0));
    }
}

#[test]
fn the_default_warns_on_a_problem_that_it_cannot_resolve() {
    // Every observation sees every unknown.
    let problem = problem::<f64, _>(Seed::new(1).normal_matrix(250, 300), None);
    let (hessian, coordinates) = (
        Hessian::at(&problem, &[0.0; 300]).unwrap(),
        Coordinates::new(Geometry::Plane, Position::along_line(300), 0.0).unwrap(),
    );
    for coordinates in [None, Some(&coordinates)] {
        let posterior = hessian.posterior(40, coordinates, 1).unwrap();
        assert!(
            error(&posterior, &hessian.exact().unwrap()) > 0.1
                && posterior.warning().is_some_and(|warning| warning.contains("Monte-Carlo")),
            "{}",
            posterior.method()
        );
    }
}

#[test]
fn a_dense_solve_that_would_not_fit_is_refused() {
    let problem = problem::<f64, _>(varda_core::Identity::new(100_000), None);
    assert!(
        Hessian::at(&problem, &vec![0.0; 100_000])
            .unwrap()
            .exact()
            .is_err_and(|error| error.cause().contains("too large"))
    );
}

#[test]
fn more_neighbours_than_members_are_safe_and_a_collapsed_ensemble_is_refused() {
    let estimator = ModifiedCholesky::new(Neighbourhood::Ring(10));
    let variances =
        estimator.estimate(Seed::new(1).normal_matrix::<f64>(30, 5).view()).unwrap().variances();
    assert!(variances.iter().all(|variance| (1e-3..1e2).contains(variance)));
    assert!(
        estimator
            .estimate(Matrix::<f64>::zeros(30, 5).view())
            .unwrap_err()
            .cause()
            .contains("collapsed")
    );
}
