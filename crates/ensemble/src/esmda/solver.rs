//! ES-MDA's steps on a [`Problem`]: run the members, drop those that fail, and update the rest.

use super::EsMda;
use varda_core::internal::{finite_run, require, vector};
use varda_core::{
    Error, ErrorKind, Estimate, Iteration, Matrix, Monitor, Operator, Problem, Real, Result,
    Solver, Stop, Uncertainty,
};

/// The members, and the runs that they have cost.
struct Ensemble<'a, T, G> {
    problem: &'a Problem<T, G>,
    members: Matrix<T>,
    runs: usize,
    failed: usize,
}

impl<T: Real, G: Operator<T>> Ensemble<'_, T, G> {
    fn keep_inside_bounds(&mut self) {
        if let Some(bounds) = self.problem.bounds() {
            for member in self.members.columns_mut() {
                bounds.clamp(member);
            }
        }
    }

    /// The members' mean and its cost. If its run fails, a point a little way toward one member
    /// after another stands in for it.
    fn run_mean(&mut self) -> Result<(Vec<T>, T)> {
        let mut mean = self.members.view().mean();
        let mut cost = self.problem.cost(&mean).and_then(|cost| finite_run(&[cost]).map(|()| cost));
        self.runs += 1;

        for member in self.members.columns() {
            if !cost.as_ref().is_err_and(|error| error.kind() == ErrorKind::Run) {
                break;
            }
            vector::update(&mut mean, member, |mean, member| mean + (member - mean) * T::of(0.01));
            cost = self.problem.cost(&mean);
            self.runs += 1;
            self.failed += 1;
        }
        Ok((mean, cost?))
    }

    /// Runs the members, drops those that fail, and returns the others' outputs.
    fn run_members(&mut self) -> Result<Matrix<T>> {
        let count = self.members.cols();
        let mut outputs = Matrix::zeros(self.problem.observations().size(), count);
        let failures =
            self.problem.operator().apply_many(self.members.view(), outputs.view_mut())?;
        self.runs += count;
        self.failed += failures.len();

        failures.require_survivors(count, 2)?;
        self.members.retain_columns(|member| failures.reason(member).is_none());
        outputs.retain_columns(|member| failures.reason(member).is_none());
        Ok(outputs)
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for EsMda {
    /// The history has the cost of the members' mean. Members are moved inside any bounds, and
    /// failed ones are dropped.
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        require::at_least("the number of members", self.members, 2)?;
        require::at_least("the number of steps", self.steps, 1)?;
        let prior = problem.prior().ok_or_else(|| {
            Error::input("ES-MDA needs a prior on every unknown", "Give one, or use EnVar.")
        })?;

        let members = prior.sample(self.members, self.seed.split(1));
        let mut ensemble = Ensemble { problem, members, runs: 0, failed: 0 };
        let mut history = Vec::new();
        loop {
            let step = history.len();
            ensemble.keep_inside_bounds();
            let (mean, cost) = ensemble.run_mean()?;
            history.push(Iteration::new(step, cost.as_f64(), None, ensemble.runs));

            let interrupted = monitor(&history[step], &mean).is_break();
            if interrupted || step == self.steps {
                let stop = if interrupted { Stop::Monitor } else { Stop::Finished };
                return Ok(Estimate::new(mean, cost, stop, history)
                    .with_runs(ensemble.runs, ensemble.failed)
                    .with_uncertainty(Uncertainty::from_ensemble(ensemble.members.view())?));
            }

            let outputs = ensemble.run_members()?;
            let members = ensemble.members.view_mut();
            self.update(step, members, outputs.view(), problem.observations())?;
        }
    }
}
