//! What goes to the terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::Write;
use varda_case::Warning;

/// Prints to standard output. A reader that has gone away is no error.
pub fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
}

pub fn warn(warnings: &[Warning]) {
    for warning in warnings {
        eprintln!("warning: {}", warning.text);
    }
}

/// A spinner on standard error, which shows only on a terminal.
pub fn spinner(title: &str) -> ProgressBar {
    ProgressBar::no_length()
        .with_style(style("{spinner} {prefix} {elapsed} {msg}"))
        .with_prefix(title.to_string())
        .with_finish(ProgressFinish::AndClear)
}

/// Turns a spinner into a bar of this many steps.
pub fn count_steps(spinner: &ProgressBar, steps: usize) {
    if spinner.length() != Some(steps as u64) {
        spinner.set_style(style("{prefix} {bar:30} {pos}/{len} {msg}"));
        spinner.set_length(steps as u64);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
