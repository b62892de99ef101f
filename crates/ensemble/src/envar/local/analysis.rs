//! The local step and the local posterior, for any method that has directions and their responses.

use super::condensed::{Condensed, Terms, balance};
use super::places::{Places, Taper};
use std::ops::Range;
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::Neighbours;

/// So many places go to a thread at once.
const BATCH: usize = 64;
/// So many members show how much of the ensemble's freedom the data take up at a place.
const WITNESSES: usize = 4;
/// The least share of that freedom that is taken to be left.
const LEAST_FREEDOM: f64 = 0.2;

/// At each place, the system (σ²I + Σ ρ·a·aᵀ)·w = −Σ ρ·a·r, summed over the rows of all `terms`.
///
/// That is Nakano's Eq. 62 with a taper ρ, and the LETKF's system. A place's result does not depend
/// on the batches or the threads.
pub(crate) struct LocalAnalysis<'a, T> {
    pub taper: Taper,
    /// Where the rows of `directions` lie.
    pub places: &'a Places,
    /// X: a column for each column of the responses.
    pub directions: MatrixRef<'a, T>,
    pub terms: &'a [Terms<'a, T>],
}

impl<T: Real> LocalAnalysis<'_, T> {
    /// A column of steps xᵀw for each penalty. σ² is `share` times the trace of the place's matrix.
    pub fn steps(&self, shares: &[f64]) -> Result<Matrix<T>> {
        let width = self.directions.cols() + 1;
        let least = (100.0 * T::epsilon().as_f64()).max(1e-10);

        self.by_batch(shares.len(), |mut sums, mut rows| {
            for (sums, rows) in sums.columns_mut().zip(&mut rows) {
                balance(sums, rows, width - 1);
            }
            let condensed = Condensed::new(&sums, width - 1)?;

            let count: usize = rows.iter().map(|rows| rows.len() / width).sum();
            let mut steps = Matrix::zeros(shares.len(), count);
            for (rung, &share) in shares.iter().enumerate() {
                let mut analysed = rows.clone();
                condensed.analyze(|_| share.max(least), &mut analysed);

                // Only the step moves the further member.
                let mut next = 0;
                for ((before, after), scales) in rows.iter().zip(&analysed).zip(&condensed.scales) {
                    for (before, after) in before.chunks(width).zip(after.chunks(width)) {
                        steps[(rung, next)] = (after[width - 1] - before[width - 1]) * scales.step;
                        next += 1;
                    }
                }
            }
            Ok(steps.into_vec())
        })
    }

    /// The directions, which must be draws from the prior, shrunk to draws from the posterior. The
    /// terms are the data's alone, with no residuals.
    ///
    /// The ensemble transform (I + H/N)^(−1/2) shrinks too far, since N members fit some of the
    /// data by chance. The share c = tr (I + H/N)⁻¹/N of their freedom is left, and
    /// (c·I + H/N)^(−1/2) makes up for the rest.
    pub fn posterior_draws(&self) -> Result<Matrix<T>> {
        let count = self.directions.cols();
        let witnesses = WITNESSES.min(count);
        let mut units = Vec::new();
        for member in 0..witnesses {
            let unit = (0..count).map(|k| if k == member { T::one() } else { T::zero() });
            Condensed::push_row(&mut units, unit);
        }

        self.by_batch(count, |sums, mut rows| {
            let condensed = Condensed::new(&sums, count)?;
            let share = |place: usize| count as f64 / condensed.scales[place].curvature.as_f64();
            let mut shrunk = vec![units.clone(); rows.len()];
            condensed.analyze(share, &mut shrunk);
            let freedom_of = |shrunk: &Vec<T>| {
                let squares = shrunk.chunks(count + 1).map(|row| vector::dot(&row[..count], row));
                (squares.sum::<T>().as_f64() / witnesses as f64).clamp(LEAST_FREEDOM, 1.0)
            };
            let freedom: Vec<f64> = shrunk.iter().map(freedom_of).collect();
            condensed.analyze(|place| freedom[place] * share(place), &mut rows);

            let mut draws = Vec::new();
            for (rows, freedom) in rows.iter().zip(&freedom) {
                for row in rows.chunks(count + 1) {
                    draws.extend(row[..count].iter().map(|&value| value / T::of(freedom.sqrt())));
                }
            }
            Ok(draws)
        })
    }

    /// Gives `job` each batch's sums and its rows of the directions, on threads. It returns
    /// `width` values for each row, row after row.
    fn by_batch(
        &self,
        width: usize,
        job: impl Fn(Matrix<T>, Vec<Vec<T>>) -> Result<Vec<T>> + Send + Sync,
    ) -> Result<Matrix<T>> {
        let count = self.directions.cols();
        let places = self.places.positions.len();
        let indexes = self
            .terms
            .iter()
            .map(|terms| Neighbours::new(self.taper.geometry, &terms.sites.positions, 0.0));
        let indexes = indexes.collect::<Result<Vec<_>>>()?;

        let batches: Vec<Range<usize>> =
            (0..places).step_by(BATCH).map(|first| first..places.min(first + BATCH)).collect();
        let threads = places * count.pow(3) > WORTH_A_THREAD;
        let results = spread(batches.clone(), threads, |batch| -> Result<Vec<T>> {
            let centres = &self.places.positions[batch.clone()];
            let mut sums = Matrix::zeros((count + 1) * (count + 1), centres.len());
            for (terms, index) in self.terms.iter().zip(&indexes) {
                terms.add_sums(self.taper, index, centres, &mut sums);
            }
            let rows = batch.map(|place| self.directions_at(place)).collect();
            job(sums, rows)
        });

        let mut all = Matrix::zeros(self.directions.rows(), width);
        for (batch, values) in batches.into_iter().zip(results) {
            let rows = batch.flat_map(|place| self.places.rows_at(place));
            for (&row, values) in rows.zip(values?.chunks(width)) {
                for (col, &value) in values.iter().enumerate() {
                    all[(row, col)] = value;
                }
            }
        }
        Ok(all)
    }

    fn directions_at(&self, place: usize) -> Vec<T> {
        let mut rows = Vec::new();
        for &row in self.places.rows_at(place) {
            Condensed::push_row(&mut rows, self.directions.columns().map(|column| column[row]));
        }
        rows
    }
}
