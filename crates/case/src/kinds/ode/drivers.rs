//! The columns that drive the equations. Each holds a row's value until the next row that has one.

use crate::read::tables::{Column, Tables};
use crate::read::{Section, names};
use varda_core::{Error, Result};

#[derive(Default)]
pub struct Drivers {
    pub names: Vec<String>,
    pub times: Vec<f64>,
    /// A row for each of the times.
    pub values: Vec<f64>,
    /// A sentence for each driver that lacks values.
    pub gaps: Vec<String>,
}

impl Drivers {
    /// `times` are the `row_times` in order, and each once.
    pub fn read(
        section: &Section,
        tables: &Tables,
        row_times: &[f64],
        times: &[f64],
    ) -> Result<Self> {
        let mut drivers = Self::default();
        let mut columns = Vec::new();
        for name in section.keys() {
            let source = section.need(name, Section::text)?;
            let by_row = section.at(name, tables.numbers(source))?;
            let mut by_time = gather(source, &by_row, row_times, times, tables)?;
            if !fill_gaps(&mut by_time) {
                let cause = format!("the driver \"{source}\" has no values");
                return section.refuse(name, &cause, "Fill in its column.");
            }

            let gaps = by_row.iter().flatten().filter(|value| value.is_nan()).count();
            if gaps > 0 {
                drivers.gaps.push(format!(
                    "The driver \"{source}\" is missing in {gaps} rows. There it keeps its last \
                     value."
                ));
            }
            drivers.names.push(name.into());
            columns.push(by_time);
        }
        if !columns.is_empty() {
            drivers.times = times.to_vec();
            drivers.values = names::row_by_row(&columns, 0..times.len());
        }
        Ok(drivers)
    }

    /// Each driver's value at a time.
    pub fn at(&self, time: f64) -> &[f64] {
        let row = self.times.partition_point(|&other| other <= time).saturating_sub(1);
        &self.values[row * self.names.len()..][..self.names.len()]
    }
}

/// A column's one value at each time, or NaN.
fn gather(
    source: &str,
    by_row: &Column,
    row_times: &[f64],
    times: &[f64],
    tables: &Tables,
) -> Result<Vec<f64>> {
    let mut by_time = vec![f64::NAN; times.len()];
    for (row, value) in by_row.iter().enumerate() {
        let Some(value) = value.filter(|value| !value.is_nan()) else { continue };
        let slot = &mut by_time[times.partition_point(|&time| time < row_times[row])];
        if !slot.is_nan() && *slot != value {
            let cause = format!("the driver \"{source}\" is both {slot} and {value} at one time");
            return Err(
                Error::input(cause, "Give it one value at each time.").at(tables.place(row))
            );
        }
        *slot = value;
    }
    Ok(by_time)
}

/// Fills each gap with the value before it, or at the start with the first. False if there is none.
fn fill_gaps(values: &mut [f64]) -> bool {
    let Some(mut held) = values.iter().copied().find(|value| !value.is_nan()) else { return false };
    for value in values {
        if value.is_nan() { *value = held } else { held = *value }
    }
    true
}
