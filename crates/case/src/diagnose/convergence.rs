//! A method that stopped short.

use crate::task::Task;
use crate::{Outcome, Warning};
use varda_core::Stop;

pub fn check(outcome: &Outcome, _: &Task) -> Vec<Warning> {
    if outcome.converged {
        return Vec::new();
    }
    let remedy = match &outcome.stop {
        stop if *stop == Stop::RunLimit.to_string() => "Raise `max_runs`.",
        stop if *stop == Stop::IterationLimit.to_string() => "Raise `max_iterations`.",
        _ => "Try another start or method.",
    };
    let stop = &outcome.stop;
    let text = format!("The fit did not converge: {stop}. This is the best point found. {remedy}");
    vec![Warning::new("not_converged", text)]
}
