//! Reads a `linear` case, and matches its Jacobian to the tables.

use super::Jacobian;
use crate::kinds::Reading;
use crate::read::matrix::{ByUnknown, Formats};
use crate::read::observations::{Cell, Equals, Needs, Observations};
use crate::read::unknowns::Unknowns;
use crate::read::{Section, Source, tables};
use crate::task::Task;
use varda_core::{Error, Matrix, Result};
use varda_formula::Scope;
use varda_io::TableReader;
use varda_linalg::DenseOperator;

/// `[model]` has the keys of either format.
impl Formats for Section<'_> {
    fn table_reader(&self) -> Result<TableReader> {
        tables::reader(self)
    }

    fn variable(&self) -> Result<Option<&str>> {
        self.text("variable")
    }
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
    let read = ByUnknown::read(&source, &model, Some(&unknowns.names()));
    let ByUnknown { matrix, layout, is_table, .. } = model.at("jacobian", read)?;
    model.ignore("dates", "a Jacobian has no times");
    if !is_table {
        for key in Section::keys_of(tables::reader) {
            model.ignore(&key, "the Jacobian is not a table");
        }
    }
    let rows = data.tables.rows();
    let columns = unknowns.len();
    if matrix.rows() != rows || matrix.cols() != columns {
        let cause = format!(
            "{source} is {} × {}, and the tables have {rows} observations × {columns} unknowns",
            matrix.rows(),
            matrix.cols()
        );
        let remedy = "It needs a row for each row of the observations, then of any `validation` \
                      and `predict` tables, and a column for each unknown.";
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
