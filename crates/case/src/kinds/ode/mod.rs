//! `ode` cases: typed differential equations.

mod drivers;
mod example;
mod read;
mod stepping;
mod system;
mod timeline;
mod window;

pub use example::example;
pub use read::read;

use crate::Outcome;
use crate::check::{self, Checked};
use crate::model::{CaseModel, Dynamics, Forward};
use crate::task::{Context, Task};
use system::System;
use timeline::Timeline;
use varda_core::internal::prose_list;
use varda_core::{Matrix, Result};
use varda_formula::Rows;
use varda_linalg::LowRank;

struct Equations {
    system: System,
    timeline: Timeline,
    /// Each state's model error, per √time.
    noise: Vec<f64>,
    /// From the unknowns to the initial states, and then the parameters.
    initial: Rows,
}

impl Equations {
    fn is_noisy(&self) -> bool {
        self.noise.iter().any(|&sd| sd > 0.0)
    }

    /// The root of the model error's covariance, in a vector of `size` that begins with the states.
    fn noise_root(&self, size: usize) -> Result<Option<LowRank<f64>>> {
        let noisy: Vec<usize> = (0..self.noise.len()).filter(|&k| self.noise[k] > 0.0).collect();
        if noisy.is_empty() {
            return Ok(None);
        }
        let entry = |row, col: usize| if row == noisy[col] { self.noise[row] } else { 0.0 };
        LowRank::new(Matrix::from_fn(size, noisy.len(), entry)).map(Some)
    }
}

impl CaseModel for Equations {
    fn describe(&self, task: &Task) -> Vec<String> {
        let when = |time: f64| match task.data.origin() {
            Some(origin) => varda_io::format_date(origin + time),
            None => time.to_string(),
        };
        let drivers = &self.timeline.drivers;
        let line = format!(
            "States: {}. Drivers: {}. The run goes from {} to {}.",
            prose_list(&self.system.states),
            prose_list(&drivers.names),
            when(self.timeline.start),
            when(self.timeline.end())
        );
        [&[line], &drivers.gaps[..]].concat()
    }

    fn check(&self, context: Context) -> Result<Checked> {
        let task = context.task;
        check::test_derivatives(task, &self.predictor(task, &task.data.used)?)
    }

    fn forward(&self) -> Option<&dyn Forward> {
        Some(self)
    }

    fn dynamics(&self) -> Option<&dyn Dynamics> {
        Some(self)
    }

    fn finish(&self, _: Context, outcome: &mut Outcome) -> Result<()> {
        for gap in &self.timeline.drivers.gaps {
            outcome.warn("driver_gaps", gap);
        }
        let states = outcome.details.states.as_ref();
        if states.is_some_and(|states| states.values[(0, 0)].is_nan()) {
            outcome.warn(
                "forecast_failed",
                "The equations blow up after the last observation, so states.csv is empty. \
                 Forecast less far.",
            );
        }
        Ok(())
    }
}
