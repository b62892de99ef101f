use crate::{Real, Uncertainty};
use std::fmt;
use std::ops::ControlFlow;

/// A callback that sees each iteration and the point there. It stops the run by returning `Break`.
pub type Monitor<'a, T> = dyn FnMut(&Iteration, &[T]) -> ControlFlow<()> + 'a;

/// The state of a solver after an iteration. Iteration 0 is the start.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Iteration {
    /// The number of iterations so far.
    pub index: usize,
    /// The cost.
    pub cost: f64,
    /// The length of the gradient, if the method has one.
    pub gradient_norm: Option<f64>,
    /// The number of model runs so far. A tangent or an adjoint counts as a run.
    pub runs: usize,
}

impl Iteration {
    /// A record of one iteration.
    pub fn new(index: usize, cost: f64, gradient_norm: Option<f64>, runs: usize) -> Self {
        Self { index, cost, gradient_norm, runs }
    }
}

/// Why a solver stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// It reached a minimum, to its tolerance.
    Converged,
    /// It took the fixed steps that the method consists of.
    Finished,
    /// It reached its limit of iterations.
    IterationLimit,
    /// It reached its limit of model runs.
    RunLimit,
    /// No step lowered the cost, though the slope says that one should.
    Stalled,
    /// The sds that [`ErrorEstimation`](crate::ErrorEstimation) found kept changing.
    Unsettled,
    /// The monitor stopped it.
    Monitor,
    /// Further steps were not worth their runs: what is left to gain is small beside the error
    /// bars, though the last digits have not converged.
    Levelled,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "the cost stopped falling",
            Self::Finished => "all steps of the method were taken",
            Self::IterationLimit => "the limit of iterations was reached",
            Self::RunLimit => "the limit of model runs was reached",
            Self::Stalled => "no step lowered the cost, though the slope is not zero",
            Self::Unsettled => "the estimated sds did not settle",
            Self::Monitor => "the monitor stopped the run",
            Self::Levelled => "further steps gained too little to be worth their runs",
        })
    }
}

/// What every solver and minimiser returns: the best point, how it got there, and error bars if
/// it has them.
#[derive(Clone, Debug, PartialEq)]
pub struct Estimate<T> {
    pub(crate) mean: Vec<T>,
    pub(crate) cost: T,
    pub(crate) stop: Stop,
    pub(crate) history: Vec<Iteration>,
    pub(crate) runs: usize,
    pub(crate) failed_runs: usize,
    pub(crate) uncertainty: Option<Uncertainty<T>>,
    pub(crate) error_factors: Vec<T>,
}

impl<T: Real> Estimate<T> {
    /// An estimate without error bars. For those who write solvers.
    pub fn new(mean: Vec<T>, cost: T, stop: Stop, history: Vec<Iteration>) -> Self {
        let runs = history.last().map_or(0, |last| last.runs);
        Self {
            mean,
            cost,
            stop,
            history,
            runs,
            failed_runs: 0,
            uncertainty: None,
            error_factors: Vec::new(),
        }
    }

    /// Replaces the point, as after a change of variables.
    #[must_use]
    pub fn with_mean(self, mean: Vec<T>) -> Self {
        Self { mean, ..self }
    }

    /// Replaces the reason for stopping.
    #[must_use]
    pub fn with_stop(self, stop: Stop) -> Self {
        Self { stop, ..self }
    }

    /// Sets the error bars.
    #[must_use]
    pub fn with_uncertainty(self, uncertainty: Uncertainty<T>) -> Self {
        Self { uncertainty: Some(uncertainty), ..self }
    }

    /// Sets the number of model runs, and how many of them failed.
    #[must_use]
    pub fn with_runs(self, runs: usize, failed_runs: usize) -> Self {
        Self { runs, failed_runs, ..self }
    }

    /// The estimate: the best point found, or the mean of the final ensemble.
    pub fn mean(&self) -> &[T] {
        &self.mean
    }

    /// The cost there.
    pub fn cost(&self) -> T {
        self.cost
    }

    /// Why the solver stopped.
    pub fn stop(&self) -> Stop {
        self.stop
    }

    /// Whether the solver ended as it is meant to.
    pub fn converged(&self) -> bool {
        matches!(self.stop, Stop::Converged | Stop::Finished | Stop::Levelled)
    }

    /// The start, and then every iteration.
    pub fn history(&self) -> &[Iteration] {
        &self.history
    }

    /// The number of iterations.
    pub fn iterations(&self) -> usize {
        self.history.last().map_or(0, |last| last.index)
    }

    /// The number of model runs, those for error bars included.
    pub fn runs(&self) -> usize {
        self.runs
    }

    /// The number of runs that failed and were dropped.
    pub fn failed_runs(&self) -> usize {
        self.failed_runs
    }

    /// The posterior covariance, if the solver worked it out.
    pub fn uncertainty(&self) -> Option<&Uncertainty<T>> {
        self.uncertainty.as_ref()
    }

    /// For each group of an [`ErrorEstimation`](crate::ErrorEstimation), its sds over the stated
    /// ones. Otherwise empty.
    pub fn error_factors(&self) -> &[T] {
        &self.error_factors
    }

    /// The sd of each unknown: `None` if the data leave it undetermined, or the solver gave no
    /// error bars.
    pub fn sd(&self) -> Vec<Option<T>> {
        match &self.uncertainty {
            Some(uncertainty) => uncertainty.sd(),
            None => vec![None; self.mean.len()],
        }
    }
}
