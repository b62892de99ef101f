//! Unknowns that ended on a bound.

use crate::read::unknowns::Limits;
use crate::task::Task;
use crate::{Found, Outcome, Warning};
use varda_core::internal::prose_list;

pub fn check(outcome: &Outcome, _: &Task) -> Vec<Warning> {
    let lower = on_bound(outcome, "lower", |limits| limits.min);
    let upper = on_bound(outcome, "upper", |limits| limits.max);
    lower.into_iter().chain(upper).collect()
}

fn on_bound(outcome: &Outcome, side: &str, bound: fn(Limits) -> f64) -> Option<Warning> {
    let mut pressed = Vec::new();
    for Found { unknown, control, control_sd } in &outcome.unknowns {
        let gap = (control - bound(unknown.control_limits())).abs();
        if !unknown.is_fixed() && gap <= 1e-9 * control.abs().max(control_sd.unwrap_or(0.0)) {
            pressed.push(format!("{} at {}", unknown.name, bound(unknown.limits)));
        }
    }
    if pressed.is_empty() {
        return None;
    }
    let text = format!(
        "On its {side} bound: {}. The data would take it further, and its sd does not allow for \
         the bound.",
        prose_list(&pressed)
    );
    Some(Warning::new("on_bound", text))
}
