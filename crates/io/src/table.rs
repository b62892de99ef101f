//! A table's columns as numbers or times.

use crate::cells::{Cells, Separator};
use crate::layout::same_name;
use crate::numbers::{self, Decimal, is_missing};
use crate::times::{DateOrder, Stamp, Times, stamp};
use std::sync::OnceLock;
use varda_core::internal::{prose_list, stats, suggestion};
use varda_core::{Error, Result};

/// Numbers that archives often write for a missing value.
const USUAL_CODES: [f64; 5] = [-999.0, -999.9, -999.99, -9999.0, -99999.0];

/// What the rows above the data say.
#[derive(Clone, Debug)]
pub(crate) struct Columns {
    pub names: Vec<String>,
    /// False if the names only count the columns.
    pub are_named: bool,
    /// The first row of data among the cells.
    pub first_row: usize,
}

/// What the user has said about how the values are written.
#[derive(Clone, Debug)]
pub(crate) struct Conventions {
    pub missing: Vec<f64>,
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
}

/// Named columns of text, which are turned into numbers or times when they are asked for.
#[derive(Clone, Debug)]
pub struct Table {
    source: String,
    cells: Cells,
    columns: Columns,
    conventions: Conventions,
    layout: String,
    /// The decimal mark that the file as a whole shows.
    file_decimal: OnceLock<Option<Decimal>>,
}

impl Table {
    /// The cells must hold at least one row of data.
    pub(crate) fn new(
        source: &str,
        cells: Cells,
        columns: Columns,
        conventions: Conventions,
        layout: String,
    ) -> Self {
        let file_decimal = OnceLock::new();
        Self { source: source.into(), cells, columns, conventions, layout, file_decimal }
    }

    /// The column names.
    pub fn names(&self) -> &[String] {
        &self.columns.names
    }

    /// Whether the columns have names of their own, from the file or the settings.
    pub fn has_header(&self) -> bool {
        self.columns.are_named
    }

    /// The number of rows of data.
    pub fn rows(&self) -> usize {
        self.data_rows().len()
    }

    fn data_rows(&self) -> std::ops::Range<usize> {
        self.columns.first_row..self.cells.len()
    }

    /// How the file was read, in words.
    pub fn layout(&self) -> &str {
        &self.layout
    }

    /// The file and line of a row; for a table in memory, its source and its number from 1.
    pub fn place(&self, row: usize) -> String {
        let line = self.cells.line(self.columns.first_row + row.min(self.rows() - 1));
        match self.cells.separator() {
            Separator::Given => format!("{}, row {line}", self.source),
            _ => format!("{}:{line}", self.source),
        }
    }

    /// Whether a column has this name, whatever its case and outer spaces.
    pub fn has_column(&self, name: &str) -> bool {
        self.names().iter().any(|known| same_name(known, name))
    }

    /// The index of a column. An exact match wins over one that differs in case or outer spaces.
    pub fn column(&self, name: &str) -> Result<usize> {
        let names = self.names();
        let has_exact = names.iter().any(|known| known == name);
        let fits = |known: &str| if has_exact { known == name } else { same_name(known, name) };
        let matches: Vec<usize> = (0..names.len()).filter(|&index| fits(&names[index])).collect();

        match matches[..] {
            [index] => Ok(index),
            [] => {
                let in_memory = self.cells.separator() == Separator::Given;
                let whole = if in_memory { "table" } else { "file" };
                Err(Error::input(
                    format!("no column \"{name}\" in {}", self.source),
                    format!("The {whole} has {}.{}", prose_list(names), suggestion(name, names)),
                ))
            }
            _ => {
                let cause = format!("{} has two columns named \"{name}\"", self.source);
                Err(Error::input(cause, "Rename one."))
            }
        }
    }

    /// The text of each cell of a column.
    pub fn texts(&self, column: usize) -> impl Iterator<Item = &str> {
        self.data_rows().map(move |row| self.cells.get(row, column))
    }

    fn text(&self, row: usize, column: usize) -> &str {
        self.cells.get(self.columns.first_row + row, column)
    }

    fn bad_cell(&self, row: usize, column: usize, problem: &str, remedy: &str) -> Error {
        let cell: String = self.text(row, column).chars().take(60).collect();
        let name = self.names().get(column).map_or("", String::as_str);
        let cause = format!("\"{cell}\" in column {} (\"{name}\") {problem}", column + 1);
        Error::input(cause, remedy).at(self.place(row))
    }

    /// A column's decimal mark: the one that was set, or that the column shows, or the file.
    fn decimal(&self, column: usize) -> Result<Decimal> {
        let separator = self.cells.separator();
        if separator == Separator::Given {
            // Read as a separator of thousands, a decimal comma would go unnoticed in 1,234.
            let Some(row) = self.texts(column).position(|cell| cell.contains(',')) else {
                return Ok(Decimal::Point);
            };
            let remedy = "Write numbers with a decimal point, and with no comma.";
            return Err(self.bad_cell(row, column, "is not a number", remedy));
        }

        // A workbook's numbers come with a point, whatever mark the spreadsheet displays.
        if separator != Separator::Sheet
            && let Some(declared) = self.conventions.decimal
        {
            return Ok(declared);
        }
        if let Some(shown) = numbers::evidence(self.texts(column)) {
            return Ok(shown);
        }

        // Semicolons between cells are the habit of places that write 1.234 for over a thousand.
        let marks: &[char] = if separator == Separator::Byte(b';') { &[',', '.'] } else { &[','] };
        let is_ambiguous =
            |cell: &str| cell.contains(marks) && numbers::parse(cell, Decimal::Comma).is_some();
        let Some(row) = self.texts(column).position(is_ambiguous) else {
            return Ok(Decimal::Point);
        };

        let all_cells = self.data_rows().flat_map(|row| self.cells.row(row));
        self.file_decimal.get_or_init(|| numbers::evidence(all_cells)).ok_or_else(|| {
            let problem = "may have a decimal mark or a separator of thousands";
            let remedy = "Say which is the decimal mark: set `decimal` to \",\" or \".\".";
            self.bad_cell(row, column, problem, remedy)
        })
    }

    /// A column of numbers, with `None` for a missing value. Any other text is an error.
    pub fn numbers(&self, column: usize) -> Result<Vec<Option<f64>>> {
        if column >= self.names().len() {
            let remedy = format!("It has {} columns, counted from zero.", self.names().len());
            return Err(Error::input(format!("no column {column} in {}", self.source), remedy));
        }
        let decimal = self.decimal(column)?;

        let read = |(row, cell): (usize, &str)| match numbers::parse(cell, decimal) {
            Some(code) if self.conventions.missing.contains(&code) => Ok(None),
            Some(value) => Ok(Some(value)),
            None if is_missing(cell) => Ok(None),
            None => {
                let remedy = "Correct it, or leave the cell empty if the value is missing.";
                Err(self.bad_cell(row, column, "is not a number", remedy))
            }
        };
        self.texts(column).enumerate().map(read).collect()
    }

    /// A column of numbers in which none may be missing.
    pub fn complete_numbers(&self, column: usize) -> Result<Vec<f64>> {
        let values = self.numbers(column)?;
        if let Some(row) = values.iter().position(Option::is_none) {
            return Err(self.bad_cell(row, column, "is missing", "Every row needs this value."));
        }
        Ok(values.into_iter().flatten().collect())
    }

    /// A warning, if a column holds a value such as -999 that lies far from the rest and was not
    /// declared as missing.
    pub fn suspect_code(&self, column: usize) -> Result<Option<String>> {
        let values = self.numbers(column)?.into_iter().flatten();
        let (codes, others): (Vec<f64>, Vec<f64>) =
            values.partition(|value| USUAL_CODES.contains(value));
        let Some(&code) = codes.first() else { return Ok(None) };

        // It passes for data if its gap to them is less than their spread, and than half its size.
        let least = stats::quantile(&others, 0.0);
        let spread = stats::quantile(&others, 0.75) - least;
        if least - code < spread.min(-0.5 * code) {
            return Ok(None);
        }
        Ok(Some(format!(
            "Column \"{}\" of {} holds {code}, far from its other values. If that means a missing \
             value, set `missing = [{code}]`.",
            self.names()[column],
            self.source
        )))
    }

    /// A column of numbers or dates. Whether the day or the month comes first is decided from the
    /// whole column.
    pub fn times(&self, column: usize) -> Result<Times> {
        let orders = match self.conventions.date_order {
            Some(order) => [order; 2],
            None => [DateOrder::DayFirst, DateOrder::MonthFirst],
        };
        let stamps = match orders.map(|order| self.stamps(column, order)) {
            [Ok(one), Ok(other)] => {
                if let Some(row) = one.iter().zip(&other).position(|(a, b)| a.days != b.days) {
                    let problem = "may have the day or the month first";
                    let remedy = "Set `dates` to \"day-first\" or \"month-first\".";
                    return Err(self.bad_cell(row, column, problem, remedy));
                }
                one
            }
            [Ok(stamps), _] | [_, Ok(stamps)] => stamps,
            [Err(one), Err(other)] => return self.plain_times(column, one.max(other)),
        };

        let first = stamps[0];
        if let Some(row) = stamps.iter().position(|stamp| stamp.has_offset != first.has_offset) {
            let problem = "differs from the first row in having a UTC offset";
            let remedy = "Give an offset in every row, or in none.";
            return Err(self.bad_cell(row, column, problem, remedy));
        }
        let values = stamps.iter().map(|stamp| stamp.days).collect();
        Ok(Times { values, dates: true, form: first.form })
    }

    /// A column as dates in one order, or else the first row that is no such date.
    fn stamps(&self, column: usize, order: DateOrder) -> std::result::Result<Vec<Stamp>, usize> {
        self.texts(column).enumerate().map(|(row, cell)| stamp(cell, order).ok_or(row)).collect()
    }

    /// A column that has no date in the row `not_a_date` must be numbers from its top.
    fn plain_times(&self, column: usize, not_a_date: usize) -> Result<Times> {
        let top = self.text(0, column);
        let is_number = |mark| numbers::parse(top, mark).is_some();
        if is_missing(top) || is_number(Decimal::Point) || is_number(Decimal::Comma) {
            let values = self.complete_numbers(column)?;
            return Ok(Times { values, dates: false, form: "numbers" });
        }
        let remedy = "Write times as numbers, or as dates like 2024-02-01 or 2024-02-01T13:30, \
                      with four digits in the year.";
        Err(self.bad_cell(not_a_date, column, "is not a time like the others", remedy))
    }
}
