//! The one iteration loop, with its stopping rules.

use std::ops::ControlFlow;
use varda_core::internal::require;
use varda_core::{Estimate, Iteration, Monitor, Real, Result, Stop};

/// When a minimiser stops. Whatever is not set follows the method, and the noise in the cost.
///
/// [`Stop::Converged`] means a minimum: a model of the cost around the point promises no more fall
/// than the tolerance and the noise account for. A run that can go no further and fails that test
/// ends as [`Stop::Stalled`], as at a wall of NaN, on a cost with no minimum, or on a wrong
/// gradient.
///
/// ```
/// use varda_optim::varda_core::Stop;
/// use varda_optim::{Descent, Stopping};
///
/// let quartic = |x: &[f64], gradient: &mut [f64]| {
///     gradient[0] = 4.0 * x[0].powi(3);
///     x[0].powi(4)
/// };
/// let brief = Stopping::default().with_max_iterations(3);
/// let found = Descent::default().with_stopping(brief).minimize(quartic, &[5.0])?;
///
/// assert_eq!(found.stop(), Stop::IterationLimit);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Stopping {
    pub(crate) max_iterations: Option<usize>,
    pub(crate) max_runs: Option<usize>,
    cost_tolerance: Option<f64>,
    pub(crate) gradient_tolerance: Option<f64>,
}

impl Stopping {
    /// Takes `iterations` iterations, unless no step can lower the cost before that.
    pub fn after(iterations: usize) -> Self {
        Self::default().with_max_iterations(iterations).with_cost_tolerance(0.0)
    }

    /// Stops after this many iterations.
    #[must_use]
    pub fn with_max_iterations(self, iterations: usize) -> Self {
        Self { max_iterations: Some(iterations), ..self }
    }

    /// Starts no iteration after this many model runs.
    #[must_use]
    pub fn with_max_runs(self, runs: usize) -> Self {
        Self { max_runs: Some(runs), ..self }
    }

    /// Converges once the cost has less than this share of itself left to fall.
    #[must_use]
    pub fn with_cost_tolerance(self, share: f64) -> Self {
        Self { cost_tolerance: Some(share), ..self }
    }

    /// Converges once the gradient is shorter than this share of the first one. This rule is taken
    /// at its word, with no further test of the point.
    #[must_use]
    pub fn with_gradient_tolerance(self, share: f64) -> Self {
        Self { gradient_tolerance: Some(share), ..self }
    }

    /// The limit of model runs, if one is set.
    #[doc(hidden)]
    pub fn max_runs(&self) -> Option<usize> {
        self.max_runs
    }

    /// The cost tolerance, if one is set.
    #[doc(hidden)]
    pub fn cost_tolerance(&self) -> Option<f64> {
        self.cost_tolerance
    }

    /// How many model runs are left after `used`. Without a limit, all that can be counted.
    #[doc(hidden)]
    pub fn runs_left(&self, used: usize) -> usize {
        self.max_runs.map_or(usize::MAX, |most| most.saturating_sub(used))
    }

    /// The same rules, with `runs` kept back for what follows the minimisation.
    #[doc(hidden)]
    #[must_use]
    pub fn reserving(self, runs: usize) -> Self {
        Self { max_runs: self.max_runs.map(|most| most.saturating_sub(runs)), ..self }
    }
}

/// What one iteration did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// It is done, and the method judges that about this much of the cost is left to gain.
    Remaining(f64),
    /// It found no step at all.
    Ended(Stop),
}

/// A minimiser under way.
pub trait Method<T> {
    /// The current point and its cost.
    fn current(&self) -> (&[T], T);
    /// The length of the latest gradient.
    fn gradient_norm(&self) -> Option<T>;
    /// The model runs so far, and how many of them failed.
    fn runs(&self) -> (usize, usize);
    /// The limit of iterations and the cost tolerance, unless the user sets them.
    fn defaults(&self) -> (usize, f64);
    /// For how many iterations running the tolerance must be met.
    fn patience(&self) -> usize;
    /// Takes one iteration.
    fn step(&mut self) -> Result<Progress>;

    /// The runs that must be left for the next iteration to start.
    fn least_runs(&self) -> usize {
        1
    }

    /// Judges the point, once the cost tolerance has been met. A method that finds a lower point
    /// moves there and returns [`Progress::Remaining`], and the run goes on.
    fn confirm(&mut self) -> Result<Progress> {
        let stop = if mostly_failed(self.runs()) { Stop::Stalled } else { Stop::Converged };
        Ok(Progress::Ended(stop))
    }
}

/// Whether most runs failed. Small gains then say little of what is left to gain.
pub(crate) fn mostly_failed((runs, failed): (usize, usize)) -> bool {
    2 * failed > runs
}

/// The monitor that lets a run go on.
pub fn unwatched<T>(_: &Iteration, _: &[T]) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// Iterates until a rule says stop, and returns the best point seen.
pub fn iterate<T: Real>(
    method: &mut dyn Method<T>,
    stopping: Stopping,
    monitor: &mut Monitor<T>,
) -> Result<Estimate<T>> {
    let (default_limit, default_tolerance) = method.defaults();
    let limit = stopping.max_iterations.unwrap_or(default_limit);
    let tolerance = stopping.cost_tolerance.unwrap_or(default_tolerance);
    require::not_negative("the cost tolerance", tolerance)?;
    require::not_negative("the gradient tolerance", stopping.gradient_tolerance.unwrap_or(0.0))?;

    let mut record = Record::starting_at(method);
    // How many iterations running have met the cost tolerance.
    let mut quiet = 0;

    let stop = loop {
        let iteration = record.add(method);
        let (point, _) = method.current();

        if monitor(&iteration, point).is_break() {
            break Stop::Monitor;
        } else if record.gradient_is_within(stopping) {
            break Stop::Converged;
        }

        if quiet >= method.patience() {
            match method.confirm()? {
                Progress::Ended(stop) => break stop,
                Progress::Remaining(_) if iteration.index >= limit => break Stop::IterationLimit,
                Progress::Remaining(_) => quiet = 0,
            }
            continue;
        }

        if iteration.index >= limit {
            break Stop::IterationLimit;
        } else if stopping.runs_left(iteration.runs) < method.least_runs() {
            break Stop::RunLimit;
        }

        let remaining = match method.step()? {
            Progress::Remaining(fall) => fall,
            Progress::Ended(stop) => break stop,
        };
        let (_, cost) = method.current();
        // At a cost of zero nothing is less than a share of it, but nothing may be left either.
        let is_small = remaining < tolerance * cost.abs().as_f64();
        let is_spent = remaining == 0.0 && tolerance > 0.0;
        quiet = if is_small || is_spent { quiet + 1 } else { 0 };
    };

    let (runs, failed) = method.runs();
    Ok(Estimate::new(record.best, record.lowest, stop, record.history).with_runs(runs, failed))
}

/// What the loop keeps of a run.
struct Record<T> {
    /// The point with the lowest cost. It need not be the last one: annealing climbs.
    best: Vec<T>,
    lowest: T,
    history: Vec<Iteration>,
    first_gradient: Option<f64>,
}

impl<T: Real> Record<T> {
    fn starting_at(method: &dyn Method<T>) -> Self {
        let (point, cost) = method.current();
        Self { best: point.to_vec(), lowest: cost, history: Vec::new(), first_gradient: None }
    }

    /// Notes where the method stands.
    fn add(&mut self, method: &dyn Method<T>) -> Iteration {
        let (point, cost) = method.current();
        if cost <= self.lowest {
            self.best.copy_from_slice(point);
            self.lowest = cost;
        }

        let gradient = method.gradient_norm().map(T::as_f64);
        self.first_gradient = self.first_gradient.or(gradient);

        let (runs, _) = method.runs();
        let iteration = Iteration::new(self.history.len(), cost.as_f64(), gradient, runs);
        self.history.push(iteration);
        iteration
    }

    /// Whether |g| ≤ tolerance·|g₀|, if the user set such a tolerance.
    fn gradient_is_within(&self, stopping: Stopping) -> bool {
        let latest = self.history.last().and_then(|iteration| iteration.gradient_norm);
        match (stopping.gradient_tolerance, self.first_gradient, latest) {
            (Some(tolerance), Some(first), Some(latest)) => latest <= tolerance * first,
            _ => false,
        }
    }
}
