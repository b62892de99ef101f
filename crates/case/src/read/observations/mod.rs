//! The `[observations]` of a case, as cells: one value of one column in one row.

mod columns;
mod read;

pub use read::{Equals, Needs};

use super::correlation::Correlated;
use super::tables::Tables;
use indexmap::IndexMap;
use varda_core::{Error, Gaussian, Position, Result};
use varda_formula::{Compiled, Formula, Rows, Scope};
use varda_linalg::Geometry;

/// An observed quantity.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Column {
    pub name: String,
    /// What the model says of it; the logarithm of that if `log`.
    pub equals: Option<Formula>,
    pub log: bool,
    /// Whether its sd comes from the residuals.
    pub estimated: bool,
    /// Whether `equals` uses the table's other columns.
    pub uses_table: bool,
}

impl Column {
    /// Undoes any logarithm.
    pub fn natural(&self, value: f64) -> f64 {
        if self.log { value.exp() } else { value }
    }
}

/// The value and the sd are of the logarithm, for a column with `log_sd`.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Cell {
    pub row: usize,
    pub column: usize,
    pub value: f64,
    pub sd: f64,
}

/// The time of each row.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Clock {
    /// The name of the column.
    pub name: String,
    pub times: Vec<f64>,
    /// With dates, the day that the times count from, in days since 1970.
    pub origin: Option<f64>,
}

impl Clock {
    /// Has dates count from this day, in days since 1970.
    pub fn count_days_from(&mut self, day: f64) {
        let Some(origin) = &mut self.origin else { return };
        let shift = day - *origin;
        for time in &mut self.times {
            *time -= shift;
        }
        *origin += shift;
    }
}

/// How many cells were left out, by reason.
pub type LeftOut = IndexMap<&'static str, usize>;

pub struct Observations {
    pub tables: Tables,
    /// Where the case names the observed columns.
    pub place: String,
    pub columns: Vec<Column>,
    /// The cells that are fitted, in the order of time and then of rows.
    pub used: Vec<Cell>,
    /// The cells that are not fitted, in that order too: those that are scored, and those of
    /// `predict`, whose value and sd are NaN.
    pub withheld: Vec<Cell>,
    pub left_out: LeftOut,
    pub clock: Option<Clock>,
    /// The other columns that `equals` uses, with their values.
    pub others: IndexMap<String, Vec<f64>>,
    /// The geometry of the positions, if there are any.
    pub geometry: Option<Geometry>,
    /// Each row's position, or nothing.
    pub positions: Vec<Position>,
    /// The number of rows in the files that are fitted.
    pub fitted_rows: usize,
    /// The number of rows before those of `predict`.
    pub observed_rows: usize,
    /// The number of files before those of `predict`.
    observed_files: usize,
    correlated: Option<Correlated>,
}

impl Observations {
    pub fn time(&self, row: usize) -> Option<f64> {
        self.clock.as_ref().map(|clock| clock.times[row])
    }

    /// The rows of `predict`.
    pub fn predicted_rows(&self) -> std::ops::Range<usize> {
        self.observed_rows..self.tables.rows()
    }

    /// With dates, the day that the times count from.
    pub fn origin(&self) -> Option<f64> {
        self.clock.as_ref()?.origin
    }

    /// Every column's `equals`, over `variables` and a table: the `leading` columns, then the
    /// others.
    pub fn compile(&self, variables: &[&str], leading: &[&str], scope: &Scope) -> Result<Compiled> {
        let formulas: Vec<Formula> =
            self.columns.iter().filter_map(|column| column.equals.clone()).collect();
        let others: Vec<&str> = self.others.keys().map(String::as_str).collect();
        Compiled::new(&formulas, variables, &[leading, &others].concat(), scope)
    }

    /// `compiled` at some cells. `leading` gives the leading columns for a cell's index.
    pub fn at_cells<I: IntoIterator<Item = f64>>(
        &self,
        compiled: &Compiled,
        cells: &[Cell],
        leading: impl Fn(usize) -> I,
    ) -> Result<Rows> {
        let mut table = Vec::new();
        for (index, cell) in cells.iter().enumerate() {
            table.extend(leading(index));
            table.extend(self.others.values().map(|other| other[cell.row]));
        }
        compiled.at(table, cells.iter().map(|cell| cell.column).enumerate().collect())
    }

    /// The values y of some cells, with their covariance R.
    pub fn gaussian(&self, cells: &[Cell]) -> Result<Gaussian<f64>> {
        let (values, sds) = cells.iter().map(|cell| (cell.value, cell.sd)).unzip();
        let Some(correlated) = self.correlated else { return Gaussian::diagonal(values, sds) };
        let position = |cell: &Cell| {
            let place = self.positions.get(cell.row).copied().unwrap_or_default();
            place.with_z(self.time(cell.row).unwrap_or(0.0))
        };
        correlated.gaussian(values, sds, &cells.iter().map(position).collect::<Vec<_>>())
    }

    pub fn are_correlated(&self) -> bool {
        self.correlated.is_some()
    }

    /// Whether their correlation needs their positions.
    pub fn are_correlated_in_space(&self) -> bool {
        self.correlated.and_then(Correlated::length_km).is_some()
    }

    pub fn have_stated_errors(&self) -> bool {
        self.columns.iter().all(|column| !column.estimated)
    }

    /// Refuses an sd that is to be estimated, which `method` cannot do.
    pub fn require_stated_errors(&self, method: &str) -> Result<()> {
        match self.columns.iter().find(|column| column.estimated) {
            Some(column) => Err(Error::input(
                format!("{method} cannot estimate the sd of \"{}\"", column.name),
                "Give a number. 4dvar, envar and mlef can estimate it.",
            )),
            None => Ok(()),
        }
    }
}

/// Refuses a fit to no cells at all.
pub fn require_some(used: &[Cell], left_out: &LeftOut) -> Result<()> {
    if !used.is_empty() {
        return Ok(());
    }
    let mut remedy = String::from("Name the observed columns under `columns`.");
    for (reason, count) in left_out {
        remedy += &format!(" {count} left out: {reason}.");
    }
    Err(Error::input("there are no observations to fit", remedy))
}
