//! A file cut into rows of text cells.

use std::ops::Range;
use varda_core::{Error, Result};

const LONGEST_LINE: usize = 64 << 20;

/// What lies between the cells of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Spaces,
    /// The cells came from a workbook.
    Sheet,
    /// The cells were given one by one, in memory.
    Given,
}

#[derive(Clone, Debug)]
struct Row {
    /// Its line in the file, from 1.
    line: usize,
    /// Its cells' places among all the cells.
    cells: Range<usize>,
}

/// Rows of cells in one string, so that a million rows take little more memory than their file.
#[derive(Clone, Debug)]
pub(crate) struct Cells {
    separator: Separator,
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<usize>,
    rows: Vec<Row>,
}

impl Cells {
    pub fn new(separator: Separator) -> Self {
        Self { separator, text: String::new(), ends: Vec::new(), rows: Vec::new() }
    }

    /// Adds a row, without the spaces round its cells, unless it is empty.
    pub fn push<S: AsRef<str>>(&mut self, line: usize, cells: impl IntoIterator<Item = S>) {
        let first = self.ends.len();
        let length_before = self.text.len();
        for cell in cells {
            let cell = cell.as_ref().trim();
            // A quote that follows a space is still a quote.
            let unquoted = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            self.push_cell(unquoted.unwrap_or(cell));
        }

        if self.text.len() > length_before {
            self.rows.push(Row { line, cells: first..self.ends.len() });
        } else {
            self.ends.truncate(first);
        }
    }

    /// Adds a row even if it is empty. Its cells lose their outer spaces, and keep their quotes.
    pub fn push_given<'a>(&mut self, line: usize, cells: impl Iterator<Item = &'a str>) {
        let first = self.ends.len();
        for cell in cells {
            self.push_cell(cell.trim());
        }
        self.rows.push(Row { line, cells: first..self.ends.len() });
    }

    fn push_cell(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(self.text.len());
    }

    pub fn separator(&self) -> Separator {
        self.separator
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn line(&self, row: usize) -> usize {
        self.rows[row].line
    }

    fn cell(&self, place: usize) -> &str {
        let start = if place == 0 { 0 } else { self.ends[place - 1] };
        &self.text[start..self.ends[place]]
    }

    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = &str> + DoubleEndedIterator {
        self.rows[row].cells.clone().map(|place| self.cell(place))
    }

    /// A cell, which is empty beyond the end of its row.
    pub fn get(&self, row: usize, column: usize) -> &str {
        let cells = &self.rows[row].cells;
        if column < cells.len() { self.cell(cells.start + column) } else { "" }
    }

    /// The number of cells up to the last one that is not empty.
    pub fn filled(&self, row: usize) -> usize {
        self.row(row).rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Cuts up `text`, whose first line has the number `line`. Comments are left out.
    pub fn split(
        mut text: &str,
        mut line: usize,
        separator: Separator,
        most_rows: usize,
    ) -> Result<Self> {
        let mut cells = Self::new(separator);
        let mut record = csv::StringRecord::new();
        while !text.is_empty() && cells.len() < most_rows {
            let mut length = text.find('\n').map_or(text.len(), |end| end + 1);
            if length > LONGEST_LINE {
                let cause = format!("line {line} is longer than 64 MiB");
                return Err(Error::input(cause, "Check that the file has line ends."));
            }

            let one_line = &text[..length];
            match separator {
                _ if is_comment(one_line) => {}
                Separator::Byte(byte) if one_line.contains('"') => {
                    length = read_quoted(text, byte, line, &mut record)?;
                    cells.push(line, &record);
                }
                Separator::Byte(byte) => cells.push(line, one_line.split(char::from(byte))),
                _ => cells.push(line, words(one_line)),
            }

            line += text[..length].matches('\n').count();
            text = &text[length..];
        }
        Ok(cells)
    }
}

/// Reads the row at the start of `text`, whose quoted cells may hold separators and line ends.
/// Returns its length in bytes.
fn read_quoted(
    text: &str,
    separator: u8,
    line: usize,
    record: &mut csv::StringRecord,
) -> Result<usize> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .buffer_capacity(256)
        .from_reader(text.as_bytes());
    let was_read = reader.read_record(record).is_ok();

    let row = &text[..reader.position().byte() as usize];
    let runs_on = row.trim_end().contains('\n') && row.matches('"').count() % 2 == 1;
    if !was_read || runs_on {
        let cause = format!("a quote on line {line} is never closed");
        return Err(Error::input(cause, "Close it, or remove it."));
    }
    Ok(row.len())
}

/// A spreadsheet's error codes, such as #N/A, are cells and not comments.
pub(crate) fn is_comment(line: &str) -> bool {
    let line = line.trim_start_matches([' ', '"']);
    line.starts_with('#')
        && !["#N/A", "#DIV", "#VALUE", "#NUM", "#REF"].iter().any(|code| line.starts_with(code))
}

/// The runs between spaces and tabs. A word in quotes may hold them.
fn words(mut line: &str) -> impl Iterator<Item = &str> {
    const BLANKS: [char; 3] = [' ', '\t', '\n'];
    std::iter::from_fn(move || {
        line = line.trim_start_matches(BLANKS);
        let length = match line.strip_prefix('"').and_then(|rest| rest.find('"')) {
            Some(inside_quotes) => inside_quotes + 2,
            None => line.find(BLANKS).unwrap_or(line.len()),
        };
        let (word, rest) = line.split_at(length);
        line = rest;
        if word.is_empty() { None } else { Some(word) }
    })
}
