//! A model's trial run.

use crate::read::observations::LeftOut;
use crate::task::{Task, run_once};
use varda_core::internal::{rounded, stats};
use varda_core::{Differentiable, Error, Operator, Result, Seed, check};

/// What a trial run showed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checked {
    /// The findings, in words.
    pub lines: Vec<String>,
    /// Whether the model passed all its tests.
    pub passed: bool,
}

/// Runs the model at the start.
pub fn run_at_start(task: &Task, operator: &dyn Operator<f64>) -> Result<Checked> {
    let start = task.problem(operator)?.start()?;
    let predicted = run_once(operator, &start).map_err(|error| {
        let cause = format!("the model cannot be run at the start: {}", error.cause());
        Error::input(cause, error.remedy())
    })?;
    require_finite(task, &predicted)?;

    let cells = task.data.used.iter().zip(&predicted);
    let misfit = rounded(stats::rms(cells.map(|(cell, value)| (value - cell.value) / cell.sd)), 3);
    let line =
        format!("The model runs. At the start it misses the observations by {misfit} sds (RMS).");
    Ok(Checked { lines: vec![line], passed: true })
}

/// Runs the model at the start, and tests its derivatives there.
pub fn test_derivatives(task: &Task, operator: &dyn Differentiable<f64>) -> Result<Checked> {
    let mut lines = run_at_start(task, operator)?.lines;
    let start = task.problem(operator)?.start()?;
    let dot = check::dot_product(operator, &start, 0)?;
    let taylor = check::taylor(operator, &start, &small_step(task, &start))?;

    let verdict = |passed| if passed { "passed" } else { "FAILED" };
    lines.push(format!(
        "Dot-product test {}: the adjoint is off by {} ε.",
        verdict(dot.passed()),
        rounded(dot.error_in_epsilons, 2)
    ));
    let order = match taylor.order {
        Some(order) => format!("falls as h^{order:.2}"),
        None => "is all noise".into(),
    };
    lines.push(format!("Taylor test {}: the remainder {order}.", verdict(taylor.passed())));
    Ok(Checked { lines, passed: dot.passed() && taylor.passed() })
}

/// A random step from `start`, of a few percent of each unknown's scale, away from the nearer
/// bound.
fn small_step(task: &Task, start: &[f64]) -> Vec<f64> {
    let mut step: Vec<f64> = Seed::new(0).stream().normals(start.len());
    for (index, unknown) in task.unknowns.all.iter().enumerate() {
        let x = start[index];
        let limits = unknown.control_limits();
        let size =
            (0.02 * step[index].abs() * unknown.scale(x)).min(0.5 * (limits.max - limits.min));
        step[index] = if limits.max - x > x - limits.min { size } else { -size };
    }
    step
}

/// Names the first row at which the model's value at the start is not a number.
pub fn require_finite(task: &Task, predicted: &[f64]) -> Result<()> {
    let mut cells = task.data.used.iter().zip(predicted);
    let Some((cell, value)) = cells.find(|(_, value)| !value.is_finite()) else { return Ok(()) };
    let column = &task.data.columns[cell.column];
    let part = if column.log { "the logarithm of " } else { "" };
    let error = Error::input(
        format!("at the start, {part}\"{}\" is predicted as {value}", column.name),
        "Start from values at which the formula is defined in every row.",
    );
    Err(error.at(task.data.tables.place(cell.row)))
}

pub fn left_out_lines(left_out: &LeftOut) -> impl Iterator<Item = String> {
    let line = |(reason, count): (&&str, &usize)| {
        format!("{count} values left out: {}", reason.replace('_', " "))
    };
    left_out.iter().map(line)
}
