//! The least-squares minimisers: bounds, error bars and refusals.

use varda_core::{Bounds, FiniteDifference, FnOperator, Matrix};
use varda_optim::internal::unwatched;
use varda_optim::{LeastSquares, LevenbergMarquardt, LocalSearch, Proposal};

#[test]
fn levenberg_marquardt_keeps_to_bounds_and_names_what_is_undetermined() {
    // Only x₁ + x₂ is seen, and x₀ would go to 3.
    let residuals = FnOperator::new(3, 2, |x: &[f64], r: &mut [f64]| {
        assert!(x[0] <= 2.0);
        r[0] = x[0] - 3.0;
        r[1] = x[1] - 1.0 + x[2];
    });
    let bounds = Bounds::new(vec![-9.0; 3], vec![2.0, 9.0, 9.0]).unwrap();
    let residuals = FiniteDifference::new(residuals).with_bounds(bounds.clone()).unwrap();

    let found = LevenbergMarquardt::default()
        .minimize_squares(&residuals, &[0.0; 3], Some(&bounds), &mut unwatched)
        .unwrap();

    assert!(found.converged());
    assert_eq!(found.mean()[0], 2.0);
    assert!((found.cost() - 0.5).abs() < 1e-12);
    assert!(matches!(found.sd()[..], [Some(sd), None, None] if (sd - 1.0).abs() < 1e-6));
}

#[test]
fn a_cooling_factor_outside_zero_to_one_is_refused() {
    let search = LocalSearch::annealing(Proposal::RandomWalk, 1.0);
    let error = search.walk(&Matrix::identity(2), &[1.0, 1.0], None).unwrap_err();
    assert!(error.cause().contains("cooling factor is 1"));
}
