//! The members of a run of ES-MDA, and the model runs that they cost.

use varda_core::internal::{finite_run, vector};
use varda_core::{ErrorKind, Matrix, Operator, Problem, Real, Result, Seed};

/// How many bystanders there are. Their mean spread is then good to a few percent.
pub(super) const BYSTANDERS: usize = 64;

pub(super) struct Ensemble<'a, T, G> {
    problem: &'a Problem<T, G>,
    pub members: Matrix<T>,
    /// Made-up unknowns with an sd of 1, which the model never sees but every update moves.
    /// Whatever spread they lose is lost to false correlations.
    pub bystanders: Matrix<T>,
    pub runs: usize,
    pub failed: usize,
}

impl<'a, T: Real, G: Operator<T>> Ensemble<'a, T, G> {
    pub fn new(problem: &'a Problem<T, G>, members: Matrix<T>, seed: Seed) -> Self {
        let bystanders = seed.normal_matrix(BYSTANDERS, members.cols());
        Self { problem, members, bystanders, runs: 0, failed: 0 }
    }

    pub fn keep_inside_bounds(&mut self) {
        if let Some(bounds) = self.problem.bounds() {
            for member in self.members.columns_mut() {
                bounds.clamp(member);
            }
        }
    }

    /// The members' mean and its cost. If its run fails, a point a little way toward one member
    /// after another stands in for it, at most `retries` times.
    pub fn run_mean(&mut self, retries: usize) -> Result<(Vec<T>, T)> {
        let problem = self.problem;
        let run = |x: &[T]| problem.cost(x).and_then(|cost| finite_run(&[cost]).map(|()| cost));
        let mut mean = self.members.view().mean();
        let mut cost = run(&mean);
        self.runs += 1;

        for member in self.members.columns().take(retries) {
            if !cost.as_ref().is_err_and(|error| error.kind() == ErrorKind::Run) {
                break;
            }
            vector::update(&mut mean, member, |mean, member| mean + (member - mean) * T::of(0.01));
            cost = run(&mean);
            self.runs += 1;
            self.failed += 1;
        }
        Ok((mean, cost?))
    }

    /// Runs the members, drops those that fail, and returns the others' outputs.
    pub fn run_members(&mut self) -> Result<Matrix<T>> {
        let count = self.members.cols();
        let mut outputs = Matrix::zeros(self.problem.observations().size(), count);
        let failures =
            self.problem.operator().apply_many(self.members.view(), outputs.view_mut())?;
        self.runs += count;
        self.failed += failures.len();

        failures.require_survivors(count, 2)?;
        for matrix in [&mut self.members, &mut self.bystanders, &mut outputs] {
            matrix.retain_columns(|member| failures.reason(member).is_none());
        }
        Ok(outputs)
    }

    /// The bystanders' RMS spread.
    pub fn kept_spread(&self) -> f64 {
        vector::norm(&self.bystanders.view().spread()).as_f64() / (BYSTANDERS as f64).sqrt()
    }
}
