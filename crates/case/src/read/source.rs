//! Where a table comes from: a file, or data in memory.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use varda_core::{Error, Matrix, Result};
use varda_io::internal::exact;
use varda_io::{Table, TableReader};

/// A table in memory. Give it to a case with [`Options::with_table`](crate::Options::with_table).
#[derive(Clone, Debug, Default)]
pub struct Columns(Vec<(String, Vec<String>)>);

impl Columns {
    /// Adds a column of numbers. NaN is a missing value.
    #[must_use]
    pub fn with_numbers(self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        // These are the digits that a file would have, and they read back as the same bits.
        let cell = |value: f64| if value.is_infinite() { value.to_string() } else { exact(value) };
        self.with_texts(name, values.into_iter().map(cell))
    }

    /// Adds a column of labels or dates.
    #[must_use]
    pub fn with_texts(
        mut self,
        name: &str,
        texts: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.0.push((name.into(), texts.into_iter().map(Into::into).collect()));
        self
    }
}

/// What stands in memory for a file.
#[derive(Clone, Debug)]
pub enum Data {
    Table(Arc<Columns>),
    Matrix(Arc<Matrix<f64>>),
}

/// What a case means by a file's name.
#[derive(Clone)]
pub enum Source {
    File(PathBuf),
    Memory { name: String, data: Data },
}

impl Source {
    pub fn read_table(&self, reader: &TableReader) -> Result<Table> {
        match self {
            Self::File(path) => reader.read(path),
            Self::Memory { name, data: Data::Table(columns) } => {
                reader.from_cells(name, &columns.0)
            }
            Self::Memory { name, data: Data::Matrix(_) } => Err(Error::input(
                format!("{name} is a matrix, and a table with named columns is needed"),
                "Give it with `Options::with_table`.",
            )),
        }
    }

    /// A file's extension, in lower case.
    pub fn extension(&self) -> Option<String> {
        let Self::File(path) = self else { return None };
        Some(path.extension()?.to_str()?.to_lowercase())
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Memory { name, .. } => name.fmt(f),
        }
    }
}
