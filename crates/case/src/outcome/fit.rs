//! The observations, beside the model's values for them.

use crate::read::observations::{Cell, Clock, Column, LeftOut, Observations};
use varda_core::internal::{round_to, stats};

/// One observation and the model's value for it, in the column's own unit: a row of fit.csv.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FitRow<'a> {
    /// The row among the fitted tables, or among the withheld ones, from 1.
    pub row: usize,
    /// Its time. Dates count as days since the start.
    pub time: Option<f64>,
    /// The observed column.
    pub column: &'a str,
    /// Whether it was only scored.
    pub withheld: bool,
    /// The observed value.
    pub observed: f64,
    /// The observation's sd.
    pub sd: f64,
    /// The model's value, or NaN if it cannot be had.
    pub fitted: f64,
    /// Its sd, or NaN if that cannot be had.
    pub fitted_sd: f64,
    /// Observed less fitted, in sds of the observation.
    pub residual: f64,
}

/// The model's value for a row of `observations.predict`, in the column's own unit: a row of
/// predictions.csv.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Predicted {
    /// The row among those tables, from 1.
    pub row: usize,
    /// Its time. Dates count as days since the start.
    pub time: Option<f64>,
    /// The observed column.
    pub column: String,
    /// The model's value, or NaN if it cannot be had.
    pub fitted: f64,
    /// Its sd, or NaN if that cannot be had.
    pub fitted_sd: f64,
}

/// A cell, with the model's value for it at the start and at the estimate.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Fitted {
    pub cell: Cell,
    pub before: f64,
    pub value: f64,
    pub sd: f64,
}

impl Fitted {
    /// Cells with the model's values for them.
    pub(crate) fn list(cells: &[Cell], before: &[f64], values: &[f64], sds: &[f64]) -> Vec<Self> {
        let fitted =
            |k: usize| Self { cell: cells[k], before: before[k], value: values[k], sd: sds[k] };
        (0..cells.len()).map(fitted).collect()
    }

    /// In sds of the observation.
    pub fn residual(&self) -> f64 {
        (self.cell.value - self.value) / self.cell.sd
    }
}

/// The scores at the withheld observations.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Validation {
    pub count: usize,
    pub prior_rmse: f64,
    pub rmse: f64,
    pub spread: f64,
}

#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Fit {
    pub columns: Vec<Column>,
    pub clock: Option<Clock>,
    /// The name and values of the one other column that the formulas use, if there is just one.
    pub regressor: Option<(String, Vec<f64>)>,
    pub used: Vec<Fitted>,
    pub withheld: Vec<Fitted>,
    pub left_out: LeftOut,
    fitted_rows: usize,
}

impl Fit {
    /// With no fitted values yet.
    pub(super) fn empty(data: &Observations) -> Self {
        let regressor = data.others.first().filter(|_| data.others.len() == 1);
        Self {
            columns: data.columns.clone(),
            clock: data.clock.clone(),
            regressor: regressor.map(|(name, values)| (name.clone(), values.clone())),
            left_out: data.left_out.clone(),
            fitted_rows: data.fitted_rows,
            ..Self::default()
        }
    }

    /// Takes the cells of `predict` out of the withheld ones. Each row and column gets an entry.
    pub(crate) fn take_predictions(&mut self, data: &Observations) -> Vec<Predicted> {
        let first = data.observed_rows;
        let mut all = Vec::new();
        for row in data.predicted_rows() {
            all.extend(self.columns.iter().map(|column| Predicted {
                row: row - first + 1,
                time: data.time(row),
                column: column.name.clone(),
                fitted: f64::NAN,
                fitted_sd: f64::NAN,
            }));
        }
        for fitted in self.withheld.iter().filter(|fitted| fitted.cell.row >= first) {
            let found = self.row(fitted);
            let entry =
                &mut all[(fitted.cell.row - first) * self.columns.len() + fitted.cell.column];
            entry.fitted = found.fitted;
            entry.fitted_sd = found.fitted_sd;
        }
        self.withheld.retain(|fitted| fitted.cell.row < first);
        all
    }

    /// With dates, the day that the times count from.
    pub fn origin(&self) -> Option<f64> {
        self.clock.as_ref()?.origin
    }

    pub fn validation(&self) -> Option<Validation> {
        let rms = |part: fn(&Fitted) -> f64| stats::rms(self.withheld.iter().map(part));
        (!self.withheld.is_empty()).then(|| Validation {
            count: self.withheld.len(),
            prior_rmse: rms(|fitted| fitted.before - fitted.cell.value),
            rmse: rms(|fitted| fitted.value - fitted.cell.value),
            spread: rms(|fitted| fitted.sd),
        })
    }

    /// The name and the sd of each column whose sd was estimated.
    pub fn estimated_sds(&self) -> impl Iterator<Item = (&str, f64)> {
        self.columns.iter().enumerate().filter_map(|(index, column)| {
            let first = self.used.iter().find(|fitted| fitted.cell.column == index)?;
            column.estimated.then_some((column.name.as_str(), first.cell.sd))
        })
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = FitRow<'_>> {
        self.used.iter().chain(&self.withheld).map(|fitted| self.row(fitted))
    }

    fn row(&self, fitted: &Fitted) -> FitRow<'_> {
        let cell = fitted.cell;
        let column = &self.columns[cell.column];
        let withheld = cell.row >= self.fitted_rows;
        let observed = column.natural(cell.value);
        let value = column.natural(fitted.value);
        // The sd of a value is that of its logarithm, times the value.
        let natural_sd = |sd: f64, value: f64| if column.log { sd * value } else { sd };
        FitRow {
            row: cell.row + 1 - if withheld { self.fitted_rows } else { 0 },
            time: self.clock.as_ref().map(|clock| clock.times[cell.row]),
            column: &column.name,
            withheld,
            // Undoing the logarithm must give the table's own digits.
            observed: if column.log { round_to(observed, 14) } else { observed },
            sd: natural_sd(cell.sd, observed),
            fitted: value,
            fitted_sd: natural_sd(fitted.sd, value),
            residual: fitted.residual(),
        }
    }
}
