//! The twin experiment on Lorenz-96, and the runs of one filter through it.

use super::search::{Form, Search};
use crate::reproduce::experiment::{costs, trials};
use std::ops::ControlFlow;
use std::time::Instant;
use varda_core::internal::stats::{mean, median, rms};
use varda_core::internal::vector;
use varda_core::{ErrorKind, Gaussian, Matrix, Real, Result, Schedule, Seed};
use varda_covariance::{ModifiedCholesky, Neighbourhood};
use varda_ensemble::{Cycling, Inflation, ModeFilter, Twin};
use varda_models::{Lorenz96, Pointwise, Response};
use varda_optim::{LeastSquares, LevenbergMarquardt, Stopping};

pub const CYCLES: usize = 20;
const SIZE: usize = 40;
const MEMBERS: usize = 20;
/// 17 hours, where a unit of time is 5 days.
const INTERVAL: f64 = 17.0 / 120.0;
/// The RMS leaves out so many cycles.
const SPIN_UP: usize = 6;
/// A run with a larger error has lost the truth. With no assimilation the error is about 30.
pub const LOST: f64 = 1.0;

/// What is observed, and how.
#[derive(Clone, Copy, Debug)]
pub struct Network {
    /// The share of the variables that is observed.
    pub percent: usize,
    /// The steepness of Eq. 35.
    pub gamma: u8,
    /// Whether the observed variables are drawn anew in each cycle.
    pub moving: bool,
}

impl Network {
    pub fn new(percent: usize, gamma: u8) -> Self {
        Self { percent, gamma, moving: true }
    }
}

/// One run of a filter.
#[derive(Clone, Debug)]
pub struct Run {
    /// The L2 norm of the first forecast's error.
    pub prior_error: f64,
    /// That of each analysis (Eq. 38). It is infinite after a divergence.
    pub errors: Vec<f64>,
    /// The cost in each iteration of the last analysis.
    pub costs: Vec<f64>,
    /// The last analysis's evaluations of the operator and its derivative.
    pub evaluations: usize,
    /// The wall time of a cycle.
    pub seconds: f64,
}

impl Run {
    /// Eq. 39, after the spin-up.
    pub fn error(&self) -> f64 {
        rms(self.errors[SPIN_UP..].iter().copied())
    }

    pub fn lowest_cost(&self) -> f64 {
        self.costs.iter().copied().fold(f64::NAN, f64::min)
    }

    /// The orders of magnitude by which the last analysis lowered its cost.
    pub fn fall(&self) -> f64 {
        self.costs.first().map_or(0.0, |first| (first / self.lowest_cost()).log10())
    }
}

/// The runs of one filter, each with a truth of its own.
#[derive(Clone, Debug)]
pub struct Runs(Vec<Run>);

impl Runs {
    pub fn iter(&self) -> impl Iterator<Item = &Run> {
        self.0.iter()
    }

    pub fn mean(&self, of: impl Fn(&Run) -> f64) -> f64 {
        mean(&self.iter().map(of).collect::<Vec<_>>())
    }

    pub fn median(&self, of: impl Fn(&Run) -> f64) -> f64 {
        median(self.iter().map(of))
    }

    pub fn mean_error(&self) -> f64 {
        self.mean(Run::error)
    }

    pub fn median_error(&self) -> f64 {
        self.median(Run::error)
    }

    pub fn lost(&self) -> usize {
        self.iter().filter(|run| !(run.error() < LOST)).count()
    }
}

/// A truth with its observations, and the first ensemble.
struct Truth<T> {
    twin: Twin<T, Pointwise>,
    ensemble: Matrix<T>,
    search_seed: Seed,
    filter_seed: Seed,
}

impl<T: Real> Truth<T> {
    fn new(network: Network, seed: Seed) -> Result<Self> {
        let model = Lorenz96::new(SIZE)?;
        let count = SIZE * network.percent / 100;
        let errors = Gaussian::isotropic(vec![T::zero(); count], T::of(0.01))?;
        let observe = |cycle| {
            let draw = if network.moving { cycle } else { 0 };
            let observed = seed.split(0).split(draw).stream().choose(count, SIZE);
            let operator = Pointwise::new(SIZE, observed, Response::Steepening(network.gamma))?;
            Ok(Some((operator, errors.clone())))
        };

        // The truth and the members are independent states on the attractor.
        let start = model.spun_up(seed.split(1))?;
        let members = (0..MEMBERS).map(|member| model.spun_up(seed.split(3).split(member)));
        let schedule = Schedule::every(INTERVAL, CYCLES)?;
        Ok(Self {
            twin: Twin::new(&model, &start, &schedule, seed.split(2), observe)?,
            ensemble: Matrix::from_columns(&members.collect::<Result<Vec<_>>>()?)?,
            search_seed: seed.split(4).split(0),
            filter_seed: seed.split(4).split(1),
        })
    }

    fn run(&self, minimizer: impl LeastSquares<T>, form: Form, cycles: usize) -> Result<Run> {
        let model = Lorenz96::new(SIZE)?;
        let prior = ModifiedCholesky::new(Neighbourhood::Ring(form.radius));
        let mut filter = ModeFilter::new(prior, minimizer).with_seed(self.filter_seed);
        let cycling = Cycling::default().with_inflation(Inflation::Multiplicative(form.inflation));
        let mut ensemble = self.ensemble.clone();

        let mut prior_error = f64::NAN;
        let mut errors = Vec::new();
        let began = Instant::now();
        let window = &self.twin.cycles()[..cycles];
        let outcome = cycling.run(&model, &mut filter, ensemble.view_mut(), window, |step| {
            let truth = self.twin.truth().column(step.index);
            let error = |state: &[T]| vector::norm(&vector::difference(state, truth)).as_f64();
            if step.index == 0 {
                prior_error = error(&step.forecast.mean());
            }
            errors.push(error(step.estimate));
            Ok(ControlFlow::Continue(()))
        });
        let seconds = began.elapsed().as_secs_f64() / cycles as f64;

        // A divergence is a result, and the run keeps what it had until then.
        if let Err(error) = outcome
            && error.kind() != ErrorKind::Numerical
        {
            return Err(error);
        }
        errors.resize(cycles, f64::INFINITY);
        let evaluations = filter.history().last().map_or(0, |iteration| iteration.runs);
        Ok(Run { prior_error, errors, costs: costs(filter.history()), evaluations, seconds })
    }
}

/// The independent truths that every filter is run on.
pub struct Truths<T>(Vec<Truth<T>>);

impl<T: Real> Truths<T> {
    pub fn new(network: Network, count: usize, seed: Seed) -> Result<Self> {
        trials(count, &|run| Truth::new(network, seed.split(run))).map(Self)
    }

    /// Runs the filter with this search through the first `cycles` cycles.
    pub fn search(&self, search: Search, form: Form, cycles: usize) -> Result<Runs> {
        self.each(&|truth| truth.run(search.minimizer(form, truth.search_seed), form, cycles))
    }

    /// Runs varda's default filter, with safeguarded Gauss-Newton in place of a search.
    pub fn gauss_newton(&self, cycles: usize) -> Result<Runs> {
        let stopping = Stopping::default().with_max_iterations(100).with_cost_tolerance(1e-6);
        let minimizer = || LevenbergMarquardt::gauss_newton().with_stopping(stopping);
        self.each(&|truth| truth.run(minimizer(), Form::DEFAULT, cycles))
    }

    fn each(&self, run: &(dyn Fn(&Truth<T>) -> Result<Run> + Sync)) -> Result<Runs> {
        trials(self.0.len(), &|index| run(&self.0[index])).map(Runs)
    }
}
