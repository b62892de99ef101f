//! Fits differential equations to data that are held in memory. No file is read or written.

use std::ops::ControlFlow;
use varda_case::varda_core::Result;
use varda_case::{Case, Columns, Host, Options, Progress, toml};

/// Shows each iteration. Without a host, `case.solve()` runs in silence.
struct Watcher;

impl Host for Watcher {
    fn progress(&self, progress: Progress) -> ControlFlow<()> {
        if let Progress::Iteration(iteration) = progress {
            println!("iteration {}: cost {:.4}", iteration.index, iteration.cost);
        }
        ControlFlow::Continue(())
    }
}

fn main() -> Result<()> {
    // The keys are those of a case file.
    let settings = toml::toml! {
        [model]
        kind = "ode"
        equations.temperature = "-rate * (temperature - room)"
        initial.temperature = 90

        [unknowns]
        rate = { median = 0.1, log_sd = 1 }
        room = { mean = 20, sd = 5 }

        [observations]
        file = "readings"
        time = "minute"
        columns.reading = { equals = "temperature", sd = 0.5 }
    };

    // This table stands for the file "readings". NaN is a missing value.
    let readings = Columns::default()
        .with_numbers("minute", [0.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0])
        .with_numbers("reading", [90.3, 74.0, 57.4, f64::NAN, 30.6, 26.5, 22.1]);

    let case = Case::from_table(settings, Options::default().with_table("readings", readings))?;
    let outcome = case.solve_with(&Watcher)?;

    for found in &outcome.unknowns {
        let sd = found.sd().unwrap_or(f64::NAN);
        println!("{} = {:.4} ± {sd:.4}", found.name(), found.value());
    }
    for warning in &outcome.warnings {
        println!("warning ({}): {}", warning.kind, warning.text);
    }
    Ok(())
}
