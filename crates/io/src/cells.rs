//! A file cut into rows of text cells.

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

/// Rows of cells in one string, so that a million rows take little more memory than their file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cells {
    text: String,
    ends: Vec<usize>,
    /// Each row's line number, and the range of its cells among `ends`.
    rows: Vec<(usize, std::ops::Range<usize>)>,
}

impl Cells {
    /// Adds a row, without the spaces round its cells, unless it is empty.
    pub fn push<S: AsRef<str>>(&mut self, line: usize, cells: impl IntoIterator<Item = S>) {
        let (first, length) = (self.ends.len(), self.text.len());
        for cell in cells {
            let cell = cell.as_ref().trim();
            // A quote that follows a space is still a quote.
            self.text.push_str(
                cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell),
            );
            self.ends.push(self.text.len());
        }
        if self.text.len() > length {
            self.rows.push((line, first..self.ends.len()))
        } else {
            self.ends.truncate(first)
        }
    }

    /// Adds a row even if it is empty. Its cells lose their outer spaces, and keep their quotes.
    pub fn push_given<'a>(&mut self, line: usize, cells: impl Iterator<Item = &'a str>) {
        let first = self.ends.len();
        for cell in cells {
            self.text.push_str(cell.trim());
            self.ends.push(self.text.len());
        }
        self.rows.push((line, first..self.ends.len()));
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn line(&self, row: usize) -> usize {
        self.rows[row].0
    }

    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = &str> + DoubleEndedIterator {
        self.rows[row].1.clone().map(|cell| {
            &self.text[cell.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[cell]]
        })
    }

    pub fn get(&self, row: usize, column: usize) -> &str {
        let cell = self.rows[row].1.start + column;
        if cell < self.rows[row].1.end {
            &self.text[cell.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[cell]]
        } else {
            ""
        }
    }

    /// The number of cells up to the last one that is not empty.
    pub fn filled(&self, row: usize) -> usize {
        self.row(row).rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Cuts up `text`, whose first line has the number `line`. Lines that start with `#` are left out.
    pub fn split(
        text: &str,
        mut line: usize,
        separator: Separator,
        most_rows: usize,
    ) -> Result<Self> {
        let (mut cells, mut rest, mut record) = (Self::default(), text, csv::StringRecord::new());
        while !rest.is_empty() && cells.len() < most_rows {
            let mut length = rest.find('\n').map_or(rest.len(), |end| end + 1);
            let plain = &rest[..length];
            if length > LONGEST_LINE {
                return Err(Error::input(
                    format!("line {line} is longer than 64 MiB"),
                    "Check that the file has line ends.",
                ));
            }
            match separator {
                _ if is_comment(plain) => {}
                Separator::Byte(byte) if plain.contains('"') => {
                    // A quoted cell may hold separators and line ends.
                    let mut builder = csv::ReaderBuilder::new();
                    let mut reader = builder
                        .delimiter(byte)
                        .has_headers(false)
                        .buffer_capacity(256)
                        .from_reader(rest.as_bytes());
                    let whole = reader.read_record(&mut record).is_ok();
                    length = reader.position().byte() as usize;
                    if !whole
                        || (rest[..length].trim_end().contains('\n')
                            && rest[..length].matches('"').count() % 2 == 1)
                    {
                        return Err(Error::input(
                            format!("a quote on line {line} is never closed"),
                            "Close it, or remove it.",
                        ));
                    }
                    cells.push(line, &record);
                }
                Separator::Byte(byte) => cells.push(line, plain.split(char::from(byte))),
                _ => cells.push(line, words(plain)),
            }
            line += rest[..length].matches('\n').count();
            rest = &rest[length..];
        }
        Ok(cells)
    }
}

/// A spreadsheet's error codes, such as #N/A, are cells and not comments.
pub(crate) fn is_comment(line: &str) -> bool {
    let line = line.trim_start_matches([' ', '"']);
    line.starts_with('#')
        && !["#N/A", "#DIV", "#VALUE", "#NUM", "#REF"].iter().any(|code| line.starts_with(code))
}

fn words(mut line: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        line = line.trim_start_matches([' ', '\t', '\n']);
        let quoted = line.strip_prefix('"').and_then(|rest| rest.find('"')).map(|end| end + 2);
        let (word, rest) =
            line.split_at(quoted.or_else(|| line.find([' ', '\t', '\n'])).unwrap_or(line.len()));
        line = rest;
        (!word.is_empty()).then_some(word)
    })
}
