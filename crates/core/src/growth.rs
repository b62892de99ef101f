use crate::internal::require;
use crate::{
    ErrorKind, Estimate, Gaussian, Iteration, Monitor, Operator, Problem, Real, Result, Solver,
    Stop,
};

/// An operator whose outputs come in stages, such as the times of a window, and that can be cut short.
pub trait Growable {
    /// The number of stages.
    fn stages(&self) -> usize;

    /// The same operator, with the same inputs, and only the outputs of the first `stages`.
    #[must_use]
    fn shortened(&self, stages: usize) -> Self;
}

/// Solves a long window by growing it (Pires, Vautard and Talagrand 1996).
///
/// A chaotic or oscillating model has many minima over a long window and few over a short one. Each stage starts
/// from the solution of a shorter window, and so follows the right minimum. The history runs through all the stages,
/// so its cost jumps where the window grows.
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

    /// Sets the number of steps. Each should add no more than the time in which errors double a few times.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Solves the whole window first. Only if that ends above `cost`, or stalls, is the window grown too, and the lower
    /// cost kept. A fit that matches its stated errors costs about half the number of observations.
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
        match self.grow(problem, monitor) {
            Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::Io) => {
                Err(error)
            }
            // A short window may lead to where the long one cannot run.
            Err(_) => Ok(direct),
            Ok(grown) => {
                let (runs, failed) =
                    (direct.runs + grown.runs, direct.failed_runs + grown.failed_runs);
                // A monitor may stop the growth on a short window, whose cost is not comparable.
                let is_better =
                    grown.stop != Stop::Monitor && grown.cost < T::of(0.999) * direct.cost;
                Ok(if is_better { grown } else { direct }.with_runs(runs, failed))
            }
        }
    }
}

impl<S> WindowGrowth<S> {
    fn grow<T: Real, G: Operator<T> + Growable>(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>>
    where
        S: Solver<T, G>,
    {
        let (all, sd, total) =
            (problem.observations(), problem.observations().sd(), problem.operator().stages());
        let steps = self.steps.min(total).max(1);
        let (mut start, mut history, mut runs, mut failed) = (problem.start()?, Vec::new(), 0, 0);
        let mut step = 0;
        loop {
            step += 1;
            let operator = problem.operator().shortened((total * step).div_ceil(steps));
            let count = operator.shape().outputs;
            // A short window only supplies a start, so it may ignore correlations between the errors.
            let seen = if step == steps {
                all.clone()
            } else if count > 0 {
                Gaussian::diagonal(all.mean()[..count].to_vec(), sd[..count].to_vec())?
            } else {
                continue;
            };
            let stage = problem.with_data(operator, seen)?.with_start(start)?;
            let mut estimate =
                self.solver.solve_monitored(&stage, &mut |iteration: &Iteration, x: &[T]| {
                    let overall = Iteration {
                        index: history.len(),
                        runs: runs + iteration.runs,
                        ..*iteration
                    };
                    history.push(overall);
                    monitor(&overall, x)
                })?;
            (runs, failed) = (runs + estimate.runs, failed + estimate.failed_runs);
            if step == steps || estimate.stop == Stop::Monitor {
                estimate.history = history;
                return Ok(estimate.with_runs(runs, failed));
            }
            start = estimate.mean;
        }
    }
}
