//! The estimators with fewer products than unknowns.

use crate::{line, problem, sd_error};
use varda_core::{Seed, SparseMatrix};
use varda_covariance::{BfgsEstimator, Hessian, Posterior};
use varda_optim::{DiagonalRule, Pairs};

#[test]
fn the_approximate_estimators_come_close_with_either_kind_of_prior() {
    // Each observation sees four neighbours, with a gain that varies along the line.
    let row = |k: usize| (k..k + 4).map(move |col| (col, 0.05 + 0.04 * (k % 7) as f64));
    let local = SparseMatrix::from_rows(600, (0..597).map(row)).unwrap();

    for length in [None, Some(1.0)] {
        let problem = problem::<f64, _>(&local, length);
        let hessian = Hessian::at(&problem, &[0.0; 600]).unwrap();
        let exact = hessian.exact().unwrap();
        let assert_within = |tolerance: f64, posterior: Posterior<f64>| {
            let error = sd_error(&posterior, &exact);
            assert!(error < tolerance, "{}: {error}", posterior.method());
            assert_eq!(posterior.warning(), None);
        };
        assert_within(0.01, hessian.posterior(32, Some(&line(600)), 1).unwrap());
        assert_within(0.06, hessian.monte_carlo(200, 1).unwrap());
        assert_within(0.06, hessian.random_probes(300, 1).unwrap());
        assert_within(0.06, hessian.random_gradients(2000, 1).unwrap());

        let mut pooled = Pairs::default();
        for seed in 0..5 {
            let (_, pairs) = hessian.inversion(10, seed).unwrap();
            pooled.append(pairs).unwrap();
        }
        assert_within(0.3, BfgsEstimator::default().posterior(&hessian, &pooled).unwrap());
        let plain = BfgsEstimator::new(DiagonalRule::LcDiag).posterior(&hessian, &pooled).unwrap();
        assert!(plain.variances().iter().all(|&variance| variance >= 0.0));
    }
}

#[test]
fn the_default_warns_on_a_problem_that_it_cannot_resolve() {
    // Every observation sees every unknown.
    let problem = problem::<f64, _>(Seed::new(1).normal_matrix(250, 300), None);
    let hessian = Hessian::at(&problem, &[0.0; 300]).unwrap();
    let exact = hessian.exact().unwrap();

    for coordinates in [None, Some(&line(300))] {
        let posterior = hessian.posterior(40, coordinates, 1).unwrap();
        assert!(sd_error(&posterior, &exact) > 0.1, "{}", posterior.method());
        assert!(posterior.warning().unwrap().contains("Monte-Carlo"));
    }
}
