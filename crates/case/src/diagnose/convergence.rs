//! A method that stopped short.

use crate::task::Task;
use crate::{Outcome, Warning};

pub fn check(outcome: &Outcome, _: &Task) -> Vec<Warning> {
    if outcome.converged {
        return Vec::new();
    }
    let text = format!(
        "The fit did not converge: {}. This is the best point found. Try another start or method.",
        outcome.stop
    );
    vec![Warning::new("not_converged", text)]
}
