//! The adjoint identity for whole blocks of vectors: Wᵀ·(A·U) = (Aᵀ·W)ᵀ·U.

use crate::{config, window};
use proptest::prelude::*;
use varda_core::internal::vector::{cast, dot, largest_gap, norm};
use varda_core::*;
use varda_ensemble::ModeFilter;
use varda_ensemble::varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_models::{Lorenz63, Lorenz96, Pendulum, Pointwise, Response};
use varda_variational::varda_linalg::{Correlation, Geometry, Spatial};
use varda_variational::varda_optim::LeastSquares;

/// `tangent_many` and `adjoint_many` are each other's transpose, and agree with the products of
/// single vectors.
#[track_caller]
fn blocks_hold<T: Real>(linear: &dyn LinearOperator<T>, columns: usize, seed: Seed) {
    let Shape { inputs, outputs } = linear.dimensions();
    let us = seed.split(0).normal_matrix::<T>(inputs, columns);
    let ws = seed.split(1).normal_matrix::<T>(outputs, columns);

    // The results start as NaN, so that a product that adds to its output, or skips a part, fails.
    let mut forward = Matrix::from_fn(outputs, columns, |_, _| T::nan());
    let mut back = Matrix::from_fn(inputs, columns, |_, _| T::nan());
    linear.tangent_many(us.view(), forward.view_mut()).unwrap();
    linear.adjoint_many(ws.view(), back.view_mut()).unwrap();

    let tolerance = T::of(100.0) * T::epsilon();
    for (u, image) in us.columns().zip(forward.columns()) {
        for (w, pull) in ws.columns().zip(back.columns()) {
            let size = norm(image) * norm(w) + norm(u) * norm(pull);
            assert!((dot(image, w) - dot(u, pull)).abs() <= tolerance * size);
        }
    }

    let last = columns - 1;
    let mut image = vec![T::nan(); outputs];
    linear.tangent(us.column(last), &mut image).unwrap();
    assert!(largest_gap(&image, forward.column(last)) <= (tolerance * norm(&image)).as_f64());
    let mut pull = vec![T::zero(); inputs];
    linear.add_adjoint(ws.column(last), &mut pull).unwrap();
    assert!(largest_gap(&pull, back.column(last)) <= (tolerance * norm(&pull)).as_f64());
}

/// The same of an operator's derivative at a random point.
#[track_caller]
fn derivative_holds<T: Real>(operator: &dyn Differentiable<T>, columns: usize, seed: Seed) {
    let x = seed.split(2).stream().normals(operator.shape().inputs);
    let mut y = vec![T::zero(); operator.shape().outputs];
    blocks_hold(&*operator.linearize(&x, &mut y).unwrap(), columns, seed);
}

/// With `size` in the thousands, the columns go to the threads.
fn matrices_hold<T: Real>(size: usize, columns: usize, seed: Seed) {
    let dense = seed.normal_matrix::<T>(4, size);
    blocks_hold(&dense, columns, seed);
    blocks_hold(&&dense, columns, seed);
    blocks_hold(&dense.to_sparse().unwrap(), columns, seed);
    blocks_hold::<T>(&Identity::new(size), columns, seed);

    let cubes = Pointwise::new(4, vec![3, 0, 3], Response::Power(3)).unwrap();
    derivative_holds::<T>(&cubes, columns, seed);
    derivative_holds(&FiniteDifference::<T, _>::new(&cubes), columns, seed);
    derivative_holds(&Chain::new(dense, cubes).unwrap(), columns, seed);
}

/// For the four times of [`window`]: errors of rank 2, 0, 1 and 2, the last correlated.
fn varying_errors<T: Real>() -> Vec<Box<dyn Covariance<T>>> {
    let diagonal = |sd: [f64; 2]| Box::new(Diagonal::new(cast(&sd)).unwrap());
    vec![diagonal([0.3, 0.1]), diagonal([0.0, 0.0]), diagonal([0.0, 0.5]), Box::new(correlated(2))]
}

fn correlated<T: Real>(size: usize) -> Spatial<T> {
    let positions = Position::along_line(size);
    let sd = vec![T::of(0.7); size];
    Spatial::new(Correlation::Exponential, 1.5, Geometry::Plane, &positions, sd).unwrap()
}

fn windows_hold<T: Real>(columns: usize, number: u64) {
    let seed = Seed::new(number);
    let strong = window::<T>(number, false);
    let steady = strong.clone().with_model_error(correlated(2)).unwrap();
    let varying = strong.clone().with_model_error_per_time(varying_errors()).unwrap();
    crate::derivatives_hold(&varying, number);
    for window in [strong, steady, varying] {
        derivative_holds(&window, columns, seed);
        derivative_holds(&window.shortened(3), columns, seed);
        derivative_holds(&window.with_memory_limit(50 * size_of::<T>()), columns, seed);
    }

    let models: [Box<dyn AdjointModel<T>>; 3] = [
        Box::new(Lorenz63::default()),
        Box::new(Lorenz96::new(21).unwrap().with_unknown_forcing()),
        Box::new(Pendulum::unknown_frequency()),
    ];
    for model in models {
        let all = Identity::new(model.size());
        let window = Window::new(model, Schedule::every(0.05, 3).unwrap(), all).unwrap();
        derivative_holds(&window, columns, seed);
    }
}

/// Every kind of prior with every kind of observation error, with the transform and without.
fn residuals_hold<T: Real>(columns: usize, seed: Seed) {
    let ones = vec![T::one(); 5];
    let even = Gaussian::isotropic(ones.clone(), T::of(0.5)).unwrap();
    let uneven = Gaussian::diagonal(ones.clone(), cast(&[0.5, 1.0, 2.0, 3.0, 0.1])).unwrap();
    let linked = Gaussian::new(ones.clone(), correlated(5)).unwrap();
    let partial = [Some(2.0), Some(0.0), None, Some(0.5), None].map(|sd| sd.map(T::of));
    let bounds = Bounds::new(cast(&[-50.0; 5]), cast(&[50.0; 5])).unwrap();

    for observations in [even, uneven.clone(), linked.clone()] {
        let data = Problem::new(seed.normal_matrix::<T>(5, 5), observations).unwrap();
        let with_linked = data.clone().with_prior(linked.clone()).unwrap();
        let problems = [
            data.clone().with_start(ones.clone()).unwrap(),
            data.clone().with_prior(uneven.clone()).unwrap(),
            data.with_partial_prior(ones.clone(), &partial).unwrap(),
            with_linked.clone().with_bounds(bounds.clone()).unwrap(),
            with_linked,
        ];
        for problem in &problems {
            derivative_holds(&Residuals::new(problem).unwrap(), columns, seed);
            derivative_holds(&Residuals::untransformed(problem).unwrap(), columns, seed);
        }
    }
}

/// In place of a minimiser, checks the residuals that it is handed.
struct Inspector {
    columns: usize,
    seed: u64,
}

impl<T: Real> LeastSquares<T> for Inspector {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        _: &[T],
        _: Option<&Bounds<T>>,
        _: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        derivative_holds(residuals, self.columns, Seed::new(self.seed));
        crate::derivatives_hold(residuals, self.seed);
        Err(Error::run("inspected"))
    }
}

/// The modified Cholesky filters stack the misfits on the root of the prior's inverse.
fn stacked_residuals_hold<T: Real>(columns: usize, seed: u64) {
    let mut ensemble = Seed::new(seed).normal_matrix::<T>(9, 20);
    let cubes = Pointwise::new(9, vec![7, 0, 3, 7], Response::Power(3)).unwrap();
    let observations = Gaussian::diagonal(cast(&[1.0; 4]), cast(&[0.5, 1.0, 2.0, 0.1])).unwrap();

    let estimator = ModifiedCholesky::new(Neighbourhood::Ring(2));
    let mut filter = ModeFilter::new(estimator, Inspector { columns, seed });
    let outcome = filter.analyze(ensemble.view_mut(), &cubes, &observations);
    assert_eq!(outcome.unwrap_err().cause(), "inspected");
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn of_matrices_and_chains(
        seed: u64,
        size in prop_oneof![1usize..40, 9000usize..9100],
        columns in 1usize..9,
    ) {
        matrices_hold::<f32>(size, columns, seed.into());
        matrices_hold::<f64>(size, columns, seed.into());
    }

    #[test]
    fn of_windows_with_steady_and_varying_model_error(seed: u64, columns in 1usize..6) {
        windows_hold::<f32>(columns, seed);
        windows_hold::<f64>(columns, seed);
    }

    #[test]
    fn of_residuals(seed: u64, columns in 1usize..6) {
        residuals_hold::<f32>(columns, seed.into());
        residuals_hold::<f64>(columns, seed.into());
    }

    #[test]
    fn of_the_stacked_residuals_of_the_sparse_filters(seed: u64, columns in 1usize..6) {
        stacked_residuals_hold::<f32>(columns, seed);
        stacked_residuals_hold::<f64>(columns, seed);
    }
}
