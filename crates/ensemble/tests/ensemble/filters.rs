//! One analysis of each filter.

use crate::{Moments, config, kalman, moments};
use proptest::prelude::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{Filter, Gaussian, Identity, Matrix, Position, Real, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood, Regression};
use varda_ensemble::*;
use varda_linalg::{Geometry, gaspari_cohn};
use varda_models::{Pointwise, Response};
use varda_optim::{LevenbergMarquardt, LocalSearch, Proposal, Stopping};

fn analysis<T: Real, H>(
    filter: &mut dyn Filter<T, H>,
    prior: &Matrix<T>,
    operator: &H,
    observations: &Gaussian<T>,
) -> Matrix<T> {
    let mut ensemble = prior.clone();
    filter.analyze(ensemble.view_mut(), operator, observations).unwrap();
    ensemble
}

/// A random ensemble, and four random linear observations of it with an sd of 1.
struct Linear<T: Real> {
    prior: Matrix<T>,
    operator: Matrix<T>,
    observations: Gaussian<T>,
}

impl<T: Real> Linear<T> {
    fn new(seed: u64, size: usize, members: usize) -> Self {
        let seed = Seed::new(seed);
        Self {
            prior: seed.split(0).normal_matrix(size, members),
            operator: seed.split(1).normal_matrix(4, size),
            observations: Gaussian::isotropic(seed.stream().normals(4), T::one()).unwrap(),
        }
    }

    fn analysis(&self, filter: &mut dyn Filter<T, Matrix<T>>) -> Matrix<T> {
        analysis(filter, &self.prior, &self.operator, &self.observations)
    }

    fn kalman(&self) -> Moments {
        kalman(moments(self.prior.view()), &self.operator, self.observations.mean())
    }
}

fn schemes_equal_kalman<T: Real>(seed: u64, members: usize) {
    let problem = Linear::<T>::new(seed, 6, members);
    let (exact_mean, exact_covariance) = problem.kalman();
    let tolerance = 3000.0 * T::epsilon().as_f64();

    for scheme in [Scheme::Transform, Scheme::Serial, Scheme::Stochastic, Scheme::Deterministic] {
        for rotations in [false, true] {
            let mut filter = EnKf::new(scheme).with_rotations(rotations);
            let (mean, covariance) = moments(problem.analysis(&mut filter).view());
            assert!(largest_gap(&mean, &exact_mean) < tolerance, "{scheme:?}");

            // Only the square-root filters promise the covariance.
            if matches!(scheme, Scheme::Transform | Scheme::Serial) {
                let gap = largest_gap(covariance.as_slice(), exact_covariance.as_slice());
                assert!(gap < tolerance, "{scheme:?}");
            }
        }
    }
}

fn mlef_equals_etkf<T: Real>(seed: u64, members: usize) {
    let problem = Linear::<T>::new(seed, 6, members);
    let etkf = problem.analysis(&mut EnKf::default());
    let (_, exact_covariance) = problem.kalman();
    let tolerance = 3000.0 * T::epsilon().as_f64();

    // MLEF carries the mean, and then the mean plus each column of the covariance's root.
    let Linear { prior, operator, observations } = problem;
    let mean = prior.view().mean();
    let scale = T::of(members as f64 - 1.0).sqrt();
    let carried = Matrix::from_fn(6, members + 1, |row, col| match col {
        0 => mean[row],
        _ => mean[row] + (prior[(row, col - 1)] - mean[row]) / scale,
    });

    let one_step = || Mlef::default().with_stopping(Stopping::after(1));
    let filters: [&mut dyn Filter<T, _>; 2] = [&mut one_step(), &mut TangentMlef::new(one_step())];
    for filter in filters {
        let found = analysis(filter, &carried, &operator, &observations);
        let as_members = Matrix::from_fn(6, members, |row, member| {
            found[(row, 0)] + scale * (found[(row, member + 1)] - found[(row, 0)])
        });
        let (_, covariance) = moments(as_members.view());
        assert!(largest_gap(as_members.as_slice(), etkf.as_slice()) < tolerance);
        assert!(largest_gap(covariance.as_slice(), exact_covariance.as_slice()) < tolerance);
    }
}

fn local_equals_global<T: Real>(seed: u64, members: usize) {
    const SIZE: usize = 21;
    let prior = Seed::new(seed).normal_matrix::<T>(SIZE, members);
    let values = Seed::new(seed).stream().normals::<T>(SIZE);
    let tolerance = 1000.0 * T::epsilon().as_f64();
    let letkf = |radius| {
        let ring = Geometry::Ring(SIZE as f64);
        let mut filter = Letkf::new(ring, Position::along_line(SIZE), radius).unwrap();
        let observations = Gaussian::isotropic(values.clone(), T::one()).unwrap();
        analysis(&mut filter, &prior, &Identity::new(SIZE), &observations)
    };
    let etkf = |sd: Vec<T>| {
        let observations = Gaussian::diagonal(values.clone(), sd).unwrap();
        analysis(&mut EnKf::default(), &prior, &Identity::new(SIZE), &observations)
    };

    let global = etkf(vec![T::one(); SIZE]);
    assert!(largest_gap(letkf(f64::INFINITY).as_slice(), global.as_slice()) < tolerance);

    // Variable 0 sees each observation's variance divided by the taper.
    let tapered_sd = |k: usize| {
        let distance = k.min(SIZE - k) as f64;
        T::of(gaspari_cohn(distance, 5.5).max(1e-30).powf(-0.5))
    };
    let tapered = etkf((0..SIZE).map(tapered_sd).collect());
    assert!(largest_gap(&letkf(5.5).view().row(0), &tapered.view().row(0)) < tolerance);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn each_filter_gives_the_kalman_analysis_of_its_ensemble(seed: u64, members in 2usize..12) {
        schemes_equal_kalman::<f32>(seed, members);
        schemes_equal_kalman::<f64>(seed, members);
    }

    #[test]
    fn one_step_of_mlef_is_the_etkf(seed: u64, members in 2usize..12) {
        mlef_equals_etkf::<f32>(seed, members);
        mlef_equals_etkf::<f64>(seed, members);
    }

    #[test]
    fn the_letkf_is_the_etkf_with_tapered_errors(seed: u64, members in 2usize..30) {
        local_equals_global::<f32>(seed, members);
        local_equals_global::<f64>(seed, members);
    }
}

#[test]
fn the_sampling_filters_approach_the_kalman_analysis() {
    let problem = Linear::<f64>::new(1, 3, 20_000);
    let (exact_mean, exact_covariance) = problem.kalman();

    // With every variable a neighbour, the modified Cholesky estimate is the sample covariance.
    let full = || {
        ModifiedCholesky::new(Neighbourhood::Ring(3)).with_regression(Regression::TruncatedSvd(0.0))
    };
    let filters: [(&mut dyn Filter<f64, Matrix<f64>>, f64); 5] = [
        (&mut CholeskyEnKf::stochastic(full()), 1e-10),
        (&mut CholeskyEnKf::posterior(full()), 1e-10),
        (&mut ModeFilter::new(full(), LevenbergMarquardt::default()), 1e-6),
        (&mut ModeFilter::new(full(), LocalSearch::tabu(Proposal::MultipleGradients(3))), 1e-3),
        (&mut ParticleFilter::default().with_threshold(1.0).with_jitter(0.1), 0.05),
    ];
    for (index, (filter, tolerance)) in filters.into_iter().enumerate() {
        let (mean, covariance) = moments(problem.analysis(filter).view());
        let covariance_gap = largest_gap(covariance.as_slice(), exact_covariance.as_slice());
        assert!(largest_gap(&mean, &exact_mean) < tolerance, "filter {index}");
        assert!(covariance_gap < 0.04, "filter {index}");
    }
}

#[test]
fn a_point_out_of_reach_or_masked_keeps_its_prior() {
    let across_the_date_line = Position::new(179.0, 0.0);
    let too_high = across_the_date_line.with_z(50.0);
    let too_far = Position::new(0.0, 0.0);
    let masked = Position::new(179.5, 0.0);
    let positions = vec![across_the_date_line, too_high, too_far, masked];
    let mut prior = Seed::new(1).normal_matrix::<f64>(4, 9);
    prior[(3, 2)] = f64::NAN;

    let stations = [Position::new(-179.0, 0.0)];
    let predicted = Matrix::from_vec(prior.view().row(0), 1, 9).unwrap();
    let reading = Gaussian::isotropic(vec![3.0], 1.0).unwrap();
    let filter = Letkf::new(Geometry::EARTH, positions, 900.0)
        .unwrap()
        .with_vertical_radius(40.0)
        .with_inflation(1.1);
    let mut ensemble = prior.clone();
    filter.update(ensemble.view_mut(), predicted.view(), &reading, &stations).unwrap();

    let kept = [0, 1, 2, 3].map(|row| ensemble[(row, 0)] == prior[(row, 0)]);
    assert_eq!(kept, [false, true, true, true]);
}

#[test]
fn one_member_or_a_collapsed_ensemble_is_refused() {
    let Linear { operator, observations, .. } = Linear::<f64>::new(1, 3, 2);
    for (members, cause) in [(1, "members is 1"), (5, "collapsed")] {
        let filters: [&mut dyn Filter<f64, _>; 3] =
            [&mut EnKf::default(), &mut Mlef::default(), &mut ParticleFilter::default()];
        for filter in filters {
            let mut ensemble = Matrix::zeros(3, members);
            let error = filter.analyze(ensemble.view_mut(), &operator, &observations).unwrap_err();
            assert!(error.cause().contains(cause), "{error}");
        }
    }
}

#[test]
fn an_letkf_that_remembers_its_neighbours_equals_a_new_one_when_the_network_moves() {
    let new_filter = || Letkf::new(Geometry::Ring(100.0), Position::along_line(100), 6.0).unwrap();
    let prior = Seed::new(1).normal_matrix::<f64>(100, 8);
    let observations = Gaussian::isotropic(vec![1.0; 50], 1.0).unwrap();

    let mut used_filter = new_filter();
    for first in [0, 0, 1, 1, 0] {
        let every_other = (first..100).step_by(2).collect();
        let operator = Pointwise::new(100, every_other, Response::Linear).unwrap();
        let remembered = analysis(&mut used_filter, &prior, &operator, &observations);
        let fresh = analysis(&mut new_filter(), &prior, &operator, &observations);
        assert_eq!(remembered, fresh);
        assert_ne!(remembered, prior);
    }
}
