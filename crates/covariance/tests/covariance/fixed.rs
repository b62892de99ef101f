//! A prior that holds some unknowns fixed, with an sd of 0.

use crate::{PRIOR_SD, problem};
use varda_core::internal::vector::largest_gap;
use varda_core::{Gaussian, Position, PosteriorErrors, Problem, Real, Seed, SparseMatrix};
use varda_covariance::{BfgsEstimator, Coordinates, Hessian, Posterior};
use varda_linalg::Geometry;

const SIZE: usize = 90;

/// Each observation sees three neighbours, of which only those in `columns` are unknowns.
fn sums<T: Real>(columns: &[usize]) -> SparseMatrix<T> {
    let row = |first: usize| {
        let places = (first..first + 3).filter_map(|k| columns.binary_search(&k).ok());
        places.map(move |place| (place, T::of(0.1 + 0.05 * (first % 5) as f64)))
    };
    SparseMatrix::from_rows(columns.len(), (0..SIZE - 2).map(row)).unwrap()
}

fn every_estimate<T: Real>(
    problem: &Problem<T, SparseMatrix<T>>,
    columns: &[usize],
) -> Vec<Posterior<T>> {
    let positions = columns.iter().map(|&k| Position::new(k as f64, 0.0)).collect();
    let line = Coordinates::new(Geometry::Plane, positions, 0.0).unwrap();
    let point = vec![T::zero(); columns.len()];
    let hessian = Hessian::at(problem, &point).unwrap();
    let (_, pairs) = hessian.inversion(5, 1).unwrap();
    vec![
        hessian.exact().unwrap(),
        Posterior::by_differences(problem, &point, 1.0).unwrap(),
        hessian.monte_carlo(10, 1).unwrap(),
        hessian.random_gradients(20, 1).unwrap(),
        hessian.lanczos(10, 1).unwrap(),
        hessian.posterior(24, None, 1).unwrap(),
        hessian.posterior(24, Some(&line), 1).unwrap(),
        BfgsEstimator::default().posterior(&hessian, &pairs).unwrap(),
        BfgsEstimator::default().with_growing_cycles(true).posterior(&hessian, &pairs).unwrap(),
    ]
}

fn fixing_is_leaving_out<T: Real>() {
    let all: Vec<usize> = (0..SIZE).collect();
    let free: Vec<usize> = (0..SIZE).filter(|k| k % 7 > 2).collect();
    let sd = |k| if free.contains(k) { T::of(PRIOR_SD) } else { T::zero() };
    let prior = Gaussian::diagonal(vec![T::zero(); SIZE], all.iter().map(sd).collect()).unwrap();
    let with_fixed = every_estimate(&problem(sums(&all), None).with_prior(prior).unwrap(), &all);
    let without = every_estimate(&problem(sums(&free), None), &free);

    let tolerance = 10.0 * T::epsilon().as_f64().sqrt();
    for (found, reduced) in with_fixed.iter().zip(&without) {
        let method = found.method();
        let mut expected = vec![T::zero(); SIZE];
        for (&unknown, sd) in free.iter().zip(reduced.sd()) {
            expected[unknown] = sd;
        }
        assert!(largest_gap(&found.sd(), &expected) < tolerance, "{method}");

        let signal_gap = found.degrees_of_freedom() - reduced.degrees_of_freedom();
        assert!(signal_gap.abs().as_f64() < 10.0 * tolerance, "{method}");
        let own_error = |posterior: &Posterior<T>| posterior.estimated_error().unwrap_or(0.0);
        assert!((own_error(found) - own_error(reduced)).abs() < tolerance, "{method}");

        // The first unknown is fixed, and the fourth is free.
        assert_eq!(found.error_reduction()[0], T::zero());
        assert_eq!(found.correlation(0, 3), None);
        let draw = found.draws(1, Seed::new(1)).unwrap();
        assert!(draw[(0, 0)] == T::zero() && draw[(3, 0)] != T::zero(), "{method}");
    }
}

#[test]
fn each_estimator_gives_what_it_gives_with_the_fixed_unknowns_left_out() {
    fixing_is_leaving_out::<f32>();
    fixing_is_leaving_out::<f64>();
}
