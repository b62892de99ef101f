//! What a case asks, whatever its model, and what a solve has at hand.

use crate::Host;
use crate::read::observations::Observations;
use crate::read::unknowns::Unknowns;
use varda_core::{ErrorKind, Operator, Problem, Result, Seed};
use varda_external::Cluster;

/// The unknowns to estimate, and the observations to estimate them from.
pub struct Task {
    pub unknowns: Unknowns,
    pub data: Observations,
}

impl Task {
    /// The problem in the controls, for an operator that predicts the used cells.
    pub fn problem<G: Operator<f64>>(&self, operator: G) -> Result<Problem<f64, G>> {
        self.unknowns.problem(operator, self.data.gaussian(&self.data.used)?)
    }
}

/// One solve of a case.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub task: &'a Task,
    /// The method's name.
    pub method: &'static str,
    /// The number of draws from the posterior that are wanted.
    pub samples: Option<usize>,
    pub seed: u64,
    pub host: &'a dyn Host,
    pub cluster: &'a Cluster,
}

impl Context<'_> {
    pub fn seed(&self) -> Seed {
        self.seed.into()
    }

    /// Whether this is the rank that looks after the output folder.
    pub fn is_first_rank(&self) -> bool {
        self.cluster.rank() == 0
    }
}

pub fn run_once(operator: &dyn Operator<f64>, x: &[f64]) -> Result<Vec<f64>> {
    let mut y = vec![0.0; operator.shape().outputs];
    operator.apply(x, &mut y)?;
    Ok(y)
}

/// Passes on any error but a failed run.
pub fn unless_failed<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Run => Ok(None),
        other => other.map(Some),
    }
}
