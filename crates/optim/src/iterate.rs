//! The one iteration loop, with its stopping rules.

use std::ops::ControlFlow;
use varda_core::internal::require;
use varda_core::{Estimate, Iteration, Monitor, Real, Result, Stop};

/// When a minimiser stops. Whatever is not set follows the method, and the noise in the cost.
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

    /// Converges once the gradient is shorter than this share of the first one.
    #[must_use]
    pub fn with_gradient_tolerance(self, share: f64) -> Self {
        Self { gradient_tolerance: Some(share), ..self }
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
    let limit = stopping.max_iterations.unwrap_or(method.defaults().0);
    let tolerance = stopping.cost_tolerance.unwrap_or(method.defaults().1);
    require::not_negative("the cost tolerance", tolerance)?;
    require::not_negative("the gradient tolerance", stopping.gradient_tolerance.unwrap_or(0.0))?;
    let (mut best, mut lowest) = (method.current().0.to_vec(), method.current().1);
    let (mut history, mut first_gradient, mut quiet) = (Vec::new(), None, 0);
    let stop = loop {
        let ((point, cost), gradient) = (method.current(), method.gradient_norm().map(T::as_f64));
        if cost <= lowest {
            best.copy_from_slice(point);
            lowest = cost;
        }
        let iteration = Iteration::new(history.len(), cost.as_f64(), gradient, method.runs().0);
        history.push(iteration);
        first_gradient = first_gradient.or(gradient);
        let flat = stopping
            .gradient_tolerance
            .zip(first_gradient)
            .zip(gradient)
            .is_some_and(|((a, b), g)| g <= a * b);
        if monitor(&iteration, point).is_break() {
            break Stop::Monitor;
        } else if flat || quiet >= method.patience() {
            break Stop::Converged;
        } else if iteration.index >= limit {
            break Stop::IterationLimit;
        } else if stopping.max_runs.is_some_and(|most| iteration.runs >= most) {
            break Stop::RunLimit;
        }
        match method.step()? {
            Progress::Remaining(fall) if fall < tolerance * method.current().1.abs().as_f64() => {
                quiet += 1
            }
            Progress::Remaining(_) => quiet = 0,
            Progress::Ended(stop) => break stop,
        }
    };
    let (runs, failed) = method.runs();
    Ok(Estimate::new(best, lowest, stop, history).with_runs(runs, failed))
}
