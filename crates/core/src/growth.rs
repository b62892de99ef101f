use crate::internal::require;
use crate::{Estimate, Gaussian, Iteration, Monitor, Operator, Problem, Real, Result, Solver, Stop};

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
pub struct WindowGrowth<S> {
    solver: S,
    steps: usize,
}

impl<S> WindowGrowth<S> {
    /// Grows the window in 10 equal steps, with `solver` at each.
    pub fn new(solver: S) -> Self {
        Self { solver, steps: 10 }
    }

    /// Sets the number of steps. Each should add no more than the time in which errors double a few times.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }
}

impl<T: Real, G: Operator<T> + Growable, S: Solver<T, G>> Solver<T, G> for WindowGrowth<S> {
    fn solve_monitored(&self, problem: &Problem<T, G>, monitor: &mut Monitor<T>) -> Result<Estimate<T>> {
        require::at_least("the number of growth steps", self.steps, 1)?;
        let (all, sd, total) = (problem.observations(), problem.observations().sd(), problem.operator().stages());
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
            let mut estimate = self.solver.solve_monitored(&stage, &mut |iteration: &Iteration, x: &[T]| {
                let overall =
                    Iteration { index: history.len(), evaluations: runs + iteration.evaluations, ..*iteration };
                history.push(overall);
                monitor(&overall, x)
            })?;
            (runs, failed) = (runs + estimate.evaluations, failed + estimate.failed_runs);
            if step == steps || estimate.stop == Stop::Monitor {
                estimate.history = history;
                return Ok(estimate.with_runs(runs, failed));
            }
            start = estimate.mean;
        }
    }
}
