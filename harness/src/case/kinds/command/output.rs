//! Reads what a `command` case's program wrote.

use crate::case::names;
use std::fs;
use std::path::Path;
use varda_core::{Error, Operator, Result};
use varda_formula::Compiled;
use varda_io::TableReader;

/// How a run's output becomes the used cells, and then the withheld ones.
#[derive(Clone)]
pub struct Output {
    pub name: String,
    pub reader: TableReader,
    pub columns: Vec<String>,
    pub compiled: Compiled,
    /// The time column's name, and the day that dates count from.
    pub clock: Option<(String, Option<f64>)>,
    /// Each cell's time or else its row, and its column.
    pub cells: Vec<(f64, usize)>,
    pub rows: usize,
}

impl Output {
    pub fn read(&self, folder: &Path, y: &mut [f64]) -> Result<()> {
        let table = self.reader.read(&folder.join(&self.name))?;
        if fs::read(folder.join(&self.name)).is_ok_and(|bytes| looks_cut_short(&bytes)) {
            return Err(Error::run(format!("{} ends in the middle of a line", self.name)));
        }
        let mut times: Vec<(f64, usize)> = match &self.clock {
            Some((name, origin)) => {
                let times = table.times(table.column(name)?)?;
                times
                    .values
                    .iter()
                    .map(|time| time - origin.filter(|_| times.dates).unwrap_or(0.0))
                    .zip(0..)
                    .collect()
            }
            None if table.rows() == self.rows => {
                (0..self.rows).map(|row| (row as f64, row)).collect()
            }
            None => {
                return Err(Error::input(
                    format!(
                        "{} has {} rows, and the observations have {}",
                        self.name,
                        table.rows(),
                        self.rows
                    ),
                    "Write a row for each, or match them by a `time` column.",
                ));
            }
        };
        times.sort_by(|a, b| a.0.total_cmp(&b.0));
        let nearest = |&(time, _): &(f64, usize)| {
            // Printed times are rounded, but the match must still be far closer than the next row.
            let above = times.partition_point(|other| other.0 < time);
            let near = &times[above.saturating_sub(1)..times.len().min(above + 1)];
            let gap = times[above.saturating_sub(2)..times.len().min(above + 2)]
                .windows(2)
                .map(|pair| pair[1].0 - pair[0].0)
                .filter(|&gap| gap > 0.0)
                .fold(f64::INFINITY, f64::min);
            let best = near
                .iter()
                .find(|other| (other.0 - time).abs() <= (1e-5 * time.abs() + 1e-6).min(0.01 * gap));
            best.map(|best| best.1).ok_or_else(|| {
                Error::input(
                    format!("{} has no row for the time {time}", self.name),
                    "Have the program write every time that is observed.",
                )
            })
        };
        let rows = self.cells.iter().map(nearest).collect::<Result<Vec<_>>>()?;
        let columns = self
            .columns
            .iter()
            .map(|name| {
                Ok(table
                    .numbers(table.column(name)?)?
                    .into_iter()
                    .map(|value| value.unwrap_or(f64::NAN))
                    .collect())
            })
            .collect::<Result<Vec<_>>>()?;
        self.compiled
            .at(
                names::row_by_row(&columns, rows.into_iter()),
                self.cells.iter().map(|cell| cell.1).enumerate().collect(),
            )?
            .apply(&[], y)
    }
}

/// Whether a text's last line has no end, and is shorter than the equally long lines before it, or lacks their exponent.
fn looks_cut_short(bytes: &[u8]) -> bool {
    let lines: Vec<&[u8]> = bytes.rsplit(|&byte| byte == b'\n').take(3).collect();
    let marks = |line: &[u8]| line.iter().filter(|byte| b"eEdD".contains(byte)).count();
    match lines[..] {
        [last, one, two] if !last.is_empty() && !bytes.starts_with(b"PK") => {
            (one.len() == two.len() && last.len() < one.trim_ascii_end().len())
                || (marks(one) == marks(two) && marks(last) < marks(one))
        }
        _ => false,
    }
}
