//! The analysis of one batch of places: its rows are gathered, updated, and written back.

use super::BATCH;
use super::reach::Reach;
use crate::observed::Observed;
use varda_core::{MatrixMut, MatrixRef, Real};
use varda_linalg::internal::LocalBatch;

/// What the kernel reads: for each observation, its row of Y and then its d.
pub(super) fn observation_table<T: Real>(observed: Observed<T>) -> Vec<T> {
    let Observed { anomalies, innovation } = observed;
    let mut table = Vec::with_capacity(innovation.len() * (anomalies.cols() + 1));
    for (row, &innovation) in innovation.iter().enumerate() {
        table.extend(anomalies.columns().map(|member| member[row]));
        table.push(innovation);
    }
    table
}

/// Some rows of the ensemble, and their analysis.
pub(super) struct Analysed<T> {
    rows: Vec<usize>,
    /// The members' values, row after row.
    values: Vec<T>,
}

impl<T: Real> Analysed<T> {
    /// Analyses the `places`, each a list of rows, that have an observation in reach.
    pub fn new(
        places: &[&[usize]],
        prior: MatrixRef<T>,
        table: &[T],
        reach: &Reach,
        inflation: f64,
    ) -> Self {
        let members = prior.cols();
        let mut batch = Self { rows: Vec::new(), values: Vec::with_capacity(BATCH * members) };
        let mut gathered = Vec::new();
        for (place, rows) in places.iter().enumerate() {
            let seen = reach.of(place);
            if seen.is_empty() {
                continue;
            }
            let length = batch.gather(rows, prior);
            if length > 0 {
                gathered.push((seen, length));
            }
        }

        // The kernel updates each place's stretch of the values in place.
        let mut rest = &mut batch.values[..];
        let points = gathered
            .into_iter()
            .filter_map(|(seen, length)| Some((seen, rest.split_off_mut(..length)?)));
        LocalBatch { members, table, points }.analyze();

        if inflation != 1.0 {
            for row in batch.values.chunks_mut(members) {
                inflate(row, T::of(inflation));
            }
        }
        batch
    }

    /// Appends those of `rows` that are finite in every member. Returns how many values that adds.
    fn gather(&mut self, rows: &[usize], prior: MatrixRef<T>) -> usize {
        let before = self.values.len();
        for &row in rows {
            let start = self.values.len();
            self.values.extend(prior.columns().map(|member| member[row]));
            if self.values[start..].iter().all(|value| value.is_finite()) {
                self.rows.push(row);
            } else {
                self.values.truncate(start);
            }
        }
        self.values.len() - before
    }

    pub fn write_to(self, mut ensemble: MatrixMut<T>) {
        let members = ensemble.cols();
        for (member, column) in ensemble.columns_mut().enumerate() {
            for (&row, values) in self.rows.iter().zip(self.values.chunks(members)) {
                column[row] = values[member];
            }
        }
    }
}

/// x ← x̄ + (x − x̄)·factor, for the members of one variable.
fn inflate<T: Real>(row: &mut [T], factor: T) {
    // Summing departures from the first member keeps a row without spread exact.
    let first = row[0];
    let departures: T = row.iter().map(|&value| value - first).sum();
    let mean = first + departures / T::of(row.len() as f64);
    for value in row {
        *value = mean + (*value - mean) * factor;
    }
}
