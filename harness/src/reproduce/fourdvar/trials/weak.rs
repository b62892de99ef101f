//! The weak constraint: a wrong model, the Kalman smoother, and an error that varies in time.

use super::{INTERVAL, angles, diagonal, fitted_angles, swing};
use crate::reproduce::experiment::{observe, rms_gap, trials};
use std::ops::Range;
use varda_core::internal::vector::{cast, largest_gap};
use varda_core::{
    AdjointModel, Covariance, Diagonal, Gaussian, Matrix, Model, Operator, Problem, Real, Result,
    Schedule, Seed, Solver, Window,
};
use varda_models::Pendulum;
use varda_optim::LevenbergMarquardt;
use varda_variational::{FourDVar, Kalman, weak_constraint, weak_constraint_per_time};

/// One twin's angles: the true ones, those of the method on trial, and those of its rival.
pub struct Contest {
    pub truth: Vec<f64>,
    pub method: Vec<f64>,
    pub rival: Vec<f64>,
}

impl Contest {
    pub fn method_error(&self) -> f64 {
        rms_gap(&self.method, &self.truth)
    }

    pub fn rival_error(&self) -> f64 {
        rms_gap(&self.rival, &self.truth)
    }
}

/// The weak constraint against the strong one, where the truth has a damping that the model lacks.
pub fn damped_truth<T: Real>(damping: f64, seed: Seed) -> Result<Vec<Contest>> {
    let start = cast::<f64, T>(&[1.0, 0.0]);
    let prior = diagonal::<T>(&[0.9, 0.1], &[0.3, 0.3])?;
    let damped = swing(Pendulum::new(2.0)?.with_damping(damping)?, 40)?;
    let window = swing(Pendulum::new(2.0)?, 40)?;

    trials(9, &|trial| {
        let seen = observe(&damped, &start, 0.05, seed.split(trial))?;
        let strong = Problem::new(window.clone(), seen.clone())?.with_prior(prior.clone())?;
        let error = Diagonal::new(cast(&[0.02, 0.15]))?;
        let weak = weak_constraint(window.clone(), seen, prior.clone(), error)?;
        Ok(Contest {
            truth: angles(&damped, &start)?,
            method: fitted_angles(&weak)?,
            rival: fitted_angles(&strong)?,
        })
    })
}

/// The observation times, of 40, on the way to which the pendulum is pushed hard.
pub const STORM: Range<usize> = 16..24;
const STORM_SD: f64 = 0.3;

/// Random pushes change the pendulum's rate, with an sd of `calm_sd` outside the storm. The true
/// Q_k meets the constant Q that has the same mean variance.
pub fn storm<T: Real>(calm_sd: f64, seed: Seed) -> Result<Vec<Contest>> {
    let sds: Vec<f64> =
        (0..40).map(|time| if STORM.contains(&time) { STORM_SD } else { calm_sd }).collect();
    let varying = || per_time::<T>(sds.iter().map(|&sd| [0.0, sd]));
    let mean_variance = sds.iter().map(|sd| sd * sd).sum::<f64>() / sds.len() as f64;
    let constant = Diagonal::new(cast::<f64, T>(&[0.0, (mean_variance / INTERVAL).sqrt()]))?;

    let prior = diagonal::<T>(&[0.6, 0.0], &[0.1, 0.1])?;
    let window = swing(Pendulum::new(2.0)?, sds.len())?;
    let pushed = window.clone().with_model_error_per_time(varying()?)?;

    trials(25, &|trial| {
        let seed = seed.split(trial);
        let mut truth = prior.sample(1, seed.split(0)).into_vec();
        truth.extend(seed.split(1).stream().normals::<T>(sds.len()));
        let seen = observe(&pushed, &truth, 0.05, seed.split(2))?;

        let method =
            weak_constraint_per_time(window.clone(), seen.clone(), prior.clone(), varying()?)?;
        let rival = weak_constraint(window.clone(), seen, prior.clone(), constant.clone())?;
        Ok(Contest {
            truth: angles(&pushed, &truth)?,
            method: fitted_angles(&method)?,
            rival: fitted_angles(&rival)?,
        })
    })
}

/// Independent errors with each time's two sds.
fn per_time<T: Real>(sds: impl Iterator<Item = [f64; 2]>) -> Result<Vec<Box<dyn Covariance<T>>>> {
    let mut covariances: Vec<Box<dyn Covariance<T>>> = Vec::new();
    for sd in sds {
        covariances.push(Box::new(Diagonal::new(cast(&sd))?));
    }
    Ok(covariances)
}

/// A linear model: a turn at one radian in unit time.
struct Turn;

impl Turn {
    fn matrix<T: Real>(angle: f64) -> Result<Matrix<T>> {
        let (sin, cos) = angle.sin_cos();
        Matrix::from_vec(cast(&[cos, sin, -sin, cos]), 2, 2)
    }
}

impl<T: Real> Model<T> for Turn {
    fn size(&self) -> usize {
        2
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        Self::matrix(to - from)?.apply(&[state[0], state[1]], state)
    }
}

impl<T: Real> AdjointModel<T> for Turn {
    fn tangent(&self, _: &[T], from: f64, to: f64, perturbation: &mut [T]) -> Result<()> {
        self.advance(perturbation, from, to)
    }

    /// The transpose of a turn is the turn back.
    fn adjoint(&self, _: &[T], from: f64, to: f64, gradient: &mut [T]) -> Result<()> {
        self.advance(gradient, to, from)
    }
}

/// The largest difference between the weak constraint's states and the Kalman smoother's.
pub struct SmootherGaps {
    pub constant: f64,
    pub varying: f64,
}

/// Both on [`Turn`]. The smoother's model error has `mismatch` times the sds of the weak
/// constraint's.
pub fn against_the_smoother<T: Real>(mismatch: f64, seed: Seed) -> Result<SmootherGaps> {
    const TIMES: usize = 30;
    const NOISE: f64 = 0.3;
    let prior = diagonal::<T>(&[1.0, 0.0], &[1.0, 1.0])?;
    let first = Matrix::from_vec(vec![T::one(), T::zero()], 1, 2)?;
    let window = Window::new(Turn, Schedule::every(1.0, TIMES)?, &first)?;
    let seen = observe(&window, &cast(&[0.5, 1.0]), NOISE, seed)?;

    let gap = |problem: Problem<T, Window<T, Turn, &Matrix<T>>>, sds: &[[f64; 2]]| -> Result<f64> {
        let mut kalman = Kalman::new(&prior);
        let errors = per_time::<T>(sds.iter().map(|pair| pair.map(|sd| mismatch * sd)))?;
        for (&value, error) in seen.mean().iter().zip(errors) {
            kalman.forecast(&Turn::matrix(1.0)?, Some(&*error))?;
            kalman.analyze(&first, &Gaussian::isotropic(vec![value], T::of(NOISE))?)?;
        }
        let run = kalman.smooth()?;
        let smoothed: Vec<T> =
            run.smoothed[1..].iter().flat_map(|state| state.mean()).copied().collect();

        let estimate = FourDVar::new(LevenbergMarquardt::gauss_newton()).solve(&problem)?;
        Ok(largest_gap(problem.operator().trajectory(estimate.mean())?.as_slice(), &smoothed))
    };

    let steady = [0.2, 0.1];
    let error = Diagonal::new(cast(&steady))?;
    let constant = weak_constraint(window.clone(), seen.clone(), prior.clone(), error)?;

    // Every third time the model is perfect.
    let sds: Vec<_> = (0..TIMES).map(|time| steady.map(|sd| sd * (time % 3) as f64)).collect();
    let errors = per_time(sds.iter().copied())?;
    let varying = weak_constraint_per_time(window, seen.clone(), prior.clone(), errors)?;
    Ok(SmootherGaps { constant: gap(constant, &[steady; TIMES])?, varying: gap(varying, &sds)? })
}
