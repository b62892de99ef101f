//! Rows of `predict` that have no value.

use crate::task::Task;
use crate::{Outcome, Warning};

pub fn check(outcome: &Outcome, task: &Task) -> Vec<Warning> {
    let mut empty = outcome.predictions.iter().filter(|entry| !entry.fitted.is_finite());
    let Some(first) = empty.next() else { return Vec::new() };
    let text = format!(
        "{} of {} predictions are empty, the first at {}. A row lacks a value that the model needs, \
         or lies where the model has none.",
        1 + empty.count(),
        outcome.predictions.len(),
        task.data.tables.place(task.data.observed_rows + first.row - 1)
    );
    vec![Warning::new("empty_predictions", text)]
}
