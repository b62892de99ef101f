use crate::backend::SparseFactor;
use crate::factor::breakdown;
use varda_core::internal::vector;
use varda_core::{Real, Result, SparseMatrix};

/// JᵀJ for a sparse J, factorised. It is held in `f64` for either precision, since it squares J's condition number.
pub struct NormalEquations(SparseFactor);

impl NormalEquations {
    /// J must have full column rank.
    pub fn new<T: Real>(jacobian: &SparseMatrix<T>) -> Result<Self> {
        let mut columns = vec![Vec::<(usize, f64)>::new(); jacobian.cols()];
        for row in jacobian.each_row() {
            for &(col, a) in row {
                let below = row.iter().filter(|other| other.0 >= col);
                columns[col].extend(below.map(|&(other, b)| (other, a.as_f64() * b.as_f64())));
            }
        }
        let (mut starts, mut rows, mut entries) = (vec![0], Vec::new(), Vec::new());
        for mut column in columns {
            column.sort_by_key(|entry| entry.0);
            for same in column.chunk_by(|a, b| a.0 == b.0) {
                rows.push(same[0].0);
                entries.push(same.iter().map(|entry| entry.1).sum());
            }
            starts.push(rows.len());
        }
        let finite = vector::all_finite(&entries);
        finite
            .then(|| SparseFactor::new(&starts, &rows, &entries))
            .flatten()
            .map(Self)
            .ok_or_else(breakdown)
    }

    /// right ← (JᵀJ)⁻¹·right, for one column or several.
    pub fn solve<T: Real>(&self, right: &mut [T]) {
        let mut wide = vector::cast(right);
        self.0.solve(&mut wide);
        right.iter_mut().zip(wide).for_each(|(value, wide)| *value = T::of(wide));
    }
}
