use crate::internal::require;
use crate::{Error, Result};

/// When a window starts, and when it is observed.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    start: f64,
    times: Vec<f64>,
}

impl Schedule {
    /// `count` times, `interval` apart, the first one interval after a start at zero.
    pub fn every(interval: f64, count: usize) -> Result<Self> {
        require::positive("the interval between observations", interval)?;
        Self::at(0.0, (1..=count).map(|index| index as f64 * interval).collect())
    }

    /// Any times in order, from `start` on. They may be irregular or repeated.
    pub fn at(start: f64, times: Vec<f64>) -> Result<Self> {
        require::finite("the start", &[start])?;
        require::finite("the list of times", &times)?;
        let schedule = Self { start, times };
        for (from, to) in schedule.legs() {
            if to < from {
                return Err(Error::input(
                    format!("time {to} comes after time {from}"),
                    "Sort the times, and start no later than the first.",
                ));
            }
        }
        Ok(schedule)
    }

    /// The start.
    pub fn start(&self) -> f64 {
        self.start
    }

    /// The observation times.
    pub fn times(&self) -> &[f64] {
        &self.times
    }

    /// Each observation time, after the time before it.
    pub fn legs(&self) -> impl Iterator<Item = (f64, f64)> {
        let ends = self.times.iter().copied();
        let starts = std::iter::once(self.start).chain(ends.clone());
        starts.zip(ends)
    }
}
