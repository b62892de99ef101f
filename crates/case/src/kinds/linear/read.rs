//! Reads a `linear` case, and matches its Jacobian to the tables.

use super::Jacobian;
use crate::kinds::Reading;
use crate::read::observations::{Cell, Equals, Needs, Observations};
use crate::read::tables::{self, numbers_or_nan};
use crate::read::unknowns::Unknowns;
use crate::read::{Data, Section, Source, names};
use crate::task::Task;
use std::collections::HashSet;
use std::sync::Arc;
use varda_core::{Error, Matrix, Result};
use varda_formula::Scope;
use varda_io::Table;
use varda_linalg::DenseOperator;

/// A Jacobian with its columns in the unknowns' order.
struct Loaded {
    matrix: Arc<Matrix<f64>>,
    /// How it was read.
    layout: String,
}

pub fn read(root: &Section) -> Result<Reading> {
    let model = root.section("model")?;
    let source = model.source("jacobian")?;
    // Which of these have an effect depends on the file's format.
    model.allow(&["variable"]);
    model.allow(&Section::keys_of(tables::reader));
    model.refuse_unknown()?;

    let unknowns = Unknowns::read(root)?;
    let data = Observations::read(root, &Needs::new(&Scope::default(), Equals::Absent))?;
    if data.columns.len() > 1 {
        return root.section("observations")?.refuse(
            "columns",
            "a linear case has one column of observations",
            "Put them all in one, in the order of the Jacobian's rows.",
        );
    }

    let source = model.required("jacobian", source)?;
    let Loaded { matrix, layout } =
        model.at("jacobian", load(&model, &source, &unknowns.names()))?;
    let rows = data.tables.rows();
    let columns = unknowns.len();
    if matrix.rows() != rows || matrix.cols() != columns {
        let cause = format!(
            "{source} is {} × {}, and the tables have {rows} observations × {columns} unknowns",
            matrix.rows(),
            matrix.cols()
        );
        let remedy = "It needs a row for each row of the observations, then of any validation \
                      file, and a column for each unknown.";
        return model.refuse("jacobian", &cause, remedy);
    }

    let rows_of = |cells| model.at("jacobian", select(&matrix, cells, &source, &unknowns));
    let jacobian = Jacobian {
        used: rows_of(&data.used)?,
        withheld: rows_of(&data.withheld)?,
        note: format!("{source}: {layout}, {rows} × {columns}"),
    };
    Ok((Task { unknowns, data }, Box::new(jacobian)))
}

fn load(model: &Section, source: &Source, names: &[&str]) -> Result<Loaded> {
    let loaded = |matrix, layout: &str| Loaded { matrix: Arc::new(matrix), layout: layout.into() };
    match (source, source.extension().as_deref()) {
        (Source::Memory { data: Data::Matrix(matrix), .. }, _) => {
            Ok(Loaded { matrix: Arc::clone(matrix), layout: "a matrix in memory".into() })
        }
        (Source::File(path), Some("npy")) => Ok(loaded(varda_io::read_npy(path)?, "a NumPy array")),
        (Source::File(path), Some("nc" | "nc4" | "cdf")) => {
            let matrix = varda_io::read_netcdf_matrix(path, model.text("variable")?)?;
            Ok(loaded(matrix, "a NetCDF variable"))
        }
        _ => {
            let reader = tables::reader(model)?
                .with_expected(names::owned(names.iter().copied()))
                .with_optional_header(true);
            let table = source.read_table(&reader)?;
            let mut columns = Vec::new();
            for column in column_order(&table, source, names)? {
                columns.push(numbers_or_nan(&table, column)?);
            }
            let matched_by = if table.has_header() { "name" } else { "order" };
            let layout = format!("{}, with columns matched by {matched_by}", table.layout());
            Ok(loaded(Matrix::from_columns(&columns)?, &layout))
        }
    }
}

/// The table's column for each unknown.
fn column_order(table: &Table, source: &Source, names: &[&str]) -> Result<Vec<usize>> {
    let header = table.names();
    if !table.has_header() || header.len() < names.len() {
        return Ok((0..header.len()).collect());
    }
    let order = names.iter().map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;

    // Other columns may label the rows, but numbers in one would be an unknown that the prior lacks.
    let taken: HashSet<usize> = order.iter().copied().collect();
    for (column, name) in header.iter().enumerate() {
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

/// The rows of some cells, which must be whole.
fn select(
    jacobian: &Matrix<f64>,
    cells: &[Cell],
    source: &Source,
    unknowns: &Unknowns,
) -> Result<DenseOperator<f64>> {
    let entry = |index: usize, column| jacobian[(cells[index].row, column)];
    let part = Matrix::from_fn(cells.len(), jacobian.cols(), entry);
    if let Some(gap) = part.as_slice().iter().position(|value| !value.is_finite()) {
        let row = cells[gap % cells.len()].row + 1;
        let name = &unknowns.all[gap / cells.len()].name;
        let cause = format!("{source} has no number in row {row} for \"{name}\"");
        return Err(Error::input(cause, "Write 0 where there is no sensitivity."));
    }
    DenseOperator::new(part)
}
