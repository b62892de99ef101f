use crate::{config, kalman, moments, wide};
use proptest::prelude::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{Filter, Gaussian, Identity, Matrix, Position, Real, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood, Regression};
use varda_ensemble::*;
use varda_linalg::{Geometry, gaspari_cohn, internal::times_transpose};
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

fn linear<T: Real>(seed: u64, size: usize, members: usize) -> (Matrix<T>, Matrix<T>, Gaussian<T>) {
    let seed = Seed::new(seed);
    (
        seed.split(0).normal_matrix(size, members),
        seed.split(1).normal_matrix(4, size),
        Gaussian::isotropic(seed.stream().normals(4), T::one()).unwrap(),
    )
}

fn equals_kalman<T: Real>(seed: u64, members: usize) {
    let ((prior, operator, observations), tolerance) =
        (linear::<T>(seed, 6, members), 3000.0 * T::epsilon().as_f64());
    let (mean, covariance) = kalman(moments(prior.view()), &operator, observations.mean());
    for (scheme, rotations) in
        [Scheme::Transform, Scheme::Serial, Scheme::Stochastic, Scheme::Deterministic]
            .into_iter()
            .flat_map(|scheme| [(scheme, false), (scheme, true)])
    {
        let found = moments(
            analysis(
                &mut EnKf::new(scheme).with_rotations(rotations),
                &prior,
                &operator,
                &observations,
            )
            .view(),
        );
        assert!(largest_gap(&found.0, &mean) < tolerance, "{scheme:?}");
        assert!(
            matches!(scheme, Scheme::Stochastic | Scheme::Deterministic)
                || largest_gap(found.1.as_slice(), covariance.as_slice()) < tolerance,
            "{scheme:?}"
        );
    }

    // MLEF carries the mean, and then the mean plus each column of the covariance's root.
    let (centre, scale) = (prior.view().mean(), T::of(members as f64 - 1.0).sqrt());
    let carried = Matrix::from_fn(6, members + 1, |row, col| {
        centre[row]
            + if col == 0 { T::zero() } else { (prior[(row, col - 1)] - centre[row]) / scale }
    });
    let (etkf, once) = (
        wide(analysis(&mut EnKf::default(), &prior, &operator, &observations).view()),
        Mlef::default().with_stopping(Stopping::after(1)),
    );
    for found in [
        analysis(&mut once.clone(), &carried, &operator, &observations),
        analysis(&mut TangentMlef::new(once), &carried, &operator, &observations),
    ] {
        let root = Matrix::from_fn(6, members, |row, col| {
            (found[(row, col + 1)] - found[(row, 0)]).as_f64()
        });
        let as_members = Matrix::from_fn(6, members, |row, col| {
            found[(row, 0)].as_f64() + scale.as_f64() * root[(row, col)]
        });
        assert!(
            largest_gap(as_members.as_slice(), etkf.as_slice()) < tolerance
                && largest_gap(
                    times_transpose(root.view(), root.view()).as_slice(),
                    covariance.as_slice()
                ) < tolerance
        );
    }
}

fn local_equals_global<T: Real>(seed: u64, members: usize) {
    let (prior, values) = (
        Seed::new(seed).normal_matrix::<T>(21, members),
        Seed::new(seed).stream().normals::<T>(21),
    );
    let letkf = |radius| {
        analysis(
            &mut Letkf::new(Geometry::Ring(21.0), Position::along_line(21), radius).unwrap(),
            &prior,
            &Identity::new(21),
            &Gaussian::isotropic(values.clone(), T::one()).unwrap(),
        )
    };
    let etkf = |sd: Vec<T>| {
        analysis(
            &mut EnKf::default(),
            &prior,
            &Identity::new(21),
            &Gaussian::diagonal(values.clone(), sd).unwrap(),
        )
    };
    assert!(
        largest_gap(letkf(f64::INFINITY).as_slice(), etkf(vec![T::one(); 21]).as_slice())
            < 1000.0 * T::epsilon().as_f64()
    );
    let tapered = (0..21)
        .map(|k: usize| T::of(gaspari_cohn(k.min(21 - k) as f64, 5.5).max(1e-30).powf(-0.5)))
        .collect();
    assert!(
        largest_gap(&letkf(5.5).view().row(0), &etkf(tapered).view().row(0))
            < 1000.0 * T::epsilon().as_f64()
    );
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn each_filter_gives_the_kalman_analysis_of_its_own_ensemble(seed: u64, members in 2usize..12) {
        equals_kalman::<f32>(seed, members);
        equals_kalman::<f64>(seed, members);
    }

    #[test]
    fn the_letkf_is_the_etkf_with_tapered_errors(seed: u64, members in 2usize..30) {
        local_equals_global::<f32>(seed, members);
        local_equals_global::<f64>(seed, members);
    }
}

#[test]
fn the_sampling_filters_approach_the_kalman_analysis() {
    let (prior, operator, observations) = linear::<f64>(1, 3, 20_000);
    let (mean, covariance) = kalman(moments(prior.view()), &operator, observations.mean());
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
        let found = moments(analysis(filter, &prior, &operator, &observations).view());
        assert!(
            largest_gap(&found.0, &mean) < tolerance
                && largest_gap(found.1.as_slice(), covariance.as_slice()) < 0.04,
            "filter {index}"
        );
    }
}

#[test]
fn a_point_out_of_reach_or_masked_keeps_its_prior() {
    let positions = vec![
        Position::new(179.0, 0.0),
        Position::new(179.0, 0.0).with_z(50.0),
        Position::new(0.0, 0.0),
        Position::new(179.5, 0.0),
    ];
    let mut prior = Seed::new(1).normal_matrix::<f64>(4, 9);
    prior[(3, 2)] = f64::NAN;
    let (mut ensemble, predicted) =
        (prior.clone(), Matrix::from_vec(prior.view().row(0), 1, 9).unwrap());
    let filter = Letkf::new(Geometry::EARTH, positions, 900.0)
        .unwrap()
        .with_vertical_radius(40.0)
        .with_inflation(1.1);
    filter
        .update(
            ensemble.view_mut(),
            predicted.view(),
            &Gaussian::isotropic(vec![3.0], 1.0).unwrap(),
            &[Position::new(-179.0, 0.0)],
        )
        .unwrap();
    assert_eq!(
        [0, 1, 2, 3].map(|row| ensemble[(row, 0)] == prior[(row, 0)]),
        [false, true, true, true]
    );
}

#[test]
fn one_member_or_a_collapsed_ensemble_is_refused() {
    let (_, operator, observations) = linear::<f64>(1, 3, 2);
    for (members, cause) in [(1, "members is 1"), (5, "collapsed")] {
        for filter in [
            &mut EnKf::default() as &mut dyn Filter<f64, _>,
            &mut Mlef::default(),
            &mut ParticleFilter::default(),
        ] {
            assert!(
                filter
                    .analyze(Matrix::zeros(3, members).view_mut(), &operator, &observations)
                    .unwrap_err()
                    .cause()
                    .contains(cause)
            );
        }
    }
}

#[test]
fn an_letkf_that_remembers_its_neighbours_equals_a_new_one_when_the_network_moves() {
    let new = || Letkf::new(Geometry::Ring(100.0), Position::along_line(100), 6.0).unwrap();
    let (mut used, prior) = (new(), Seed::new(1).normal_matrix::<f64>(100, 8));
    for first in [0, 0, 1, 1, 0] {
        let operator =
            Pointwise::new(100, (first..100).step_by(2).collect(), Response::Linear).unwrap();
        let (observations, mut a, mut b) =
            (Gaussian::isotropic(vec![1.0; 50], 1.0).unwrap(), prior.clone(), prior.clone());
        used.analyze(a.view_mut(), &operator, &observations).unwrap();
        new().analyze(b.view_mut(), &operator, &observations).unwrap();
        assert!(a == b && a != prior);
    }
}
