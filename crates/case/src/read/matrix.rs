//! A matrix with a column for each unknown: a Jacobian, or an ensemble.

use super::tables::numbers_or_nan;
use super::{Data, Source, names};
use std::collections::HashSet;
use std::sync::Arc;
use varda_core::{Error, Matrix, Result};
use varda_io::{Table, TableReader};

/// A matrix with its columns in the unknowns' order. A missing value is NaN.
pub struct ByUnknown {
    pub matrix: Arc<Matrix<f64>>,
    /// The columns' own names, if they have any.
    pub names: Option<Vec<String>>,
    /// Whether it came from a table, and not from an array.
    pub is_table: bool,
    /// How it was read.
    pub layout: String,
}

/// The settings that only some formats need, and that are asked for only then.
pub trait Formats {
    fn table_reader(&self) -> Result<TableReader>;
    /// The name of the variable in a NetCDF file.
    fn variable(&self) -> Result<Option<&str>>;
}

impl ByUnknown {
    /// With no `unknowns`, each column of numbers stands for one.
    pub fn read(source: &Source, formats: &dyn Formats, unknowns: Option<&[&str]>) -> Result<Self> {
        let unnamed = |matrix, layout: &str| Self {
            matrix,
            names: None,
            is_table: false,
            layout: layout.into(),
        };
        match (source, source.extension().as_deref()) {
            (Source::Memory { data: Data::Matrix(matrix), .. }, _) => {
                Ok(unnamed(Arc::clone(matrix), "a matrix in memory"))
            }
            (Source::File(path), Some("npy")) => {
                Ok(unnamed(varda_io::read_npy(path)?.into(), "a NumPy array"))
            }
            (Source::File(path), Some("nc" | "nc4" | "cdf")) => {
                let matrix = varda_io::read_netcdf_matrix(path, formats.variable()?)?;
                Ok(unnamed(matrix.into(), "a NetCDF variable"))
            }
            _ => {
                let expected = names::owned(unknowns.unwrap_or_default().iter().copied());
                let reader = formats.table_reader()?.with_expected(expected);
                let table = source.read_table(&reader.with_optional_header(true))?;
                Self::from_table(&table, source, unknowns)
            }
        }
    }

    fn from_table(table: &Table, source: &Source, unknowns: Option<&[&str]>) -> Result<Self> {
        let header = table.names();
        let order = match unknowns {
            _ if !table.has_header() => (0..header.len()).collect(),
            Some(names) if header.len() < names.len() => (0..header.len()).collect(),
            Some(names) => match_columns(table, source, names)?,
            None => (usize::from(labels_rows(table))..header.len()).collect(),
        };
        let mut columns = Vec::new();
        for &column in &order {
            columns.push(numbers_or_nan(table, column)?);
        }

        let matched_by = if table.has_header() { "name" } else { "order" };
        let names = order.iter().map(|&column| header[column].clone()).collect();
        Ok(Self {
            matrix: Matrix::from_columns(&columns)?.into(),
            names: table.has_header().then_some(names),
            is_table: true,
            layout: format!("{}, with columns matched by {matched_by}", table.layout()),
        })
    }
}

/// Whether the first column only labels the rows: it has no name, or text, or counts from 0 or 1.
fn labels_rows(table: &Table) -> bool {
    let Ok(numbers) = table.complete_numbers(0) else { return table.numbers(0).is_err() };
    let counts_from =
        |first| numbers.iter().zip(first..).all(|(&number, k)| number == f64::from(k));
    table.names()[0].is_empty() || (numbers.len() > 2 && (counts_from(0) || counts_from(1)))
}

/// The table's column for each unknown.
fn match_columns(table: &Table, source: &Source, names: &[&str]) -> Result<Vec<usize>> {
    let order = names.iter().map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;

    // Other columns may label the rows, but numbers in one would be an unknown that is missing.
    let taken: HashSet<usize> = order.iter().copied().collect();
    let header = table.names();
    for (column, name) in header.iter().enumerate().skip(usize::from(labels_rows(table))) {
        if !taken.contains(&column) && !name.is_empty() && table.numbers(column).is_ok() {
            let cause = format!(
                "{source} has {} columns for {} unknowns: \"{name}\" names none of them",
                header.len(),
                names.len()
            );
            return Err(Error::input(cause, "Add it to the unknowns, or remove it."));
        }
    }
    Ok(order)
}
