//! Predictions and draws from every form of posterior, against its dense covariance.

use crate::{dense, line, problem};
use varda_core::internal::vector::cast;
use varda_core::{Matrix, PosteriorErrors, Real, Seed};
use varda_covariance::{BfgsEstimator, Hessian, Posterior};
use varda_linalg::internal::{multiply, times_transpose};

const SIZE: usize = 40;

/// A posterior of each form, with a diagonal prior and with a correlated one.
fn every_form<T: Real>() -> Vec<Posterior<T>> {
    let coordinates = line(SIZE);
    let mut posteriors = Vec::new();
    for length in [None, Some(2.0)] {
        let problem = problem(Seed::new(1).normal_matrix::<T>(25, SIZE), length);
        let hessian = Hessian::at(&problem, &[T::zero(); SIZE]).unwrap();
        let (_, pairs) = hessian.inversion(10, 1).unwrap();
        posteriors.extend([
            hessian.exact().unwrap(),
            hessian.monte_carlo(10, 1).unwrap(),
            hessian.random_gradients(15, 1).unwrap(),
            hessian.lanczos(15, 1).unwrap(),
            hessian.random_probes(15, 1).unwrap(),
            hessian.lattice_probes(&coordinates, SIZE, 1).unwrap(),
            hessian.lattice_probes(&coordinates, 10, 1).unwrap(),
            BfgsEstimator::default().posterior(&hessian, &pairs).unwrap(),
        ]);
    }
    posteriors
}

fn predictions_match<T: Real>() {
    for posterior in every_form::<T>() {
        // Few outputs go through the map's adjoint, and many through its tangent.
        for outputs in [3, 35, 70] {
            let map = Seed::new(2).normal_matrix::<f64>(outputs, SIZE);
            let mapped = multiply(map.view(), dense(&posterior).view());
            let expected = times_transpose(mapped.view(), map.view());

            let map = Seed::new(2).normal_matrix::<T>(outputs, SIZE);
            let found = posterior.prediction_sds(&map).unwrap();
            assert_eq!(found.len(), outputs);
            for (output, sd) in found.into_iter().enumerate() {
                let ratio = sd.unwrap().as_f64() / expected[(output, output)].sqrt();
                assert!((ratio - 1.0).abs() < 3e-3, "{}: {ratio}", posterior.method());
            }
        }
    }
}

#[test]
fn the_sds_of_predictions_are_those_of_the_dense_covariance() {
    predictions_match::<f32>();
    predictions_match::<f64>();
}

fn draws_match<T: Real>() {
    const COUNT: usize = 1000;
    for posterior in every_form::<T>() {
        let draws = posterior.draws(COUNT, Seed::new(3)).unwrap();
        let draws = Matrix::<f64>::from_vec(cast(draws.as_slice()), SIZE, COUNT).unwrap();
        let sums = times_transpose(draws.view(), draws.view());

        // A sample covariance of N draws has the variance (Pᵢᵢ·Pⱼⱼ + Pᵢⱼ²)/N.
        let expected = dense(&posterior);
        for row in 0..SIZE {
            for col in 0..=row {
                let entry = expected[(row, col)];
                let variance = expected[(row, row)] * expected[(col, col)] + entry * entry;
                let gap = sums[(row, col)] / COUNT as f64 - entry;
                let limit = 5.0 * (variance / COUNT as f64).sqrt();
                assert!(gap.abs() < limit, "{}: {gap} at {row}, {col}", posterior.method());
            }
        }
    }
}

#[test]
fn draws_have_the_dense_covariance() {
    draws_match::<f32>();
    draws_match::<f64>();
}

#[test]
fn a_map_of_the_wrong_size_or_with_nan_is_refused() {
    for posterior in every_form::<f64>() {
        assert!(posterior.total_sd(&[1.0; SIZE + 1]).is_err());
        assert!(posterior.total_sd(&[f64::NAN; SIZE]).is_err());
    }
}
