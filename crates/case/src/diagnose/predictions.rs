//! Rows of `predict` that have no value, or no sd.

use crate::task::Task;
use crate::{Outcome, Warning};

pub fn check(outcome: &Outcome, task: &Task) -> Vec<Warning> {
    let mut empty = outcome.predictions.iter().filter(|entry| !entry.fitted.is_finite());
    let Some(first) = empty.next() else { return missing_sds(outcome) };
    let text = format!(
        "{} of {} predictions are empty, the first at {}. A row lacks a value that the model \
         needs, or lies where the model has none.",
        1 + empty.count(),
        outcome.predictions.len(),
        task.data.tables.place(task.data.observed_rows + first.row - 1)
    );
    vec![Warning::new("empty_predictions", text)]
}

fn missing_sds(outcome: &Outcome) -> Vec<Warning> {
    let count = outcome.predictions.iter().filter(|entry| entry.fitted_sd.is_nan()).count();
    if count == 0 || outcome.details.error_bars.is_none() {
        return Vec::new();
    }
    let text = format!(
        "{count} of {} predictions have no sd: the data leave them undetermined, or the runs for \
         it failed or were not allowed. envar needs no such runs.",
        outcome.predictions.len()
    );
    vec![Warning::new("empty_predictions", text)]
}
