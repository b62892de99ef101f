use crate::internal::{require, vector};
use crate::{Real, Result};
use std::ops::{Index, IndexMut, Range};

/// Dense storage, column by column. An ensemble has a member in each column.
///
/// Indexing out of range panics, as it does for a slice.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matrix<T> {
    values: Vec<T>,
    rows: usize,
    cols: usize,
}

/// A borrowed [`Matrix`], or any column-major slice seen as one.
#[derive(Clone, Copy, Debug)]
pub struct MatrixRef<'a, T> {
    values: &'a [T],
    rows: usize,
    cols: usize,
}

/// A mutably borrowed [`Matrix`], or any column-major slice seen as one.
#[derive(Debug)]
pub struct MatrixMut<'a, T> {
    values: &'a mut [T],
    rows: usize,
    cols: usize,
}

fn check_size(len: usize, rows: usize, cols: usize) -> Result<()> {
    require::length("the storage of the matrix", len, rows.saturating_mul(cols))
}

/// What all three types have.
macro_rules! reading {
    ($type:ty, $($life:lifetime)?) => {
        impl<$($life,)? T: Real> $type {
            /// The number of rows.
            pub fn rows(&self) -> usize {
                self.rows
            }

            /// The number of columns.
            pub fn cols(&self) -> usize {
                self.cols
            }
        }

        impl<$($life,)? T> Index<(usize, usize)> for $type {
            type Output = T;
            #[inline]
            fn index(&self, (row, col): (usize, usize)) -> &T {
                &self.values[col * self.rows..][..self.rows][row]
            }
        }
    };
}

/// What the two types that can be written have.
macro_rules! writing {
    ($type:ty, $($life:lifetime)?) => {
        impl<$($life,)? T: Real> $type {
            /// A view to read.
            pub fn view(&self) -> MatrixRef<'_, T> {
                MatrixRef { values: &self.values, rows: self.rows, cols: self.cols }
            }

            /// A view to write.
            pub fn view_mut(&mut self) -> MatrixMut<'_, T> {
                MatrixMut { values: &mut self.values, rows: self.rows, cols: self.cols }
            }

            /// All values, column by column.
            pub fn as_slice(&self) -> &[T] {
                &self.values
            }

            /// All values, to write.
            pub fn as_mut_slice(&mut self) -> &mut [T] {
                &mut self.values
            }

            /// One column.
            pub fn column(&self, col: usize) -> &[T] {
                self.view().column(col)
            }

            /// One column, to write.
            pub fn column_mut(&mut self, col: usize) -> &mut [T] {
                &mut self.values[col * self.rows..][..self.rows]
            }

            /// The columns in order.
            pub fn columns(&self) -> impl ExactSizeIterator<Item = &[T]> {
                self.view().columns()
            }

            /// The columns in order, to write.
            pub fn columns_mut(&mut self) -> impl ExactSizeIterator<Item = &mut [T]> {
                self.blocks_mut(1).map(|block| block.values)
            }

            /// Groups of `width` columns, to write. The last may be narrower.
            pub fn blocks_mut(
                &mut self,
                width: usize,
            ) -> impl ExactSizeIterator<Item = MatrixMut<'_, T>> {
                let rows = self.rows;
                let total = self.cols;
                let width = width.max(1);
                let mut rest = &mut self.values[..];
                (0..total).step_by(width).map(move |first| {
                    let cols = width.min(total - first);
                    let (values, tail) = std::mem::take(&mut rest).split_at_mut(rows * cols);
                    rest = tail;
                    MatrixMut { values, rows, cols }
                })
            }
        }

        impl<$($life,)? T> IndexMut<(usize, usize)> for $type {
            #[inline]
            fn index_mut(&mut self, (row, col): (usize, usize)) -> &mut T {
                &mut self.values[col * self.rows..][..self.rows][row]
            }
        }
    };
}

reading!(Matrix<T>,);
reading!(MatrixRef<'a, T>, 'a);
reading!(MatrixMut<'a, T>, 'a);
writing!(Matrix<T>,);
writing!(MatrixMut<'a, T>, 'a);

impl<T: Real> Matrix<T> {
    /// A matrix of zeros.
    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self { values: vec![T::zero(); rows * cols], rows, cols }
    }

    /// The identity matrix.
    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, col| if row == col { T::one() } else { T::zero() })
    }

    /// The matrix of `entry(row, column)`.
    pub fn from_fn(rows: usize, cols: usize, mut entry: impl FnMut(usize, usize) -> T) -> Self {
        let mut values = Vec::with_capacity(rows * cols);
        for col in 0..cols {
            values.extend((0..rows).map(|row| entry(row, col)));
        }
        Self { values, rows, cols }
    }

    /// Takes over column-major `values`.
    pub fn from_vec(values: Vec<T>, rows: usize, cols: usize) -> Result<Self> {
        check_size(values.len(), rows, cols)?;
        Ok(Self { values, rows, cols })
    }

    /// Copies columns of equal length.
    pub fn from_columns<C: AsRef<[T]>>(columns: &[C]) -> Result<Self> {
        let rows = columns.first().map_or(0, |column| column.as_ref().len());
        let mut values = Vec::with_capacity(rows * columns.len());
        for column in columns {
            require::length("a column", column.as_ref().len(), rows)?;
            values.extend_from_slice(column.as_ref());
        }
        Ok(Self { values, rows, cols: columns.len() })
    }

    /// Gives up the column-major values.
    pub fn into_vec(self) -> Vec<T> {
        self.values
    }

    /// Drops the columns whose index `keep` refuses, in place.
    pub fn retain_columns(&mut self, mut keep: impl FnMut(usize) -> bool) {
        let mut kept = 0;
        for col in (0..self.cols).filter(|&col| keep(col)) {
            if kept != col {
                self.values.copy_within(col * self.rows..(col + 1) * self.rows, kept * self.rows);
            }
            kept += 1;
        }
        self.cols = kept;
        self.values.truncate(kept * self.rows);
    }
}

impl<'a, T: Real> MatrixRef<'a, T> {
    /// Sees column-major `values` as a matrix, without a copy.
    pub fn new(values: &'a [T], rows: usize, cols: usize) -> Result<Self> {
        check_size(values.len(), rows, cols)?;
        Ok(Self { values, rows, cols })
    }

    /// Sees a vector as one column.
    pub fn from_column(values: &'a [T]) -> Self {
        Self { values, rows: values.len(), cols: 1 }
    }

    /// All values, column by column.
    pub fn as_slice(self) -> &'a [T] {
        self.values
    }

    /// One column.
    pub fn column(self, col: usize) -> &'a [T] {
        &self.values[col * self.rows..][..self.rows]
    }

    /// The columns in order.
    pub fn columns(self) -> impl ExactSizeIterator<Item = &'a [T]> {
        (0..self.cols).map(move |col| self.column(col))
    }

    /// Some neighbouring columns.
    pub fn column_range(self, range: Range<usize>) -> Self {
        Self {
            values: &self.values[range.start * self.rows..range.end * self.rows],
            rows: self.rows,
            cols: range.len(),
        }
    }

    /// Groups of `width` columns. The last may be narrower.
    pub fn blocks(self, width: usize) -> impl ExactSizeIterator<Item = Self> {
        let width = width.max(1);
        (0..self.cols)
            .step_by(width)
            .map(move |first| self.column_range(first..self.cols.min(first + width)))
    }

    /// A copy of one row.
    pub fn row(self, row: usize) -> Vec<T> {
        self.columns().map(|column| column[row]).collect()
    }

    /// A copy.
    pub fn to_matrix(self) -> Matrix<T> {
        Matrix { values: self.values.to_vec(), rows: self.rows, cols: self.cols }
    }

    /// A transposed copy.
    pub fn transposed(self) -> Matrix<T> {
        Matrix::from_fn(self.cols, self.rows, |row, col| self[(col, row)])
    }

    /// Adds to each row's sum a term for each of its values' gaps from `origin`.
    fn add_up(self, sums: &mut [T], origin: &[T], term: impl Fn(T) -> T) {
        vector::widest::<T, _>(
            #[inline(always)]
            || {
                for column in self.values.chunks_exact(self.rows.max(1)) {
                    for ((sum, &value), &origin) in sums.iter_mut().zip(column).zip(origin) {
                        *sum += term(value - origin);
                    }
                }
            },
        );
    }

    /// The mean of the columns: an ensemble's mean.
    pub fn mean(self) -> Vec<T> {
        // Summing departures from the first member keeps a row without spread exact.
        let Some(first) = self.columns().next() else { return vec![T::zero(); self.rows] };
        let mut sum = vec![T::zero(); self.rows];
        self.add_up(&mut sum, first, |gap| gap);
        let count = T::of(self.cols as f64);
        vector::update(&mut sum, first, |sum, first| first + sum / count);
        sum
    }

    /// The sample standard deviation of each row: an ensemble's spread. It is zero for one member.
    pub fn spread(self) -> Vec<T> {
        let mean = self.mean();
        let mut sum = vec![T::zero(); self.rows];
        self.add_up(&mut sum, &mean, |gap| gap * gap);
        let freedom = T::of(self.cols.max(2) as f64 - 1.0);
        sum.iter().map(|&sum| (sum / freedom).sqrt()).collect()
    }
}

impl<'a, T: Real> MatrixMut<'a, T> {
    /// Sees column-major `values` as a matrix, without a copy.
    pub fn new(values: &'a mut [T], rows: usize, cols: usize) -> Result<Self> {
        check_size(values.len(), rows, cols)?;
        Ok(Self { values, rows, cols })
    }

    /// Sees a vector as one column.
    pub fn from_column(values: &'a mut [T]) -> Self {
        Self { rows: values.len(), cols: 1, values }
    }
}
