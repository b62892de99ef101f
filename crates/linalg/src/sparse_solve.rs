//! Sparse least squares, by the normal equations.

use crate::backend::SparseFactor;
use crate::factor::breakdown;
use varda_core::internal::vector;
use varda_core::{Real, Result, SparseMatrix};

/// JᵀJ for a sparse J, factorised. It is held in `f64` for either precision, since it squares J's
/// condition number.
pub struct NormalEquations {
    factor: SparseFactor,
}

/// What one row of J adds to an entry in some column of JᵀJ.
#[derive(Clone)]
struct Term {
    row: usize,
    value: f64,
}

/// The terms of each column of JᵀJ, on and below the diagonal.
fn lower_terms<T: Real>(jacobian: &SparseMatrix<T>) -> Vec<Vec<Term>> {
    let mut columns = vec![Vec::new(); jacobian.cols()];
    for entries in jacobian.each_row() {
        for &(col, a) in entries {
            for &(row, b) in entries {
                if row >= col {
                    columns[col].push(Term { row, value: a.as_f64() * b.as_f64() });
                }
            }
        }
    }
    columns
}

impl NormalEquations {
    /// J must have full column rank.
    pub fn new<T: Real>(jacobian: &SparseMatrix<T>) -> Result<Self> {
        // Compressed columns, with the terms of each entry added up.
        let mut starts = vec![0];
        let mut rows = Vec::new();
        let mut entries = Vec::new();
        for mut terms in lower_terms(jacobian) {
            terms.sort_by_key(|term| term.row);
            for same in terms.chunk_by(|a, b| a.row == b.row) {
                rows.push(same[0].row);
                entries.push(same.iter().map(|term| term.value).sum());
            }
            starts.push(rows.len());
        }

        if !vector::all_finite(&entries) {
            return Err(breakdown());
        }
        let factor = SparseFactor::new(&starts, &rows, &entries).ok_or_else(breakdown)?;
        Ok(Self { factor })
    }

    /// right ← (JᵀJ)⁻¹·right, for one column or several.
    pub fn solve<T: Real>(&self, right: &mut [T]) {
        let mut wide = vector::cast(right);
        self.factor.solve(&mut wide);
        for (value, wide) in right.iter_mut().zip(wide) {
            *value = T::of(wide);
        }
    }
}
