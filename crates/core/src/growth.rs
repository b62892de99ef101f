use crate::internal::require;
use crate::{
    ErrorKind, Estimate, Gaussian, Iteration, Monitor, Operator, Problem, Real, Result, Solver,
    Stop,
};

/// An operator whose outputs come in stages, such as the times of a window, and that can be cut
/// short.
pub trait Growable {
    /// The number of stages.
    fn stages(&self) -> usize;

    /// The same operator, with the same inputs, and only the outputs of the first `stages`.
    #[must_use]
    fn shortened(&self, stages: usize) -> Self;
}

/// Solves a long window by growing it (Pires, Vautard and Talagrand 1996).
///
/// A chaotic or oscillating model has many minima over a long window and few over a short one. Each
/// stage starts from the solution of a shorter window, and so follows the right minimum. The
/// history runs through all the stages, so its cost jumps where the window grows.
///
/// # Cost
/// One solve for each step. The windows are on average half as long as the whole.
///
/// # Errors
/// Those of the inner solver, and an input error for zero steps or a problem with no start.
///
/// # Example
/// The frequency of a pendulum over ten swings, from a start that is 25% off.
/// ```
/// use varda_core::{Gaussian, Operator, Problem, Schedule, Solver, Window, WindowGrowth};
/// use varda_models::{Pendulum, Pointwise, Response};
/// use varda_variational::FourDVar;
///
/// let angle = Pointwise::new(3, vec![0], Response::Linear)?;
/// let window = Window::new(Pendulum::unknown_frequency(), Schedule::every(0.25, 120)?, angle)?;
/// let mut angles = vec![0.0f64; 120];
/// window.apply(&[0.5, 0.0, 2.0], &mut angles)?;
///
/// let problem = Problem::new(window, Gaussian::isotropic(angles, 0.01)?)?
///     .with_prior(Gaussian::isotropic(vec![0.5, 0.0, 2.5], 1.0)?)?;
/// let estimate = WindowGrowth::new(FourDVar::default()).solve(&problem)?;
/// assert!((estimate.mean()[2] - 2.0).abs() < 1e-3);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct WindowGrowth<S> {
    solver: S,
    steps: usize,
    fallback_above: Option<f64>,
}

impl<S> WindowGrowth<S> {
    /// Grows the window in 10 equal steps, with `solver` at each.
    pub fn new(solver: S) -> Self {
        Self { solver, steps: 10, fallback_above: None }
    }

    /// Sets the number of steps. Each should add no more than the time in which errors double a few
    /// times.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Solves the whole window first. Only if that ends above `cost`, or stalls, is the window
    /// grown too, and the lower cost kept. A fit that matches its stated errors costs about half
    /// the number of observations.
    #[must_use]
    pub fn with_fallback_above(self, cost: f64) -> Self {
        Self { fallback_above: Some(cost), ..self }
    }
}

impl<T: Real, G: Operator<T> + Growable, S: Solver<T, G>> Solver<T, G> for WindowGrowth<S> {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        require::at_least("the number of growth steps", self.steps, 1)?;
        let Some(enough) = self.fallback_above else { return self.grow(problem, monitor) };

        let direct = self.solver.solve_monitored(problem, monitor)?;
        let cut_short =
            matches!(direct.stop, Stop::IterationLimit | Stop::RunLimit | Stop::Monitor);
        if cut_short || (direct.converged() && direct.cost.as_f64() < enough) {
            return Ok(direct);
        }

        let grown = match self.grow(problem, monitor) {
            Ok(grown) => grown,
            Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::Io) => {
                return Err(error);
            }
            // A short window may lead to where the long one cannot run.
            Err(_) => return Ok(direct),
        };

        let runs = direct.runs + grown.runs;
        let failed_runs = direct.failed_runs + grown.failed_runs;
        // A monitor may stop the growth on a short window, whose cost is not comparable.
        let is_better = grown.stop != Stop::Monitor && grown.cost < T::of(0.999) * direct.cost;
        let best = if is_better { grown } else { direct };
        Ok(best.with_runs(runs, failed_runs))
    }
}

impl<S> WindowGrowth<S> {
    /// Solves ever longer windows, each from the solution of the one before.
    fn grow<T: Real, G: Operator<T> + Growable>(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>>
    where
        S: Solver<T, G>,
    {
        let all = problem.observations();
        let sd = all.sd();
        let stages = problem.operator().stages();
        let steps = self.steps.min(stages).max(1);

        let mut start = problem.start()?;
        let mut history = Vec::new();
        let mut runs = 0;
        let mut failed_runs = 0;
        let mut step = 0;
        loop {
            step += 1;
            let operator = problem.operator().shortened((stages * step).div_ceil(steps));
            let count = operator.shape().outputs;
            // A short window only supplies a start, so it may ignore correlations between the
            // errors.
            let seen = if step == steps {
                all.clone()
            } else if count > 0 {
                Gaussian::diagonal(all.mean()[..count].to_vec(), sd[..count].to_vec())?
            } else {
                continue;
            };
            let shorter = problem.with_data(operator, seen)?.with_start(start)?;

            // Iterations and runs are counted through all the steps.
            let mut record = |iteration: &Iteration, x: &[T]| {
                let overall =
                    Iteration { index: history.len(), runs: runs + iteration.runs, ..*iteration };
                history.push(overall);
                monitor(&overall, x)
            };
            let mut estimate = self.solver.solve_monitored(&shorter, &mut record)?;
            runs += estimate.runs;
            failed_runs += estimate.failed_runs;

            if step == steps || estimate.stop == Stop::Monitor {
                estimate.history = history;
                return Ok(estimate.with_runs(runs, failed_runs));
            }
            start = estimate.mean;
        }
    }
}
