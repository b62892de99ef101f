//! Every filter on input at the edge of what makes sense: it gives the right answer or a clear
//! error, and never panics.

use varda_core::internal::vector::{all_finite, largest_gap};
use varda_core::{Filter, FnModel, Gaussian, Matrix, Position, Result, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_ensemble::*;
use varda_linalg::Geometry;
use varda_models::{Pointwise, Response};
use varda_optim::{LevenbergMarquardt, LocalSearch};

type AnyFilter = Box<dyn Filter<f64, Pointwise>>;

fn filters(size: usize) -> Vec<(&'static str, AnyFilter)> {
    let enkf = |scheme| Box::new(EnKf::new(scheme));
    let prior = || ModifiedCholesky::new(Neighbourhood::Ring(1));
    let still = FnModel::new(size.max(1), 1.0, |_: &mut [f64], _, _| ()).unwrap();
    let letkf = Letkf::new(Geometry::Ring(9.0), Position::along_line(size), 3.0).unwrap();
    vec![
        ("ETKF", enkf(Scheme::Transform)),
        ("stochastic EnKF", enkf(Scheme::Stochastic)),
        ("DEnKF", enkf(Scheme::Deterministic)),
        ("EAKF", enkf(Scheme::Serial)),
        ("EnKF-N", enkf(Scheme::FiniteSize)),
        ("EnKS", Box::new(EnKs::new(EnKf::default(), 2))),
        ("IEnKS", Box::new(IEnKs::new(still))),
        ("LETKF", Box::new(letkf)),
        ("particles", Box::new(ParticleFilter::default().with_threshold(1.0))),
        ("EnKF-MC", Box::new(CholeskyEnKf::stochastic(prior()))),
        ("P-EnKF", Box::new(CholeskyEnKf::posterior(prior()))),
        ("TS-MGA", Box::new(ModeFilter::new(prior(), LocalSearch::default()))),
        ("Gauss-Newton", Box::new(ModeFilter::new(prior(), LevenbergMarquardt::default()))),
        ("MLEF", Box::new(Mlef::default())),
        ("tangent MLEF", Box::new(TangentMlef::new(Mlef::default()))),
    ]
}

/// Each filter's analysis of `prior`, given `readings` of its first variables.
fn analyses(prior: &Matrix<f64>, readings: &[f64]) -> Vec<(&'static str, Result<Matrix<f64>>)> {
    let observed = (0..readings.len()).collect();
    let operator = Pointwise::new(prior.rows(), observed, Response::Linear).unwrap();
    let observations = Gaussian::isotropic(readings.to_vec(), 1.0).unwrap();

    let mut analyses = Vec::new();
    for (name, mut filter) in filters(prior.rows()) {
        let mut ensemble = prior.clone();
        filter.before_forecast(ensemble.view(), 0.0, 1.0);
        let outcome = filter.analyze(ensemble.view_mut(), &operator, &observations);
        analyses.push((name, outcome.map(|()| ensemble)));
    }
    analyses
}

fn assert_all_refuse(prior: &Matrix<f64>, readings: &[f64], cause: &str) {
    for (name, outcome) in analyses(prior, readings) {
        let error = outcome.expect_err(name);
        assert!(error.cause().contains(cause), "{name}: {error}");
    }
}

fn random(size: usize, members: usize) -> Matrix<f64> {
    Seed::new(1).normal_matrix(size, members)
}

#[test]
fn an_empty_state_is_refused() {
    assert_all_refuse(&random(0, 5), &[], "variables in the state is 0");
}

#[test]
fn too_few_members_or_equal_ones_are_refused() {
    assert_all_refuse(&random(3, 0), &[1.0], "members is 0");
    assert_all_refuse(&random(3, 1), &[1.0], "members is 1");
    assert_all_refuse(&Matrix::zeros(3, 5), &[1.0], "collapsed");
}

#[test]
fn with_no_observations_the_mean_stays() {
    let prior = random(3, 6);
    for (name, outcome) in analyses(&prior, &[]) {
        let analysis = outcome.expect(name);
        assert!(largest_gap(&analysis.view().mean(), &prior.view().mean()) < 1e-9, "{name}");
    }
}

#[test]
fn the_smallest_problem_gets_a_finite_analysis() {
    for (name, outcome) in analyses(&random(1, 2), &[1.0]) {
        assert!(all_finite(outcome.expect(name).as_slice()), "{name}");
    }
}

#[test]
fn an_observed_variable_that_is_not_finite_is_refused() {
    for value in [f64::NAN, f64::INFINITY] {
        let mut prior = random(3, 6);
        prior[(0, 2)] = value;
        for (name, outcome) in analyses(&prior, &[1.0]) {
            assert!(outcome.is_err(), "{name} took {value}");
        }
    }
}

#[test]
fn a_masked_variable_is_refused_or_spoils_no_other() {
    let prior = random(3, 6);
    let mut masked = prior.clone();
    masked[(2, 4)] = f64::NAN;

    let pairs = analyses(&masked, &[1.0]).into_iter().zip(analyses(&prior, &[1.0]));
    for ((name, outcome), (_, unmasked)) in pairs {
        match outcome {
            Err(error) => assert!(error.cause().contains("NaN"), "{name}: {error}"),
            Ok(analysis) => {
                let expected = unmasked.unwrap().view().row(1);
                assert!(largest_gap(&analysis.view().row(1), &expected) < 1e-12, "{name}");
            }
        }
    }
}

#[test]
fn an_absurd_reading_gives_an_error_or_a_finite_analysis() {
    for (name, outcome) in analyses(&random(3, 6), &[1e200]) {
        if let Ok(analysis) = outcome {
            assert!(all_finite(analysis.as_slice()), "{name}");
        }
    }
}

#[test]
fn weighted_particles_cannot_change_in_number() {
    let operator = Pointwise::all(1, Response::Linear).unwrap();
    let reading = Gaussian::isotropic(vec![0.0], 1.0).unwrap();
    let mut filter = ParticleFilter::default().with_threshold(0.0);
    filter.analyze(random(1, 6).view_mut(), &operator, &reading).unwrap();
    let error = filter.analyze(random(1, 8).view_mut(), &operator, &reading).unwrap_err();
    assert!(error.cause().contains("size 8, not 6"), "{error}");
}
