use crate::internal::{WORTH_A_THREAD, spread};
use crate::{Error, LinearOperator, MatrixMut, MatrixRef, Real, Result, Shape};

/// A matrix stored as the entries of each row. It is an [`Operator`](crate::Operator) and its own
/// derivative.
#[derive(Clone, Debug, PartialEq)]
pub struct SparseMatrix<T> {
    cols: usize,
    /// Where each row begins in `entries`, and at the end their number.
    starts: Vec<usize>,
    entries: Vec<(usize, T)>,
}

impl<T: Real> SparseMatrix<T> {
    /// Builds it from each row's (column, value) pairs. Pairs of one column add up.
    pub fn from_rows<R: IntoIterator<Item = (usize, T)>>(
        cols: usize,
        rows: impl IntoIterator<Item = R>,
    ) -> Result<Self> {
        let rows = rows.into_iter();
        let (expected_rows, _) = rows.size_hint();
        let mut starts = Vec::with_capacity(expected_rows + 1);
        let mut entries = Vec::with_capacity(2 * expected_rows);
        starts.push(0);
        for row in rows {
            entries.extend(row);
            starts.push(entries.len());
        }

        if let Some((col, _)) = entries.iter().find(|&&(col, _)| col >= cols) {
            let cause = format!("an entry lies in column {col} of {cols}");
            return Err(Error::input(cause, "Columns count from zero."));
        }
        Ok(Self { cols, starts, entries })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of columns.
    pub fn cols(&self) -> usize {
        self.cols
    }

    /// The number of stored entries.
    pub fn stored(&self) -> usize {
        self.entries.len()
    }

    /// One row's (column, value) pairs.
    pub fn row(&self, row: usize) -> &[(usize, T)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    /// Each row's pairs, in order.
    pub fn each_row(&self) -> impl ExactSizeIterator<Item = &[(usize, T)]> {
        self.starts.windows(2).map(|ends| &self.entries[ends[0]..ends[1]])
    }
}

impl<T: Real> LinearOperator<T> for SparseMatrix<T> {
    fn dimensions(&self) -> Shape {
        Shape::new(self.cols, self.rows())
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.dimensions().check(dx, dy)?;
        for (dy, row) in dy.iter_mut().zip(self.each_row()) {
            let mut sum = T::zero();
            for &(col, value) in row {
                sum += value * dx[col];
            }
            *dy = sum;
        }
        Ok(())
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        ax.fill(T::zero());
        self.add_adjoint(ay, ax)
    }

    fn add_adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.dimensions().check(ax, ay)?;
        for (&ay, row) in ay.iter().zip(self.each_row()) {
            for &(col, value) in row {
                ax[col] += value * ay;
            }
        }
        Ok(())
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, mut dys: MatrixMut<T>) -> Result<()> {
        self.dimensions().check_many(dxs, dys.view())?;
        let pairs = dxs.columns().zip(dys.columns_mut()).collect();
        let threads = self.stored() * dxs.cols() > WORTH_A_THREAD;
        spread(pairs, threads, |(dx, dy)| self.tangent(dx, dy)).into_iter().collect()
    }

    fn to_sparse(&self) -> Result<SparseMatrix<T>> {
        Ok(self.clone())
    }
}

crate::linear_operator!(SparseMatrix {
    fn work(&self) -> usize {
        self.stored()
    }
});
