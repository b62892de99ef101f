//! The only calls to faer. Each is compiled once for `f32` and once for `f64`, here, and runs on
//! one thread: callers split large jobs into fixed blocks, so that results do not depend on the
//! number of threads.

use bytemuck::{cast_slice, cast_slice_mut, cast_vec};
use varda_core::{MatrixRef, Real};

/// A strided view, which may be a transpose or some rows of a matrix.
#[derive(Clone, Copy)]
pub(crate) struct View<'a, T> {
    values: &'a [T],
    /// As it is stored, before any transpose.
    rows: usize,
    cols: usize,
    /// The distance between the starts of two columns.
    stride: usize,
    transposed: bool,
}

impl<'a, T: Real> View<'a, T> {
    pub fn of(matrix: MatrixRef<'a, T>) -> Self {
        Self::rows(matrix, 0..matrix.rows())
    }

    pub fn column(values: &'a [T]) -> Self {
        Self::of(MatrixRef::from_column(values))
    }

    pub fn rows(matrix: MatrixRef<'a, T>, rows: std::ops::Range<usize>) -> Self {
        let values = matrix.as_slice().get(rows.start..).unwrap_or_default();
        Self {
            values,
            rows: rows.len(),
            cols: matrix.cols(),
            stride: matrix.rows(),
            transposed: false,
        }
    }

    pub fn t(self) -> Self {
        Self { transposed: !self.transposed, ..self }
    }

    fn cast<U: Real>(self) -> View<'a, U> {
        View {
            values: cast_slice(self.values),
            rows: self.rows,
            cols: self.cols,
            stride: self.stride,
            transposed: self.transposed,
        }
    }
}

/// A = U·diag(values)·Vᵀ, with falling values. U and V are held column by column.
pub(crate) struct Singular<T> {
    pub left: Vec<T>,
    pub values: Vec<T>,
    pub right: Vec<T>,
}

/// Writes the calls for one type of number, as a module.
macro_rules! precision {
    ($module:ident, $t:ty) => {
        mod $module {
            use super::{Singular, View};
            use faer::linalg::matmul::triangular::BlockStructure;
            use faer::{Accum, MatMut, MatRef, Par, Side};

            fn mat(view: View<'_, $t>) -> MatRef<'_, $t> {
                let stored = MatRef::from_column_major_slice_with_stride(
                    view.values,
                    view.rows,
                    view.cols,
                    view.stride,
                );
                if view.transposed { stored.transpose() } else { stored }
            }

            fn values(matrix: MatRef<'_, $t>) -> Vec<$t> {
                let mut values = Vec::with_capacity(matrix.nrows() * matrix.ncols());
                for column in matrix.col_iter() {
                    values.extend(column.iter());
                }
                values
            }

            pub fn product(a: View<$t>, b: View<$t>, out: &mut [$t], lower: bool) {
                let a = mat(a);
                let b = mat(b);
                let out = MatMut::from_column_major_slice_mut(out, a.nrows(), b.ncols());
                if lower {
                    let full = BlockStructure::Rectangular;
                    let half = BlockStructure::TriangularLower;
                    faer::linalg::matmul::triangular::matmul(
                        out,
                        half,
                        Accum::Replace,
                        a,
                        full,
                        b,
                        full,
                        1.0,
                        Par::Seq,
                    );
                } else {
                    faer::linalg::matmul::matmul(out, Accum::Replace, a, b, 1.0, Par::Seq);
                }
            }

            pub fn cholesky(a: View<$t>) -> Option<Vec<$t>> {
                Some(values(mat(a).llt(Side::Lower).ok()?.L()))
            }

            pub fn solve_triangular(lower: View<$t>, right: &mut [$t]) {
                let size = lower.rows;
                let right =
                    MatMut::from_column_major_slice_mut(right, size, right.len() / size.max(1));
                if lower.transposed {
                    mat(lower).solve_upper_triangular_in_place(right);
                } else {
                    mat(lower).solve_lower_triangular_in_place(right);
                }
            }

            pub fn eigen(a: View<$t>) -> Option<(Vec<$t>, Vec<$t>)> {
                let eigen = mat(a).self_adjoint_eigen(Side::Lower).ok()?;
                Some((eigen.S().column_vector().iter().copied().collect(), values(eigen.U())))
            }

            pub fn triangle(a: View<$t>) -> Vec<$t> {
                values(mat(a).qr().thin_R())
            }

            pub fn singular(a: View<$t>) -> Option<Singular<$t>> {
                let svd = mat(a).thin_svd().ok()?;
                Some(Singular {
                    left: values(svd.U()),
                    values: svd.S().column_vector().iter().copied().collect(),
                    right: values(svd.V()),
                })
            }
        }
    };
}

precision!(single, f32);
precision!(double, f64);

/// Runs `body` with `module` as the one for `T`.
macro_rules! dispatch {
    (|$module:ident| $body:expr) => {
        if size_of::<T>() == 4 {
            use single as $module;
            $body
        } else {
            use double as $module;
            $body
        }
    };
}

/// out ← a·b; only the lower triangle if `lower`.
pub(crate) fn product<T: Real>(a: View<T>, b: View<T>, out: &mut [T], lower: bool) {
    if a.values.is_empty() || b.values.is_empty() {
        return out.fill(T::zero());
    }
    dispatch!(|m| m::product(a.cast(), b.cast(), cast_slice_mut(out), lower))
}

/// The lower Cholesky factor, from the lower triangle.
pub(crate) fn cholesky<T: Real>(a: View<T>) -> Option<Vec<T>> {
    dispatch!(|m| m::cholesky(a.cast()).map(cast_vec))
}

/// Solves with a lower triangle, or with its transpose if the view is transposed.
pub(crate) fn solve_triangular<T: Real>(lower: View<T>, right: &mut [T]) {
    dispatch!(|m| m::solve_triangular(lower.cast(), cast_slice_mut(right)))
}

/// Rising eigenvalues, and their vectors.
pub(crate) fn eigen<T: Real>(a: View<T>) -> Option<(Vec<T>, Vec<T>)> {
    dispatch!(|m| m::eigen(a.cast()).map(|(values, vectors)| (cast_vec(values), cast_vec(vectors))))
}

/// The R of a QR factorisation, with min(rows, cols) rows.
pub(crate) fn triangle<T: Real>(a: View<T>) -> Vec<T> {
    dispatch!(|m| cast_vec(m::triangle(a.cast())))
}

/// The thin singular value decomposition.
pub(crate) fn singular<T: Real>(a: View<T>) -> Option<Singular<T>> {
    dispatch!(|m| {
        let svd = m::singular(a.cast())?;
        Some(Singular {
            left: cast_vec(svd.left),
            values: cast_vec(svd.values),
            right: cast_vec(svd.right),
        })
    })
}

/// A sparse Cholesky factor, with a fill-reducing order.
pub(crate) struct SparseFactor {
    factor: faer::sparse::linalg::solvers::Llt<usize, f64>,
    size: usize,
}

impl SparseFactor {
    /// From the lower triangle, in compressed columns.
    pub fn new(starts: &[usize], rows: &[usize], entries: &[f64]) -> Option<Self> {
        use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
        let size = starts.len() - 1;
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, starts, None, rows);
        let factor = SparseColMatRef::new(pattern, entries).sp_cholesky(faer::Side::Lower).ok()?;
        Some(Self { factor, size })
    }

    pub fn solve(&self, right: &mut [f64]) {
        use faer::linalg::solvers::Solve;
        let cols = right.len() / self.size;
        let right = faer::MatMut::from_column_major_slice_mut(right, self.size, cols);
        self.factor.solve_in_place(right);
    }
}
