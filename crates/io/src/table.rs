use crate::cells::{Cells, Separator};
use crate::layout::{self, same_name};
use crate::numbers::{self, Decimal, is_missing};
use crate::times::{DateOrder, Times, stamp};
use std::path::Path;
use std::sync::OnceLock;
use varda_core::internal::{prose_list, stats, suggestion};
use varda_core::{Error, Result};

/// Reads tables. It works out the encoding, the separator and the header; the settings resolve what is ambiguous.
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

    /// Lets a table that begins with a row of numbers have no header. Its columns are then named 1, 2 and so on.
    #[must_use]
    pub fn with_optional_header(self, optional_header: bool) -> Self {
        Self { optional_header, ..self }
    }

    /// Names some columns that the header should have, which tells it from the title lines above it.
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
        self.parse(
            &path.display().to_string(),
            &std::fs::read(path).map_err(|error| Error::io("read", path, &error))?,
        )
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
        let mut cells = Cells::default();
        for row in 0..rows {
            cells.push_given(row + 1, columns.iter().map(|(_, texts)| texts[row].as_str()));
        }
        Ok(Table {
            source: source.into(),
            settings: self.clone(),
            cells,
            separator: Separator::Given,
            names: columns.iter().map(|(name, _)| name.clone()).collect(),
            first: 0,
            bare: false,
            layout: "columns in memory".into(),
            decimal: OnceLock::new(),
        })
    }

    fn cells(&self, bytes: &[u8]) -> Result<(Cells, Separator, String)> {
        if bytes.starts_with(b"PK\x03\x04") {
            let (cells, sheet) =
                crate::workbook::read(bytes, self.sheet.as_deref(), self.skip_lines)?;
            return Ok((cells, Separator::Sheet, format!("sheet \"{sheet}\" of a workbook")));
        }
        let (text, encoding) = crate::text::decode(bytes)?;
        let skipped: usize = text.split_inclusive('\n').take(self.skip_lines).map(str::len).sum();
        let (first, rest) = text[skipped..].split_once('\n').unwrap_or((&text[skipped..], ""));
        let (body, line, separator) = match first.trim_matches('"').as_bytes() {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte, ..] if byte.is_ascii() => {
                (rest, 2, Separator::Byte(*byte))
            }
            _ => (&text[skipped..], 1, layout::separator(&text[skipped..], &self.expected)),
        };
        let between = match separator {
            Separator::Byte(byte) => format!("{:?}", char::from(byte)),
            _ => "spaces".into(),
        };
        let cells =
            Cells::split(body, self.skip_lines.saturating_add(line), separator, usize::MAX)?;
        Ok((cells, separator, format!("{encoding}, separated by {between}")))
    }

    fn build(&self, source: &str, bytes: &[u8]) -> Result<Table> {
        let (cells, separator, mut layout) = self.cells(bytes)?;
        let bare =
            self.optional_header && self.names.is_none() && layout::is_bare(&cells, &self.expected);
        let (names, first) = match &self.names {
            Some(names) => (names.clone(), 0),
            None if bare => ((1..=cells.filled(0)).map(|number| number.to_string()).collect(), 0),
            None => {
                let (header, first) = layout::header(&cells, &self.expected)?;
                layout += &format!(", header on line {}", cells.line(header));
                if first > header + 1 {
                    layout += &format!(", units on line {}", cells.line(header + 1));
                }
                (
                    cells
                        .row(header)
                        .take(cells.filled(header))
                        .map(String::from)
                        .collect::<Vec<_>>(),
                    first,
                )
            }
        };
        if first >= cells.len() {
            return Err(Error::input(
                "the table has no rows of data",
                "Check the file, and any lines that are skipped.",
            ));
        }
        let short =
            |row: usize| cells.row(row).len() < names.len() && separator != Separator::Sheet;
        if let Some(row) =
            (first..cells.len()).find(|&row| cells.filled(row) > names.len() || short(row))
        {
            let cause = format!(
                "a row has {} cells, and the table has {} columns",
                cells.row(row).len(),
                names.len()
            );
            let remedy = "Write NA for a missing value, quote text that holds a separator, and start notes with #.";
            return Err(Error::input(cause, remedy).at(format!("{source}:{}", cells.line(row))));
        }
        Ok(Table {
            source: source.into(),
            settings: self.clone(),
            cells,
            separator,
            names,
            first,
            bare,
            layout,
            decimal: OnceLock::new(),
        })
    }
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

/// Named columns of text, which are turned into numbers or times when they are asked for.
#[derive(Clone, Debug)]
pub struct Table {
    source: String,
    settings: TableReader,
    cells: Cells,
    separator: Separator,
    names: Vec<String>,
    first: usize,
    bare: bool,
    layout: String,
    /// The decimal mark that the file as a whole shows.
    decimal: OnceLock<Option<Decimal>>,
}

impl Table {
    /// The column names.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Whether the columns have names of their own, from the file or the settings.
    pub fn has_header(&self) -> bool {
        !self.bare
    }

    /// The number of rows of data.
    pub fn rows(&self) -> usize {
        self.cells.len() - self.first
    }

    /// How the file was read, in words.
    pub fn layout(&self) -> &str {
        &self.layout
    }

    /// The file and line of a row; for a table in memory, its source and its number from 1.
    pub fn place(&self, row: usize) -> String {
        let line = self.cells.line(self.first + row.min(self.rows() - 1));
        match self.separator {
            Separator::Given => format!("{}, row {line}", self.source),
            _ => format!("{}:{line}", self.source),
        }
    }

    /// Whether a column has this name, whatever its case and outer spaces.
    pub fn has_column(&self, name: &str) -> bool {
        self.names.iter().any(|known| same_name(known, name))
    }

    /// The index of a column. An exact match wins over one that differs in case or outer spaces.
    pub fn column(&self, name: &str) -> Result<usize> {
        let exact = self.names.iter().any(|known| known == name);
        let mut matches = (0..self.names.len()).filter(|&k| {
            if exact { self.names[k] == name } else { same_name(&self.names[k], name) }
        });
        match (matches.next(), matches.next()) {
            (Some(index), None) => Ok(index),
            (Some(_), _) => Err(Error::input(
                format!("{} has two columns named \"{name}\"", self.source),
                "Rename one.",
            )),
            _ => Err(Error::input(
                format!("no column \"{name}\" in {}", self.source),
                format!(
                    "The file has {}.{}",
                    prose_list(&self.names),
                    suggestion(name, &self.names)
                ),
            )),
        }
    }

    /// The text of each cell of a column.
    pub fn texts(&self, column: usize) -> impl Iterator<Item = &str> {
        (self.first..self.cells.len()).map(move |row| self.cells.get(row, column))
    }

    fn bad(&self, row: usize, column: usize, problem: &str, remedy: &str) -> Error {
        let cell: String = self.cells.get(self.first + row, column).chars().take(60).collect();
        let name = self.names.get(column).map_or("", String::as_str);
        Error::input(format!("\"{cell}\" in column {} (\"{name}\") {problem}", column + 1), remedy)
            .at(self.place(row))
    }

    fn decimal(&self, column: usize) -> Result<Decimal> {
        if column >= self.names.len() {
            let remedy = format!("It has {} columns, counted from zero.", self.names.len());
            return Err(Error::input(format!("no column {column} in {}", self.source), remedy));
        }
        if self.separator == Separator::Given {
            // Read as a separator of thousands, a decimal comma would go unnoticed in 1,234.
            let Some(row) = self.texts(column).position(|cell| cell.contains(',')) else {
                return Ok(Decimal::Point);
            };
            let remedy = "Write numbers with a decimal point, and with no comma.";
            return Err(self.bad(row, column, "is not a number", remedy));
        }
        let whole_file = || {
            *self.decimal.get_or_init(|| {
                numbers::evidence(
                    (self.first..self.cells.len()).flat_map(|row| self.cells.row(row)),
                )
            })
        };
        if let Some(known) = self
            .settings
            .decimal
            .filter(|_| self.separator != Separator::Sheet)
            .or_else(|| numbers::evidence(self.texts(column)))
        {
            return Ok(known);
        }
        // Semicolons between cells are the habit of places that write 1.234 for a thousand and more.
        let marks: &[char] =
            if self.separator == Separator::Byte(b';') { &[',', '.'] } else { &[','] };
        let open =
            |cell: &str| cell.contains(marks) && numbers::parse(cell, Decimal::Comma).is_some();
        let Some(row) = self.texts(column).position(open) else { return Ok(Decimal::Point) };
        let remedy = "Say which is the decimal mark: set `decimal` to \",\" or \".\".";
        whole_file().ok_or_else(|| {
            self.bad(row, column, "may have a decimal mark or a separator of thousands", remedy)
        })
    }

    /// A column of numbers, with `None` for a missing value. Any other text is an error.
    pub fn numbers(&self, column: usize) -> Result<Vec<Option<f64>>> {
        let decimal = self.decimal(column)?;
        let read = |(row, cell): (usize, &str)| match numbers::parse(cell, decimal) {
            Some(value) => Ok(Some(value).filter(|value| !self.settings.missing.contains(value))),
            None if is_missing(cell) => Ok(None),
            None => Err(self.bad(
                row,
                column,
                "is not a number",
                "Correct it, or leave the cell empty if the value is missing.",
            )),
        };
        self.texts(column).enumerate().map(read).collect()
    }

    /// A column of numbers in which none may be missing.
    pub fn complete_numbers(&self, column: usize) -> Result<Vec<f64>> {
        let needed = |(row, value): (usize, Option<f64>)| {
            value.ok_or_else(|| self.bad(row, column, "is missing", "Every row needs this value."))
        };
        self.numbers(column)?.into_iter().enumerate().map(needed).collect()
    }

    /// A warning, if a column holds a value such as -999 that lies far from the rest and was not declared as missing.
    pub fn suspect_code(&self, column: usize) -> Result<Option<String>> {
        let is_code = |value: &f64| [-999.0, -999.9, -999.99, -9999.0, -99999.0].contains(value);
        let (codes, others): (Vec<f64>, Vec<f64>) =
            self.numbers(column)?.into_iter().flatten().partition(is_code);
        let Some(&code) = codes.first() else { return Ok(None) };
        let (low, high) = (stats::quantile(&others, 0.0), stats::quantile(&others, 0.75));
        Ok((!(low - code < (high - low).min(-0.5 * code))).then(|| {
            let name = &self.names[column];
            format!("Column \"{name}\" of {} holds {code}, far from its other values. If that means a missing value, set `missing = [{code}]`.", self.source)
        }))
    }

    /// A column of numbers or dates. Whether the day or the month comes first is decided from the whole column.
    pub fn times(&self, column: usize) -> Result<Times> {
        let all = |order: DateOrder| {
            self.texts(column)
                .enumerate()
                .map(|(row, cell)| stamp(cell, order).ok_or(row))
                .collect::<std::result::Result<Vec<_>, _>>()
        };
        let orders = self
            .settings
            .date_order
            .map_or([DateOrder::DayFirst, DateOrder::MonthFirst], |order| [order; 2]);
        let stamps = match orders.map(all) {
            [Ok(a), Ok(b)] => match a.iter().zip(&b).position(|(a, b)| a.days != b.days) {
                None => a,
                Some(row) => {
                    return Err(self.bad(
                        row,
                        column,
                        "may have the day or the month first",
                        "Set `dates` to \"day-first\" or \"month-first\".",
                    ));
                }
            },
            [Ok(stamps), _] | [_, Ok(stamps)] => stamps,
            [Err(a), Err(b)] => {
                let first = self.cells.get(self.first, column);
                if is_missing(first)
                    || [Decimal::Point, Decimal::Comma]
                        .iter()
                        .any(|&mark| numbers::parse(first, mark).is_some())
                {
                    return Ok(Times {
                        values: self.complete_numbers(column)?,
                        dates: false,
                        form: "numbers",
                    });
                }
                let remedy = "Write times as numbers, or as dates like 2024-02-01 or 2024-02-01T13:30, with four digits in the year.";
                return Err(self.bad(a.max(b), column, "is not a time like the others", remedy));
            }
        };
        if let Some(row) = stamps.iter().position(|stamp| stamp.has_offset != stamps[0].has_offset)
        {
            return Err(self.bad(
                row,
                column,
                "differs from the first row in having a UTC offset",
                "Give an offset in every row, or in none.",
            ));
        }
        Ok(Times {
            values: stamps.iter().map(|stamp| stamp.days).collect(),
            dates: true,
            form: stamps[0].form,
        })
    }
}
