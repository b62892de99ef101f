//! Turns a file, or columns in memory, into a [`Table`].

use crate::cells::{Cells, Separator};
use crate::layout;
use crate::numbers::Decimal;
use crate::table::{Columns, Conventions, Table};
use crate::times::DateOrder;
use std::path::Path;
use varda_core::{Error, Result};

/// A workbook is a zip archive, which begins so.
const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";

/// Reads tables. It works out the encoding, the separator and the header; the settings resolve what
/// is ambiguous.
#[derive(Clone, Debug, Default)]
pub struct TableReader {
    skip_lines: usize,
    names: Option<Vec<String>>,
    expected: Vec<String>,
    missing: Vec<f64>,
    decimal: Option<Decimal>,
    date_order: Option<DateOrder>,
    sheet: Option<String>,
    optional_header: bool,
}

impl TableReader {
    /// Ignores this many lines at the top.
    #[must_use]
    pub fn with_skipped_lines(self, skip_lines: usize) -> Self {
        Self { skip_lines, ..self }
    }

    /// Names the columns of a table that has no header.
    #[must_use]
    pub fn with_names(self, names: Vec<String>) -> Self {
        Self { names: Some(names), ..self }
    }

    /// Lets a table that begins with a row of numbers have no header. Its columns are then named
    /// 1, 2 and so on.
    #[must_use]
    pub fn with_optional_header(self, optional_header: bool) -> Self {
        Self { optional_header, ..self }
    }

    /// Names some columns that the header should have, which tells it from the title lines above
    /// it.
    #[must_use]
    pub fn with_expected(self, expected: Vec<String>) -> Self {
        Self { expected, ..self }
    }

    /// Declares numbers, such as -999, that stand for a missing value.
    #[must_use]
    pub fn with_missing_codes(self, missing: Vec<f64>) -> Self {
        Self { missing, ..self }
    }

    /// Sets the decimal mark.
    #[must_use]
    pub fn with_decimal(self, decimal: Decimal) -> Self {
        Self { decimal: Some(decimal), ..self }
    }

    /// Sets whether the day or the month comes first.
    #[must_use]
    pub fn with_date_order(self, order: DateOrder) -> Self {
        Self { date_order: Some(order), ..self }
    }

    /// Chooses a workbook's sheet. The default is the first.
    #[must_use]
    pub fn with_sheet(self, sheet: &str) -> Self {
        Self { sheet: Some(sheet.into()), ..self }
    }

    /// Reads a text file or an .xlsx workbook.
    pub fn read(&self, path: &Path) -> Result<Table> {
        let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
        self.parse(&path.display().to_string(), &bytes)
    }

    /// Reads a file's contents. `source` names it in messages.
    pub fn parse(&self, source: &str, bytes: &[u8]) -> Result<Table> {
        self.build(source, bytes).map_err(|error| error.at(source))
    }

    /// Makes a table of columns in memory: for each, its name and the text of its cells. `source`
    /// names the table in messages.
    ///
    /// Nothing is guessed, and no row is dropped: an empty cell is a missing value, and `#` starts
    /// no comment. Numbers have a decimal point and no comma. Of the settings, only the missing
    /// codes and the date order apply.
    ///
    /// ```
    /// use varda_io::TableReader;
    ///
    /// let flow = ["1.5", "", "-999"].map(String::from).to_vec();
    /// let reader = TableReader::default().with_missing_codes(vec![-999.0]);
    /// let table = reader.from_cells("gauge", &[("flow".into(), flow)])?;
    ///
    /// assert_eq!(table.numbers(0)?, [Some(1.5), None, None]);
    /// assert_eq!(table.place(2), "gauge, row 3");
    /// # Ok::<(), varda_io::varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the columns differ in length, or there is no row.
    pub fn from_cells(&self, source: &str, columns: &[(String, Vec<String>)]) -> Result<Table> {
        let rows = common_length(columns).map_err(|error| error.at(source))?;
        let mut cells = Cells::new(Separator::Given);
        for row in 0..rows {
            cells.push_given(row + 1, columns.iter().map(|(_, texts)| texts[row].as_str()));
        }
        let columns = Columns {
            names: columns.iter().map(|(name, _)| name.clone()).collect(),
            are_named: true,
            first_row: 0,
        };
        Ok(Table::new(source, cells, columns, self.conventions(), "columns in memory".into()))
    }

    fn conventions(&self) -> Conventions {
        Conventions {
            missing: self.missing.clone(),
            decimal: self.decimal,
            date_order: self.date_order,
        }
    }

    fn build(&self, source: &str, bytes: &[u8]) -> Result<Table> {
        let (cells, mut description) = if bytes.starts_with(ZIP_SIGNATURE) {
            self.split_workbook(bytes)?
        } else {
            self.split_text(bytes)?
        };
        let columns = self.name_columns(&cells, &mut description)?;
        check_rows(source, &cells, &columns)?;
        Ok(Table::new(source, cells, columns, self.conventions(), description))
    }

    /// The cells of a workbook, and in words where they came from.
    #[cfg(feature = "xlsx")]
    fn split_workbook(&self, bytes: &[u8]) -> Result<(Cells, String)> {
        let (cells, sheet) = crate::workbook::read(bytes, self.sheet.as_deref(), self.skip_lines)?;
        Ok((cells, format!("sheet \"{sheet}\" of a workbook")))
    }

    #[cfg(not(feature = "xlsx"))]
    fn split_workbook(&self, _: &[u8]) -> Result<(Cells, String)> {
        let sheet = self.sheet.as_ref().map_or("its sheet".into(), |name| format!("\"{name}\""));
        Err(Error::input(
            "this is a workbook, and varda-io was built without its `xlsx` feature",
            format!("Turn that feature on, or save {sheet} as CSV."),
        ))
    }

    /// The cells of a text file, and in words its encoding and separator.
    fn split_text(&self, bytes: &[u8]) -> Result<(Cells, String)> {
        let (text, encoding) = crate::text::decode(bytes)?;
        let skipped: usize = text.split_inclusive('\n').take(self.skip_lines).map(str::len).sum();
        let mut body = &text[skipped..];
        let mut first_line = self.skip_lines.saturating_add(1);

        let (top, rest) = body.split_once('\n').unwrap_or((body, ""));
        let separator = match layout::declared_separator(top) {
            Some(separator) => {
                body = rest;
                first_line = first_line.saturating_add(1);
                separator
            }
            None => layout::separator(body, &self.expected),
        };

        let cells = Cells::split(body, first_line, separator, usize::MAX)?;
        let between = match separator {
            Separator::Byte(byte) => format!("{:?}", char::from(byte)),
            _ => "spaces".into(),
        };
        Ok((cells, format!("{encoding}, separated by {between}")))
    }

    /// Takes the names from the settings or from the header, whose place it adds to `description`.
    fn name_columns(&self, cells: &Cells, description: &mut String) -> Result<Columns> {
        if let Some(names) = &self.names {
            return Ok(Columns { names: names.clone(), are_named: true, first_row: 0 });
        }
        if self.optional_header && layout::is_bare(cells, &self.expected) {
            let names = (1..=cells.filled(0)).map(|number| number.to_string()).collect();
            return Ok(Columns { names, are_named: false, first_row: 0 });
        }

        let header = layout::header(cells, &self.expected)?;
        let mut first_row = header + 1;
        *description += &format!(", header on line {}", cells.line(header));
        if layout::holds_units(cells, first_row) {
            *description += &format!(", units on line {}", cells.line(first_row));
            first_row += 1;
        }
        let names = cells.row(header).take(cells.filled(header)).map(String::from).collect();
        Ok(Columns { names, are_named: true, first_row })
    }
}

/// There must be data, with a cell for each column in each row.
fn check_rows(source: &str, cells: &Cells, columns: &Columns) -> Result<()> {
    if columns.first_row >= cells.len() {
        let remedy = "Check the file, and any lines that are skipped.";
        return Err(Error::input("the table has no rows of data", remedy));
    }

    let width = columns.names.len();
    for row in columns.first_row..cells.len() {
        let count = cells.row(row).len();
        // A workbook does not store the empty cells at the end of a row.
        let is_short = count < width && cells.separator() != Separator::Sheet;
        if is_short || cells.filled(row) > width {
            let cause = format!("a row has {count} cells, and the table has {width} columns");
            let remedy = "Write NA for a missing value, quote text that holds a separator, and \
                          start notes with #.";
            return Err(Error::input(cause, remedy).at(format!("{source}:{}", cells.line(row))));
        }
    }
    Ok(())
}

/// The number of rows that all the columns have, which is at least 1.
fn common_length(columns: &[(String, Vec<String>)]) -> Result<usize> {
    let no_rows = || Error::input("the table has no rows of data", "Give it at least one row.");
    let (first_name, first_texts) = columns.first().ok_or_else(no_rows)?;
    let rows = first_texts.len();
    for (name, texts) in columns {
        if texts.len() != rows {
            let cause = format!(
                "column \"{name}\" has {} rows, and column \"{first_name}\" has {rows}",
                texts.len()
            );
            let remedy = "Give all columns the same length. An empty cell is a missing value.";
            return Err(Error::input(cause, remedy));
        }
    }
    if rows == 0 { Err(no_rows()) } else { Ok(rows) }
}
