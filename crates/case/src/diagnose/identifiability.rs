//! Unknowns that the data cannot determine, or can hardly tell apart.

use crate::task::Task;
use crate::{Found, Outcome, Warning};
use varda_core::internal::prose_list;

pub fn undetermined(outcome: &Outcome, _: &Task) -> Vec<Warning> {
    let without_sd = outcome.unknowns.iter().filter(|found| found.sd().is_none());
    let names: Vec<&str> = without_sd.map(Found::name).collect();
    if names.is_empty() || outcome.details.error_bars.is_none() {
        return Vec::new();
    }
    let text = format!(
        "The data cannot determine {}, or cannot tell them apart, so no sd is given. Fix one as a \
         constant, or give it a prior.",
        prose_list(&names)
    );
    vec![Warning::new("undetermined", text)]
}

pub fn confounded(outcome: &Outcome, _: &Task) -> Vec<Warning> {
    let Some(correlations) = &outcome.details.correlations else { return Vec::new() };
    let mut pairs = Vec::new();
    for (later, second) in outcome.unknowns.iter().enumerate() {
        for (earlier, first) in outcome.unknowns[..later].iter().enumerate() {
            if correlations[(earlier, later)].abs() > 0.999 {
                pairs.push(format!("{} with {}", first.name(), second.name()));
            }
        }
    }
    if pairs.is_empty() {
        return Vec::new();
    }
    let text = format!(
        "The data can hardly tell some unknowns apart; their correlation is beyond 0.999: {}.",
        prose_list(&pairs)
    );
    vec![Warning::new("confounded", text)]
}
