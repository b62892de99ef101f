//! The small dense solves of the stiff method.

/// P·A = L·U, with row exchanges. A singular matrix gives NaN, and the step is then shortened.
pub(crate) struct Lu {
    /// L below the diagonal and U on and above it, column by column.
    entries: Vec<f64>,
    /// The row that each row was exchanged with, in turn.
    pivots: Vec<usize>,
}

impl Lu {
    /// `entries` holds the matrix column by column.
    pub fn new(mut entries: Vec<f64>, size: usize) -> Self {
        let mut pivots = Vec::with_capacity(size);
        for k in 0..size {
            // The largest entry on or below the diagonal becomes the pivot.
            let magnitude = |row: usize| entries[k * size + row].abs();
            let pivot =
                (k..size).max_by(|&a, &b| magnitude(a).total_cmp(&magnitude(b))).unwrap_or(k);
            pivots.push(pivot);
            for column in entries.chunks_mut(size) {
                column.swap(k, pivot);
            }

            let (done, later_columns) = entries.split_at_mut((k + 1) * size);
            let (upper, multipliers) = done[k * size..].split_at_mut(k + 1);
            for multiplier in multipliers.iter_mut() {
                *multiplier /= upper[k];
            }
            for column in later_columns.chunks_mut(size) {
                let in_pivot_row = column[k];
                for (entry, multiplier) in column[k + 1..].iter_mut().zip(&*multipliers) {
                    *entry -= multiplier * in_pivot_row;
                }
            }
        }
        Self { entries, pivots }
    }

    /// x ← A⁻¹·x.
    pub fn solve(&self, x: &mut [f64]) {
        let size = x.len();
        for (k, &pivot) in self.pivots.iter().enumerate() {
            x.swap(k, pivot);
        }
        for (k, column) in self.entries.chunks(size).enumerate() {
            for row in k + 1..size {
                x[row] -= column[row] * x[k];
            }
        }
        for (k, column) in self.entries.chunks(size).enumerate().rev() {
            x[k] /= column[k];
            for row in 0..k {
                x[row] -= column[row] * x[k];
            }
        }
    }
}
