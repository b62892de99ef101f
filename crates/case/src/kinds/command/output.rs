//! Reads what a `command` case's program wrote.

use crate::read::names;
use crate::read::tables::numbers_or_nan;
use std::path::Path;
use varda_core::{Error, Operator, Result};
use varda_formula::Compiled;
use varda_io::{Table, TableReader};

/// A cell that a run must predict.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// Its time, or without times its row.
    pub time: f64,
    pub column: usize,
}

/// How a run's output becomes the used cells, and then the withheld ones.
#[derive(Clone)]
pub struct Output {
    pub name: String,
    pub reader: TableReader,
    /// The output's columns that the formulas need.
    pub columns: Vec<String>,
    pub compiled: Compiled,
    pub time_column: Option<String>,
    /// The day that dates count from.
    pub origin: Option<f64>,
    pub cells: Vec<Wanted>,
    /// The number of rows that the observations have.
    pub rows: usize,
}

/// A row of the output, and its time.
struct Stamped {
    time: f64,
    row: usize,
}

impl Output {
    pub fn read(&self, folder: &Path, y: &mut [f64]) -> Result<()> {
        let path = folder.join(&self.name);
        let bytes = std::fs::read(&path).map_err(|error| Error::io("read", &path, &error))?;
        let table = self.reader.parse(&path.display().to_string(), &bytes)?;
        if looks_cut_short(&bytes) {
            return Err(Error::run(format!("{} ends in the middle of a line", self.name)));
        }

        let stamped = self.rows_by_time(&table)?;
        let row_of = |cell: &Wanted| {
            row_at(&stamped, cell.time).ok_or_else(|| {
                let cause = format!("{} has no row for the time {}", self.name, cell.time);
                Error::input(cause, "Have the program write every time that is observed.")
            })
        };
        let rows = self.cells.iter().map(row_of).collect::<Result<Vec<_>>>()?;

        let mut columns = Vec::new();
        for name in &self.columns {
            columns.push(numbers_or_nan(&table, table.column(name)?)?);
        }
        let formulas = self.cells.iter().map(|cell| cell.column).enumerate().collect();
        self.compiled.at(names::row_by_row(&columns, rows.into_iter()), formulas)?.apply(&[], y)
    }

    fn rows_by_time(&self, table: &Table) -> Result<Vec<Stamped>> {
        let Some(name) = &self.time_column else {
            if table.rows() != self.rows {
                let cause = format!(
                    "{} has {} rows, and the observations have {}",
                    self.name,
                    table.rows(),
                    self.rows
                );
                let remedy = "Write a row for each, or match them by a `time` column.";
                return Err(Error::input(cause, remedy));
            }
            return Ok((0..self.rows).map(|row| Stamped { time: row as f64, row }).collect());
        };
        let times = table.times(table.column(name)?)?;
        let origin = if times.dates { self.origin.unwrap_or(0.0) } else { 0.0 };
        let stamp = |(row, time): (usize, &f64)| Stamped { time: time - origin, row };
        let mut stamped: Vec<Stamped> = times.values.iter().enumerate().map(stamp).collect();
        stamped.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(stamped)
    }
}

/// The row at a time. Printed times are rounded, but a match must be far closer than the next row.
fn row_at(stamped: &[Stamped], time: f64) -> Option<usize> {
    let above = stamped.partition_point(|other| other.time < time);
    let around =
        |reach: usize| &stamped[above.saturating_sub(reach)..stamped.len().min(above + reach)];
    let gaps = around(2).windows(2).map(|pair| pair[1].time - pair[0].time);
    let least_gap = gaps.filter(|&gap| gap > 0.0).fold(f64::INFINITY, f64::min);
    let tolerance = (1e-5 * time.abs() + 1e-6).min(0.01 * least_gap);
    Some(around(1).iter().find(|other| (other.time - time).abs() <= tolerance)?.row)
}

/// Whether a text's last line has no end, and is shorter than the equally long lines before it, or
/// lacks their exponent.
fn looks_cut_short(bytes: &[u8]) -> bool {
    let lines: Vec<&[u8]> = bytes.rsplit(|&byte| byte == b'\n').take(3).collect();
    let [last, previous, earlier] = lines[..] else { return false };
    if last.is_empty() || bytes.starts_with(b"PK") {
        return false;
    }
    let exponents = |line: &[u8]| line.iter().filter(|byte| b"eEdD".contains(byte)).count();
    let is_shorter =
        previous.len() == earlier.len() && last.len() < previous.trim_ascii_end().len();
    let lacks_exponent =
        exponents(previous) == exponents(earlier) && exponents(last) < exponents(previous);
    is_shorter || lacks_exponent
}
