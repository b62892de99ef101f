//! The files of one section, read as one table.

use super::{Columns, Data, Section, Source};
use crate::outcome::Warning;
use indexmap::IndexSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};
use varda_io::internal::same_name;
use varda_io::{DateOrder, Decimal, Table, TableReader};

/// Asks a section for the keys that say how to read its tables.
pub fn reader(section: &Section) -> Result<TableReader> {
    let mut reader = TableReader::default();
    if let Some(lines) = section.count("skip_lines", 0, 1 << 30)? {
        reader = reader.with_skipped_lines(lines);
    }
    if let Some(names) = section.texts("names")? {
        reader = reader.with_names(names.into_iter().map(String::from).collect());
    }
    if let Some(codes) = section.numbers("missing")? {
        reader = reader.with_missing_codes(codes);
    }
    let marks = [(".", Decimal::Point), (",", Decimal::Comma)];
    if let Some(decimal) = section.choice("decimal", &marks)? {
        reader = reader.with_decimal(decimal);
    }
    let orders = [("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];
    if let Some(order) = section.choice("dates", &orders)? {
        reader = reader.with_date_order(order);
    }
    if let Some(sheet) = section.text("sheet")? {
        reader = reader.with_sheet(sheet);
    }
    Ok(reader)
}

/// Says which of a section's format keys none of its tables has a use for.
fn note_idle_format(section: &Section, parts: &[Part]) {
    if parts.iter().all(|part| matches!(part.source, Source::Memory { .. })) {
        for key in ["skip_lines", "names", "decimal", "sheet"] {
            section.ignore(key, "the tables are in memory");
        }
    } else if !parts.iter().any(|part| part.table.layout().starts_with("sheet")) {
        section.ignore("sheet", "no table is a workbook");
    }
}

/// A column over all the rows. A missing value is NaN, and `None` stands where the row's file or
/// name has no such column.
pub type Column = Vec<Option<f64>>;

/// A table in long form has a row for each value.
pub struct LongForm {
    /// The column that names what each row holds.
    pub label: String,
    pub value: String,
    /// The number of files that are in this form. Any later ones hold no observations.
    pub files: usize,
}

/// Each row's time.
pub struct Times {
    pub values: Vec<f64>,
    pub are_dates: bool,
}

/// How the files were read, and what looks wrong in them.
#[derive(Clone, Default)]
pub struct Remarks {
    pub notes: Vec<String>,
    pub warnings: Vec<Warning>,
}

struct Part {
    source: Source,
    table: Table,
}

pub struct Tables {
    parts: Vec<Part>,
    long: Option<LongForm>,
    /// They grow as columns are asked for.
    remarks: Mutex<Remarks>,
}

impl Tables {
    pub fn read(
        section: &Section,
        sources: Vec<Source>,
        reader: &TableReader,
        long: Option<LongForm>,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        let mut remarks = Remarks::default();
        for source in sources {
            let table = section.at("file", source.read_table(reader))?;
            remarks.notes.push(format!("{source}: {}, {} rows", table.layout(), table.rows()));
            parts.push(Part { source, table });
        }
        note_idle_format(section, &parts);
        Ok(Self { parts, long, remarks: remarks.into() })
    }

    /// A table that only has a row for each of these names.
    pub fn of_names(names: &[String]) -> Result<Self> {
        let columns = Columns::default().with_texts("name", names);
        let source = Source::Memory {
            name: "the ensemble's columns".into(),
            data: Data::Table(columns.into()),
        };
        let table = source.read_table(&TableReader::default())?;
        Ok(Self { parts: vec![Part { source, table }], long: None, remarks: Mutex::default() })
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.parts.iter().map(|part| &part.table)
    }

    pub fn rows(&self) -> usize {
        self.rows_in(self.parts.len())
    }

    /// The number of rows in the first `files`.
    pub fn rows_in(&self, files: usize) -> usize {
        self.tables().take(files).map(Table::rows).sum()
    }

    pub fn remarks(&self) -> MutexGuard<'_, Remarks> {
        self.remarks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The file and line of a row.
    pub fn place(&self, mut row: usize) -> String {
        for table in self.tables() {
            if row < table.rows() {
                return table.place(row);
            }
            row -= table.rows();
        }
        String::new()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tables().flat_map(Table::names).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.tables().any(|table| table.has_column(name))
    }

    /// Refuses a file, from this one on, that lacks a column.
    pub fn require_from(&self, first_file: usize, name: &str) -> Result<()> {
        self.tables().skip(first_file).try_for_each(|table| table.column(name).map(drop))
    }

    /// A column that every file must have.
    pub fn texts(&self, name: &str) -> Result<Vec<&str>> {
        self.texts_in(self.parts.len(), name)
    }

    /// A column that each of the first `files` must have.
    fn texts_in(&self, files: usize, name: &str) -> Result<Vec<&str>> {
        let mut texts = Vec::with_capacity(self.rows());
        for table in self.tables().take(files) {
            texts.extend(table.texts(table.column(name)?));
        }
        Ok(texts)
    }

    /// A column that at least one file must have.
    fn wide(&self, name: &str) -> Result<Column> {
        let mut values = Vec::with_capacity(self.rows());
        for table in self.tables() {
            if self.has(name) && !table.has_column(name) {
                values.resize(values.len() + table.rows(), None);
                continue;
            }
            let column = table.column(name)?;
            values.extend(numbers_or_nan(table, column)?.into_iter().map(Some));
            if let Some(text) = table.suspect_code(column)? {
                let warning = Warning::new("missing_code", text);
                let warnings = &mut self.remarks().warnings;
                if !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        Ok(values)
    }

    /// A column that at least one file must have, with NaN wherever there is no value.
    pub fn with_gaps(&self, name: &str) -> Result<Vec<f64>> {
        Ok(self.wide(name)?.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect())
    }

    /// A column with a number in every row.
    pub fn complete(&self, name: &str) -> Result<Vec<f64>> {
        let mut values = Vec::with_capacity(self.rows());
        for table in self.tables() {
            values.extend(table.complete_numbers(table.column(name)?)?);
        }
        Ok(values)
    }

    /// The values that go by `name`: in long form the rows with that name, or else that column.
    pub fn numbers(&self, name: &str) -> Result<Column> {
        let Some(long) = &self.long else { return self.wide(name) };
        let labels = self.texts_in(long.files, &long.label)?;
        let is_exact = labels.contains(&name);
        let matches = |label: &str| if is_exact { label == name } else { same_name(label, name) };
        if labels.iter().any(|label| matches(label)) {
            let rows = self.wide(&long.value)?.into_iter().zip(labels);
            return Ok(rows.map(|(value, label)| value.filter(|_| matches(label))).collect());
        }
        if self.has(name) {
            return self.wide(name);
        }

        let known = Vec::from_iter(IndexSet::<&str>::from_iter(labels));
        Err(Error::input(
            format!("no row has \"{name}\" in the column \"{}\"", long.label),
            format!("It has {}.{}", prose_list(&known), suggestion(name, &known)),
        ))
    }

    /// In long form, the number of rows whose name is none of these.
    pub fn rows_named_otherwise(&self, names: &[&str]) -> Result<usize> {
        let Some(long) = &self.long else { return Ok(0) };
        let is_wanted = |label: &str| names.iter().any(|name| same_name(name, label));
        Ok(self
            .texts_in(long.files, &long.label)?
            .into_iter()
            .filter(|label| !is_wanted(label))
            .count())
    }

    pub fn times(&self, name: &str) -> Result<Times> {
        let mut values = Vec::with_capacity(self.rows());
        let mut are_dates = None;
        for Part { source, table } in &self.parts {
            let times = table.times(table.column(name)?)?;
            if *are_dates.get_or_insert(times.dates) != times.dates {
                let error = Error::input(
                    "one file has dates where another has numbers",
                    "Write the times alike in all files.",
                );
                return Err(error.at(source));
            }
            let note = format!("{source}: the times in \"{name}\" are {}", times.form);
            self.remarks().notes.push(note);
            values.extend(times.values);
        }
        Ok(Times { values, are_dates: are_dates == Some(true) })
    }
}

/// A column of one table, with NaN for a missing value.
pub fn numbers_or_nan(table: &Table, column: usize) -> Result<Vec<f64>> {
    Ok(table.numbers(column)?.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect())
}
