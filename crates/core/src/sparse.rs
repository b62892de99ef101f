use crate::internal::{WORTH_A_THREAD, spread};
use crate::{Error, LinearOperator, MatrixMut, MatrixRef, Real, Result, Shape};

/// A matrix stored as the entries of each row. It is an [`Operator`](crate::Operator) and its own derivative.
#[derive(Clone, Debug, PartialEq)]
pub struct SparseMatrix<T> {
    cols: usize,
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
        let (mut starts, mut entries) = (Vec::with_capacity(rows.size_hint().0 + 1), Vec::new());
        entries.reserve(2 * rows.size_hint().0);
        starts.push(0);
        for row in rows {
            entries.extend(row);
            starts.push(entries.len());
        }
        match entries.iter().find(|entry| entry.0 >= cols) {
            None => Ok(Self { cols, starts, entries }),
            Some((col, _)) => Err(Error::input(
                format!("an entry lies in column {col} of {cols}"),
                "Columns count from zero.",
            )),
        }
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
            *dy = row.iter().fold(T::zero(), |sum, &(col, value)| sum + value * dx[col]);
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
            row.iter().for_each(|&(col, value)| ax[col] += value * ay);
        }
        Ok(())
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, mut dys: MatrixMut<T>) -> Result<()> {
        self.dimensions().check_many(dxs, dys.view())?;
        let pairs = dxs.columns().zip(dys.columns_mut()).collect();
        spread(pairs, self.stored() * dxs.cols() > WORTH_A_THREAD, |(dx, dy)| self.tangent(dx, dy))
            .into_iter()
            .collect()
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
