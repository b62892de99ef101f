//! What a user should be warned of, in plain words: a file for each check.

mod bounds;
mod convergence;
mod identifiability;
mod keys;
mod predictions;
mod residuals;

pub use keys::idle_keys;

use crate::task::Task;
use crate::{Outcome, Warning};

/// The checks of an outcome, in the order of their warnings.
const CHECKS: &[fn(&Outcome, &Task) -> Vec<Warning>] = &[
    convergence::check,
    identifiability::undetermined,
    bounds::check,
    identifiability::confounded,
    residuals::check,
    predictions::check,
];

pub fn outcome(outcome: &Outcome, task: &Task) -> Vec<Warning> {
    CHECKS.iter().flat_map(|check| check(outcome, task)).collect()
}
