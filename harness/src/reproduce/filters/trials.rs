//! Runs each method on twins of its system.

use super::setups::{Method, Setup, System};
use crate::reproduce::experiment::{rms_gap, trials};
use std::ops::ControlFlow;
use varda_core::internal::stats::{mean, median};
use varda_core::internal::vector::cast;
use varda_core::{
    AdjointModel, Filter, Gaussian, Identity, Matrix, Position, Real, Result, Schedule, Seed,
    Window,
};
use varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_ensemble::{
    CholeskyEnKf, Cycle, Cycling, EnKf, IEnKs, Inflation, Letkf, Mlef, ModeFilter, ParticleFilter,
    Scheme, Scores, Twin,
};
use varda_linalg::internal::times_transpose;
use varda_linalg::{BlockDiagonal, Dense, Geometry};
use varda_models::{Lorenz63, Lorenz96};
use varda_optim::{LocalSearch, Proposal, Stopping};
use varda_variational::{CycledFourDVar, CycledThreeDVar};

pub const BURN_IN: usize = 400;

/// The observation times in a window of 4D-Var.
const WINDOW: usize = 4;
/// B, as a share of the climate's covariance or of the identity.
const BACKGROUND_SHARE: f64 = 0.02;

pub struct Run {
    /// The time-mean RMS error of the analysis. It is infinite if the run blew up.
    pub error: f64,
    pub scores: Scores,
}

pub struct Row {
    pub setup: Setup,
    pub runs: Vec<Run>,
}

impl Row {
    pub fn error(&self) -> f64 {
        median(self.runs.iter().map(|run| run.error))
    }
}

/// Every method meets the same twins.
pub fn score_all<T: Real>(setups: &[Setup], seed: Seed) -> Result<Vec<Row>> {
    let mut jobs = Vec::new();
    for setup in setups {
        jobs.extend((0..setup.runs).map(|twin| (setup, twin)));
    }
    let one = |index: usize| {
        let (setup, twin) = jobs[index];
        score::<T>(setup, seed.split(twin))
    };
    let mut runs = trials(jobs.len(), &one)?.into_iter();
    Ok(setups
        .iter()
        .map(|&setup| Row { setup, runs: runs.by_ref().take(setup.runs).collect() })
        .collect())
}

/// A system with its published settings.
struct Testbed<T> {
    model: Box<dyn AdjointModel<T>>,
    dt: f64,
    start: Vec<T>,
    observation_variance: f64,
    initial_variance: f64,
}

fn testbed<T: Real>(system: System, seed: Seed) -> Result<Testbed<T>> {
    Ok(match system {
        System::Lorenz96 => Testbed {
            model: Box::new(Lorenz96::new(40)?.with_time_step(0.05)?),
            dt: 0.05,
            start: Lorenz96::new(40)?.spun_up(seed)?,
            observation_variance: 1.0,
            initial_variance: 0.001,
        },
        System::Lorenz63 => Testbed {
            model: Box::new(Lorenz63::default()),
            dt: 0.01,
            start: cast(&[1.509, -1.531, 25.46]),
            observation_variance: 2.0,
            initial_variance: 2.0,
        },
    })
}

fn around<T: Real>(mean: Vec<T>, variance: f64) -> Result<Gaussian<T>> {
    Gaussian::isotropic(mean, T::of(variance.sqrt()))
}

fn score<T: Real>(setup: &Setup, seed: Seed) -> Result<Run> {
    let testbed = testbed::<T>(setup.system, seed.split(0))?;
    let model = &*testbed.model;
    let size = model.size();

    let schedule = Schedule::every(testbed.dt * setup.steps as f64, setup.cycles + BURN_IN)?;
    let errors = around(vec![T::zero(); size], testbed.observation_variance)?;
    let observe_all = |_| Ok(Some((Identity::new(size), errors.clone())));
    let twin = Twin::new(model, &testbed.start, &schedule, seed.split(2), observe_all)?;
    let first_guess = around(testbed.start, testbed.initial_variance)?;
    let mut ensemble = first_guess.sample(setup.members, seed.split(3));

    let Some(mut filter) = filter(setup.method, model, &twin, seed.split(1))? else {
        let error = match setup.method {
            Method::Windows => in_windows(model, &twin, ensemble)?,
            _ => error_of_the_climate(&twin),
        };
        return Ok(Run { error, scores: Scores::default() });
    };

    let cycling = Cycling::default().with_inflation(Inflation::Multiplicative(setup.inflation));
    let outcome = twin.score(&cycling, model, &mut *filter, ensemble.view_mut(), BURN_IN);
    let scores = outcome.unwrap_or_default();
    Ok(Run { error: scores.rmse().unwrap_or(f64::INFINITY), scores })
}

/// The method as a filter, unless it is one that does not analyse each time in turn.
fn filter<'a, T: Real>(
    method: Method,
    model: &'a dyn AdjointModel<T>,
    twin: &Twin<T, Identity>,
    seed: Seed,
) -> Result<Option<Box<dyn Filter<T, Identity> + 'a>>> {
    let size = model.size();
    let estimator = ModifiedCholesky::new(Neighbourhood::Ring(4));
    Ok(Some(match method {
        Method::Climatology | Method::Windows => return Ok(None),
        Method::ThreeDVar => Box::new(CycledThreeDVar::new(background(twin)?)),
        Method::Sliding => Box::new(CycledFourDVar::new(model, background(twin)?, WINDOW)),
        Method::SlidingUncorrelated => {
            let background = around(vec![T::zero(); size], BACKGROUND_SHARE)?;
            Box::new(CycledFourDVar::new(model, background, WINDOW))
        }
        Method::Global(scheme) => {
            let rotations = ![Scheme::Stochastic, Scheme::Deterministic].contains(&scheme);
            Box::new(EnKf::new(scheme).with_rotations(rotations).with_seed(seed))
        }
        Method::Letkf => {
            let letkf = Letkf::new(Geometry::Ring(size as f64), Position::along_line(size), 14.6)?;
            Box::new(letkf.with_rotations(true).with_seed(seed))
        }
        Method::IEnKs => Box::new(IEnKs::new(model).with_rotations(true).with_seed(seed)),
        Method::Particle => Box::new(ParticleFilter::default().with_seed(seed)),
        Method::Mlef => Box::new(Mlef::default().with_stopping(Stopping::after(1))),
        Method::Cholesky => Box::new(CholeskyEnKf::stochastic(estimator).with_seed(seed)),
        Method::Tabu => {
            let search = LocalSearch::tabu(Proposal::MultipleGradients(10));
            let search = search.with_stopping(Stopping::after(15));
            Box::new(ModeFilter::new(estimator, search).with_seed(seed))
        }
    }))
}

/// The error of always guessing the truth's mean.
fn error_of_the_climate<T: Real>(twin: &Twin<T, Identity>) -> f64 {
    let climate = twin.truth().mean();
    let errors: Vec<f64> = twin.truth().columns().map(|truth| rms_gap(truth, &climate)).collect();
    mean(&errors)
}

/// A share of the covariance of the true run.
fn background<T: Real>(twin: &Twin<T, Identity>) -> Result<Gaussian<T>> {
    let run = twin.truth();
    let climate = run.mean();
    let scale = T::of((BACKGROUND_SHARE / run.cols() as f64).sqrt());
    let anomaly = |row, col| (run[(row, col)] - climate[row]) * scale;
    let root = Matrix::from_fn(run.rows(), run.cols(), anomaly);
    Gaussian::new(climate, Dense::new(times_transpose(root.view(), root.view()).view())?)
}

/// 4D-Var over one window after another: 3D-Var at each window's start, with the window as its
/// operator.
fn in_windows<T: Real>(
    model: &dyn AdjointModel<T>,
    twin: &Twin<T, Identity>,
    mut state: Matrix<T>,
) -> Result<f64> {
    let interval = twin.cycles()[0].time();
    let schedule = Schedule::every(interval, WINDOW)?;
    let window = Window::new(model, schedule, Identity::new(state.rows()))?;

    let mut windows = Vec::new();
    for (index, cycles) in twin.cycles().chunks_exact(WINDOW).enumerate() {
        let observed = cycles.iter().filter_map(Cycle::observed);
        let observations = BlockDiagonal::join(observed.map(|(_, seen)| seen.clone()).collect())?;
        windows.push(Cycle::new(WINDOW as f64 * interval * index as f64, &window, observations));
    }

    let mut errors = Vec::new();
    let mut filter = CycledThreeDVar::new(background(twin)?);
    Cycling::default().run(model, &mut filter, state.view_mut(), &windows, |step| {
        // The forecast to this window's start is the last one's analysis at its end.
        let elapsed = WINDOW * step.index;
        if elapsed > BURN_IN {
            errors.push(rms_gap(step.forecast.as_slice(), twin.truth().column(elapsed - 1)));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(mean(&errors))
}
