//! The files of one section, read as one table.

use super::file::Section;
use std::cell::RefCell;
use std::path::PathBuf;
use varda_core::{Error, Result};
use varda_io::internal::same_name;
use varda_io::{DateOrder, Decimal, Table, TableReader};

/// The keys that say how to read a table.
pub const READER_KEYS: [&str; 6] = ["skip_lines", "names", "missing", "decimal", "dates", "sheet"];

pub fn reader(section: &Section) -> Result<TableReader> {
    let mut reader = TableReader::default()
        .with_skipped_lines(section.count("skip_lines", 0, 1 << 30)?.unwrap_or(0))
        .with_missing_codes(section.numbers("missing")?.unwrap_or_default());
    if let Some(names) = section.texts("names")? {
        reader = reader.with_names(names.into_iter().map(String::from).collect());
    }
    if let Some(decimal) =
        section.choice("decimal", &[(".", Decimal::Point), (",", Decimal::Comma)])?
    {
        reader = reader.with_decimal(decimal);
    }
    if let Some(order) = section.choice(
        "dates",
        &[("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)],
    )? {
        reader = reader.with_date_order(order);
    }
    Ok(section.text("sheet")?.into_iter().fold(reader, TableReader::with_sheet))
}

/// A column over all the rows: NaN for a missing value, and `None` where the row's file or name has no such column.
pub type Column = Vec<Option<f64>>;

pub struct Tables {
    parts: Vec<(PathBuf, Table)>,
    /// In long form, the column that names what each row holds, and the column with its value.
    long: Option<(String, String)>,
    notes: RefCell<Vec<String>>,
    warnings: RefCell<Vec<String>>,
}

impl Tables {
    pub fn read(
        section: &Section,
        paths: Vec<PathBuf>,
        expected: Vec<String>,
        long: Option<(String, String)>,
    ) -> Result<Self> {
        let reader = reader(section)?.with_expected(expected);
        let parts = paths
            .into_iter()
            .map(|path| section.at("file", reader.read(&path)).map(|table| (path, table)))
            .collect::<Result<Vec<_>>>()?;
        let notes: Vec<_> = parts
            .iter()
            .map(|(path, table)| {
                format!("{}: {}, {} rows", path.display(), table.layout(), table.rows())
            })
            .collect();
        Ok(Self { parts, long, notes: notes.into(), warnings: RefCell::default() })
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.parts.iter().map(|part| &part.1)
    }

    pub fn rows(&self) -> usize {
        self.tables().map(Table::rows).sum()
    }

    /// The number of rows in the first `files`.
    pub fn rows_in(&self, files: usize) -> usize {
        self.tables().take(files).map(Table::rows).sum()
    }

    /// How the files were read, and what looks wrong in them.
    pub fn remarks(&self) -> (Vec<String>, Vec<String>) {
        (self.notes.borrow().clone(), self.warnings.borrow().clone())
    }

    pub fn place(&self, mut row: usize) -> String {
        let table = self
            .tables()
            .find(|table| row.checked_sub(table.rows()).map(|rest| row = rest).is_none());
        table.map(|table| table.place(row)).unwrap_or_default()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tables().flat_map(Table::names).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.tables().any(|table| table.has_column(name))
    }

    /// A column that every file must have.
    pub fn texts(&self, name: &str) -> Result<Vec<&str>> {
        Ok(self
            .tables()
            .map(|table| table.column(name).map(|column| table.texts(column)))
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect())
    }

    /// A column that at least one file must have.
    pub fn wide(&self, name: &str) -> Result<Column> {
        let mut values = Vec::with_capacity(self.rows());
        for table in self.tables() {
            if self.has(name) && !table.has_column(name) {
                values.resize(values.len() + table.rows(), None);
                continue;
            }
            let column = table.column(name)?;
            values.extend(
                table.numbers(column)?.into_iter().map(|value| Some(value.unwrap_or(f64::NAN))),
            );
            let fresh = table
                .suspect_code(column)?
                .filter(|warning| !self.warnings.borrow().contains(warning));
            self.warnings.borrow_mut().extend(fresh);
        }
        Ok(values)
    }

    /// The values that go by `name`: in long form the rows with that name, and otherwise that column.
    pub fn numbers(&self, name: &str) -> Result<Column> {
        let Some((label, value)) = &self.long else { return self.wide(name) };
        let labels = self.texts(label)?;
        let exact = labels.contains(&name);
        let mine = |label: &str| if exact { label == name } else { same_name(label, name) };
        if labels.iter().any(|label| mine(label)) {
            return Ok(self
                .wide(value)?
                .into_iter()
                .zip(labels)
                .map(|(value, label)| value.filter(|_| mine(label)))
                .collect());
        }
        if self.has(name) {
            return self.wide(name);
        }
        let known: Vec<&str> =
            labels.into_iter().collect::<indexmap::IndexSet<_>>().into_iter().collect();
        let remedy = format!(
            "It has {}.{}",
            varda_core::internal::prose_list(&known),
            varda_core::internal::suggestion(name, &known)
        );
        Err(Error::input(format!("no row has \"{name}\" in the column \"{label}\""), remedy))
    }

    /// In long form, the number of rows whose name is none of these.
    pub fn rows_named_otherwise(&self, names: &[&str]) -> Result<usize> {
        let Some((label, _)) = &self.long else { return Ok(0) };
        Ok(self
            .texts(label)?
            .into_iter()
            .filter(|label| !names.iter().any(|name| same_name(name, label)))
            .count())
    }

    /// A column with a number in every row.
    pub fn complete(&self, name: &str) -> Result<Vec<f64>> {
        Ok(self
            .tables()
            .map(|table| table.complete_numbers(table.column(name)?))
            .collect::<Result<Vec<_>>>()?
            .concat())
    }

    /// Each row's time, and whether they are dates.
    pub fn times(&self, name: &str) -> Result<(Vec<f64>, bool)> {
        let (mut values, mut dates) = (Vec::new(), None);
        for (path, table) in &self.parts {
            let times = table.times(table.column(name)?)?;
            if *dates.get_or_insert(times.dates) != times.dates {
                return Err(Error::input(
                    "one file has dates where another has numbers",
                    "Write the times alike in all files.",
                )
                .at(path.display()));
            }
            self.notes.borrow_mut().push(format!(
                "{}: the times in \"{name}\" are {}",
                path.display(),
                times.form
            ));
            values.extend(times.values);
        }
        Ok((values, dates == Some(true)))
    }
}
