//! The experiments on 40 variables, each over several truths.

use super::setting::{INTERVAL, LARGE, SHORT, SMALL, Setting, Trial, Trials, Truth};
use crate::reproduce::experiment::trials;
use varda_core::internal::stats::median;
use varda_core::{Real, Result, Seed, Solver, WindowGrowth};
use varda_ensemble::{EnVar, ErrorBars, Update};
use varda_optim::Stopping;

/// One of the paper's pairs of figures.
#[derive(Clone, Copy)]
pub struct Plan {
    pub times: usize,
    pub truth: Truth,
    pub truths: usize,
    /// The trials of the truth that is drawn in the figures, and of each other one.
    pub first_trials: usize,
    pub later_trials: usize,
    pub update: Update,
    pub iterations: usize,
}

/// One truth's trials with each δ.
#[derive(Clone)]
pub struct Pair {
    pub small: Trials,
    pub large: Trials,
}

/// What a [`Plan`] gave, truth by truth.
#[derive(Clone)]
pub struct Study {
    pub plan: Plan,
    pub truths: Vec<Pair>,
}

/// The trials with one δ, over all truths.
pub struct Pooled<'a> {
    pub truths: Vec<&'a Trials>,
}

impl Plan {
    pub fn setting<T: Real>(&self, truth: usize, seed: Seed) -> Result<Setting<T>> {
        Setting::new(40, INTERVAL, self.times, self.truth, seed.split(truth))
    }

    pub fn run<T: Real>(self, seed: Seed) -> Result<Study> {
        let pair = |truth: usize| {
            let setting = self.setting::<T>(truth, seed)?;
            let count = if truth == 0 { self.first_trials } else { self.later_trials };
            let run = |delta| {
                setting.run(setting.as_printed(30, self.update, delta), count, self.iterations)
            };
            Ok(Pair { small: run(SMALL)?, large: run(LARGE)? })
        };
        Ok(Study { plan: self, truths: (0..self.truths).map(pair).collect::<Result<_>>()? })
    }
}

impl Study {
    /// The truth that the figures show.
    pub fn first(&self) -> &Pair {
        &self.truths[0]
    }

    pub fn small(&self) -> Pooled<'_> {
        Pooled { truths: self.truths.iter().map(|pair| &pair.small).collect() }
    }

    pub fn large(&self) -> Pooled<'_> {
        Pooled { truths: self.truths.iter().map(|pair| &pair.large).collect() }
    }
}

impl Pooled<'_> {
    pub fn trials(&self) -> impl Iterator<Item = &Trial> {
        self.truths.iter().flat_map(|trials| &trials.all)
    }

    pub fn count(&self) -> usize {
        self.trials().count()
    }

    pub fn count_where(&self, holds: impl Fn(&Trial) -> bool) -> usize {
        self.trials().filter(|trial| holds(trial)).count()
    }

    pub fn converged(&self) -> usize {
        self.truths.iter().map(|trials| trials.converged()).sum()
    }

    /// Each truth's median number of iterations to converge.
    pub fn arrivals(&self) -> impl Iterator<Item = f64> {
        self.truths.iter().map(|trials| trials.median_arrival())
    }

    pub fn median_arrival(&self) -> f64 {
        median(self.arrivals())
    }
}

/// One truth's fit over the window that the paper's text gives.
pub struct Grown {
    pub cost: f64,
    pub cost_of_truth: f64,
    pub iterations: usize,
}

/// Always in f64: the window magnifies errors a million times.
pub fn literal_window(truths: usize, seed: Seed) -> Result<Vec<Grown>> {
    let stopping = Stopping::default().with_max_iterations(40).with_cost_tolerance(1e-5);
    let method = EnVar::new(40).with_spread(2e-10).with_stopping(stopping);
    let growth = WindowGrowth::new(method.with_error_bars(ErrorBars::Skip)).with_steps(20);

    trials(truths, &|truth| {
        let setting = Setting::<f64>::new(40, 0.1, SHORT, Truth::OnAttractor, seed.split(truth))?;
        let estimate = growth.solve(&setting.problem)?;
        let cost_of_truth = setting.problem.cost(&setting.truth)?;
        Ok(Grown { cost: estimate.cost(), cost_of_truth, iterations: estimate.iterations() })
    })
}
