//! Finds the separator, the header and the first row of data.

use crate::cells::{Cells, Separator};
use crate::numbers::is_missing;
use varda_core::{Error, Result};

/// So many rows are looked at to find the layout.
const SAMPLE: usize = 300;

/// Column names match whatever their case and outer spaces.
pub fn same_name(a: &str, b: &str) -> bool {
    a.trim().chars().flat_map(char::to_lowercase).eq(b.trim().chars().flat_map(char::to_lowercase))
}

/// Whether a cell looks like a number or a date, and not like a name or a unit.
fn is_value(cell: &str) -> bool {
    let digits = cell.trim_start_matches(['-', '+', '−', '.', ',']);
    let is_rate = cell.starts_with("1/") && !cell[2..].starts_with(|c: char| c.is_ascii_digit());
    (digits.starts_with(|c: char| c.is_ascii_digit())
        && !is_rate
        && cell.chars().filter(|c| c.is_alphabetic()).count() < 2)
        || crate::times::is_date(cell)
}

/// The separator that gives the most rows the same number of cells. A header with known names counts for much.
pub(crate) fn separator(text: &str, expected: &[String]) -> Separator {
    let score = |separator: Separator| {
        let Ok(cells) = Cells::split(text, 1, separator, SAMPLE) else { return (0, 0) };
        let mut widths: Vec<usize> =
            (0..cells.len()).map(|row| cells.row(row).len()).filter(|&width| width > 1).collect();
        widths.sort_unstable();
        let alike = widths.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0);
        (
            best_header(&cells, expected).map_or(0, |best| best.1),
            if 2 * alike > cells.len() || alike > 2 { alike } else { 0 },
        )
    };
    let candidates =
        [b'\t', b';', b',', b'|'].map(Separator::Byte).into_iter().chain([Separator::Spaces]);
    // Of equals, the first wins: a comma between semicolons is a decimal mark.
    candidates.rev().max_by_key(|&separator| score(separator)).unwrap_or(Separator::Spaces)
}

/// The row with the most of the expected names, and how many it has.
fn best_header(cells: &Cells, expected: &[String]) -> Option<(usize, usize)> {
    let count = |row: usize| {
        expected
            .iter()
            .take(20)
            .filter(|name| cells.row(row).any(|cell| same_name(cell, name)))
            .count()
    };
    let counted: Vec<_> = (0..cells.len().min(SAMPLE))
        .map(|row| (row, count(row)))
        .filter(|found| found.1 > 0)
        .collect();
    let most = counted.iter().map(|found| found.1).max()?;
    counted.into_iter().find(|found| found.1 == most)
}

/// The header's row, and the first row of data. A row of units may lie between them.
pub(crate) fn header(cells: &Cells, expected: &[String]) -> Result<(usize, usize)> {
    let has_values = |row: usize| cells.row(row).any(is_value);
    let guess = || {
        let width = cells.filled(cells.len().min(SAMPLE).checked_sub(1)?);
        let data = (0..cells.len())
            .find(|&row| has_values(row) && 2 * cells.filled(row) > width)
            .unwrap_or(cells.len());
        (0..data).rev().max_by_key(|&row| cells.filled(row))
    };
    let remedy =
        "Put a row of column names above the data, or give the names as a setting (`names`).";
    let header = best_header(cells, expected)
        .map(|best| best.0)
        .or_else(guess)
        .ok_or_else(|| Error::input("the table has no header", remedy))?;
    let next = header + 1;
    // A dash stands for a quantity with no unit. Any other row of missing values is data.
    let has_units = || {
        !cells.row(next).all(is_missing)
            || (cells.filled(next) > 1
                && cells.row(next).all(|cell| ["", "-", "–"].contains(&cell)))
    };
    let units = next + 1 < cells.len() && !has_values(next) && has_units() && has_values(next + 1);
    Ok((header, next + usize::from(units)))
}

/// Whether the first row is data: all numbers, and not the expected names, which may be numbers too.
pub(crate) fn is_bare(cells: &Cells, expected: &[String]) -> bool {
    let named = || {
        !expected.is_empty()
            && expected.iter().take(20).all(|name| cells.row(0).any(|cell| same_name(cell, name)))
    };
    cells.len() > 0 && cells.row(0).take(cells.filled(0)).all(is_value) && !named()
}
