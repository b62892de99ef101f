//! The twin experiment of Sect. 7, and what one trial of it gives.

use crate::reproduce::experiment::{costs, is_single, rms_gap, trials, twin};
use std::ops::ControlFlow;
use varda_core::internal::stats::median;
use varda_core::internal::vector::cast;
use varda_core::{
    Gaussian, Identity, Iteration, Problem, Real, Residuals, Result, Schedule, Seed, Solver, Window,
};
use varda_ensemble::{EnVar, ErrorBars, Penalty, Update};
use varda_models::Lorenz96;
use varda_optim::internal::unwatched;
use varda_optim::{Descent, LeastSquares, Stopping};

/// The paper's two values of δ.
pub const SMALL: f64 = 1.5e-3;
pub const LARGE: f64 = 1.5e-2;
/// The model time between observations, and their number in each of the two windows.
pub const INTERVAL: f64 = 0.01;
pub const SHORT: usize = 80;
pub const LONGER: usize = 100;
pub const PRIOR_SD: f64 = 5.0;
pub const OBSERVATION_SD: f64 = 0.5;
/// The paper's 5e-6, in units of the prior's sd.
const SPREAD: f64 = 1e-6;
/// The iterations whose trajectories the paper shows.
pub const SHOWN: [usize; 4] = [0, 2, 10, 30];

/// Where the true initial state comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Truth {
    OnAttractor,
    FromPrior,
}

pub struct Setting<T> {
    pub problem: Problem<T, Window<T, Lorenz96, Identity>>,
    pub truth: Vec<T>,
    /// Adjoint 4D-Var's minimum next to the truth, and the cost there.
    pub minimum: Vec<T>,
    pub optimum: f64,
    pub seed: Seed,
}

#[derive(Clone)]
pub struct Trial {
    /// The cost, which is −J, at each iteration.
    pub costs: Vec<f64>,
    /// The estimates at the iterations that are [`SHOWN`].
    pub points: Vec<Vec<f64>>,
    /// The relative rise that the noise of the differences may cause.
    noise: f64,
}

impl Trial {
    pub fn end(&self) -> f64 {
        self.cost_after(usize::MAX)
    }

    pub fn cost_after(&self, iterations: usize) -> f64 {
        self.costs[iterations.min(self.costs.len() - 1)]
    }

    /// Whether the cost fell, and never rose.
    pub fn is_monotone(&self) -> bool {
        self.end() < self.costs[0] && !self.falls_back()
    }

    pub fn falls_back(&self) -> bool {
        !self.costs.is_sorted_by(|before, after| *after <= before * (1.0 + self.noise))
    }
}

/// Trials that share their data, and differ in their ensembles.
#[derive(Clone)]
pub struct Trials {
    pub all: Vec<Trial>,
    pub optimum: f64,
}

impl Trials {
    /// The iterations that each trial took to come within 1% of the optimum: infinite if it never
    /// did.
    pub fn arrivals(&self) -> impl Iterator<Item = f64> {
        self.all.iter().map(|trial| {
            let arrival = trial.costs.iter().position(|&cost| cost <= 1.01 * self.optimum);
            arrival.map_or(f64::INFINITY, |iteration| iteration as f64)
        })
    }

    pub fn median_arrival(&self) -> f64 {
        median(self.arrivals())
    }

    pub fn converged(&self) -> usize {
        self.all.iter().filter(|trial| trial.end() <= 1.01 * self.optimum).count()
    }

    pub fn monotone(&self) -> usize {
        self.all.iter().filter(|trial| trial.is_monotone()).count()
    }
}

/// One trial's trajectories at the iterations that are [`SHOWN`], by observation time.
pub struct Trajectories {
    pub size: usize,
    /// The first variable: true, observed, and estimated at each of those iterations.
    pub truth: Vec<f64>,
    pub observed: Vec<f64>,
    pub estimated: Vec<Vec<f64>>,
    /// The RMS error over all variables.
    pub errors: Vec<Vec<f64>>,
}

impl<T: Real> Setting<T> {
    pub fn new(size: usize, interval: f64, times: usize, truth: Truth, seed: Seed) -> Result<Self> {
        let model = Lorenz96::new(size)?;
        let prior = Gaussian::isotropic(vec![T::zero(); size], T::of(PRIOR_SD))?;
        let truth = match truth {
            Truth::OnAttractor => model.spun_up(seed.split(0))?,
            Truth::FromPrior => prior.sample(1, seed.split(0)).into_vec(),
        };
        let window = Window::new(model, Schedule::every(interval, times)?, Identity::new(size))?;
        let problem = twin(window, &truth, OBSERVATION_SD, prior, seed.split(1))?;

        // 4D-Var's descent alone: its error bars are not needed.
        let from_truth = problem.clone().with_start(truth.clone())?;
        let residuals = Residuals::new(&from_truth)?;
        let descent = Descent::default().with_stopping(stopping(200));
        let found =
            descent.minimize_squares(&residuals, residuals.start(), None, &mut unwatched)?;
        let minimum = residuals.unknowns(found.mean())?;
        Ok(Self { problem, truth, minimum, optimum: found.cost().as_f64(), seed: seed.split(2) })
    }

    /// The paper's method, with the penalty of Eq. 70. f32 cannot resolve its spread.
    pub fn as_printed(&self, members: usize, update: Update, delta: f64) -> EnVar {
        let penalty = Penalty::Misfit { delta, last: self.truth.len() };
        let method = EnVar::new(members).with_update(update).with_penalty(penalty);
        if is_single::<T>() { method } else { method.with_spread(SPREAD) }
    }

    /// Why the paper's spread is refused, if it is.
    pub fn refusal_of_the_spread(&self) -> Option<String> {
        let method = EnVar::new(30).with_spread(SPREAD).with_stopping(Stopping::after(1));
        method.solve(&self.problem).err().map(|error| error.cause().into())
    }

    pub fn run(&self, method: EnVar, count: usize, iterations: usize) -> Result<Trials> {
        let method = method.with_stopping(stopping(iterations)).with_error_bars(ErrorBars::Skip);
        let all = trials(count, &|trial| self.trial(method.with_seed(self.seed.split(trial))))?;
        Ok(Trials { all, optimum: self.optimum })
    }

    fn trial(&self, method: EnVar) -> Result<Trial> {
        let mut points = Vec::new();
        let estimate = method.solve_monitored(&self.problem, &mut |at: &Iteration, x: &[T]| {
            if SHOWN.contains(&at.index) {
                points.push(cast(x));
            }
            ControlFlow::Continue(())
        })?;
        points.resize(SHOWN.len(), cast(estimate.mean()));

        let noise = 10.0 * T::epsilon().as_f64().sqrt().min(1e-5);
        Ok(Trial { costs: costs(estimate.history()), points, noise })
    }

    pub fn trajectories(&self, trial: &Trial) -> Result<Trajectories> {
        let window = self.problem.operator();
        let size = self.truth.len();
        let truth = window.trajectory(&self.truth)?;

        let mut estimated = Vec::new();
        let mut errors = Vec::new();
        for point in &trial.points {
            let states = window.trajectory(&cast(point))?;
            let pairs = states.columns().zip(truth.columns());
            errors.push(pairs.map(|(state, truth)| rms_gap(state, truth)).collect());
            estimated.push(cast(&states.view().row(0)));
        }

        let observed = self.problem.observations().mean().iter().step_by(size);
        let observed = observed.map(|value| value.as_f64()).collect();
        Ok(Trajectories { size, truth: cast(&truth.view().row(0)), observed, estimated, errors })
    }
}

fn stopping(iterations: usize) -> Stopping {
    Stopping::default().with_max_iterations(iterations).with_cost_tolerance(1e-7)
}
