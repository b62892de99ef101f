//! Finds the separator, the header and the first row of data.

use crate::cells::{Cells, Separator};
use crate::numbers::is_missing;
use varda_core::{Error, Result};

/// So many rows are looked at to find the layout.
const SAMPLE: usize = 300;
/// So many of the expected names are looked for.
const MOST_NAMES: usize = 20;

/// Column names match whatever their case and outer spaces.
pub fn same_name(a: &str, b: &str) -> bool {
    let a = a.trim().chars().flat_map(char::to_lowercase);
    let b = b.trim().chars().flat_map(char::to_lowercase);
    a.eq(b)
}

/// Whether a cell looks like a number or a date, and not like a name or a unit.
fn is_value(cell: &str) -> bool {
    let starts_with_digit = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
    let unsigned = cell.trim_start_matches(['-', '+', '−', '.', ',']);
    // 1/s is a unit. One letter may be an exponent.
    let is_rate = cell.strip_prefix("1/").is_some_and(|rest| !starts_with_digit(rest));
    let letters = cell.chars().filter(|c| c.is_alphabetic()).count();
    (starts_with_digit(unsigned) && !is_rate && letters < 2) || crate::times::is_date(cell)
}

fn has_values(cells: &Cells, row: usize) -> bool {
    cells.row(row).any(is_value)
}

/// The separator that a first line such as `sep=;` declares.
pub(crate) fn declared_separator(line: &str) -> Option<Separator> {
    match line.trim_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte, ..] if byte.is_ascii() => {
            Some(Separator::Byte(*byte))
        }
        _ => None,
    }
}

/// How well a separator cuts a text. The first field decides, and then the second.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    /// The most expected names in one row.
    names_found: usize,
    /// The most rows that have the same number of cells.
    rows_alike: usize,
}

fn fit(text: &str, separator: Separator, expected: &[String]) -> Fit {
    let Ok(cells) = Cells::split(text, 1, separator, SAMPLE) else { return Fit::default() };
    let rows = 0..cells.len();
    let names_found = rows.clone().map(|row| names_in(&cells, row, expected)).max().unwrap_or(0);

    let mut widths: Vec<usize> =
        rows.map(|row| cells.row(row).len()).filter(|&width| width > 1).collect();
    widths.sort_unstable();
    let alike = widths.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0);
    // One or two rows among many may be titles, which hold the separator by chance.
    let is_telling = 2 * alike > cells.len() || alike > 2;
    Fit { names_found, rows_alike: if is_telling { alike } else { 0 } }
}

/// The separator that finds the most expected names, and then gives the most rows the same width.
pub(crate) fn separator(text: &str, expected: &[String]) -> Separator {
    let candidates =
        [b'\t', b';', b',', b'|'].map(Separator::Byte).into_iter().chain([Separator::Spaces]);
    // Of equals, the first wins: a comma between semicolons is a decimal mark.
    let best = candidates.rev().max_by_key(|&separator| fit(text, separator, expected));
    best.unwrap_or(Separator::Spaces)
}

/// How many of the expected names a row has.
fn names_in(cells: &Cells, row: usize, expected: &[String]) -> usize {
    let is_there = |name: &&String| cells.row(row).any(|cell| same_name(cell, name));
    expected.iter().take(MOST_NAMES).filter(is_there).count()
}

/// The first row with the most of the expected names, if any row has one.
fn header_by_names(cells: &Cells, expected: &[String]) -> Option<usize> {
    let count = |row: &usize| names_in(cells, *row, expected);
    (0..cells.len().min(SAMPLE)).rev().max_by_key(count).filter(|row| count(row) > 0)
}

/// The first of the widest rows above the data.
fn header_by_shape(cells: &Cells) -> Option<usize> {
    let last_sampled = cells.len().min(SAMPLE).checked_sub(1)?;
    let width = cells.filled(last_sampled);
    let is_data = |&row: &usize| has_values(cells, row) && 2 * cells.filled(row) > width;
    let first_data = (0..cells.len()).find(is_data).unwrap_or(cells.len());
    (0..first_data).rev().max_by_key(|&row| cells.filled(row))
}

/// The header's row.
pub(crate) fn header(cells: &Cells, expected: &[String]) -> Result<usize> {
    let remedy =
        "Put a row of column names above the data, or give the names as a setting (`names`).";
    header_by_names(cells, expected)
        .or_else(|| header_by_shape(cells))
        .ok_or_else(|| Error::input("the table has no header", remedy))
}

/// Whether `row`, which follows the header, holds units: words, with values in the row below.
pub(crate) fn holds_units(cells: &Cells, row: usize) -> bool {
    if row + 1 >= cells.len() || has_values(cells, row) || !has_values(cells, row + 1) {
        return false;
    }
    // A dash stands for a quantity with no unit. Any other row of missing values is data.
    let is_dashes =
        cells.filled(row) > 1 && cells.row(row).all(|cell| ["", "-", "–"].contains(&cell));
    is_dashes || !cells.row(row).all(is_missing)
}

/// Whether the first row is data: all numbers, and not the expected names, which may be numbers.
pub(crate) fn is_bare(cells: &Cells, expected: &[String]) -> bool {
    if cells.len() == 0 {
        return false;
    }
    let sought = expected.len().min(MOST_NAMES);
    let is_named = sought > 0 && names_in(cells, 0, expected) == sought;
    !is_named && cells.row(0).take(cells.filled(0)).all(is_value)
}
