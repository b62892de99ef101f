//! The only calls to faer. Each is compiled once for `f32` and once for `f64`, here, and runs on one thread: callers
//! split large jobs into fixed blocks, so that results do not depend on the number of threads.

use bytemuck::{cast_slice, cast_slice_mut, cast_vec};
use varda_core::{MatrixRef, Real};

/// A strided view, which may be a transpose or some rows of a matrix.
#[derive(Clone, Copy)]
pub(crate) struct View<'a, T> {
    values: &'a [T],
    stored: (usize, usize),
    stride: usize,
    transposed: bool,
}

impl<'a, T: Real> View<'a, T> {
    pub fn of(matrix: MatrixRef<'a, T>) -> Self {
        Self::rows(matrix, 0..matrix.rows())
    }

    pub fn rows(matrix: MatrixRef<'a, T>, rows: std::ops::Range<usize>) -> Self {
        let values = matrix.as_slice().get(rows.start..).unwrap_or_default();
        Self {
            values,
            stored: (rows.len(), matrix.cols()),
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
            stored: self.stored,
            stride: self.stride,
            transposed: self.transposed,
        }
    }
}

macro_rules! precision {
    ($module:ident, $t:ty) => {
        mod $module {
            use super::View;
            use faer::linalg::matmul::triangular::BlockStructure;
            use faer::{Accum, MatMut, MatRef, Par, Side};

            fn mat(view: View<'_, $t>) -> MatRef<'_, $t> {
                let (rows, cols) = view.stored;
                let stored = MatRef::from_column_major_slice_with_stride(
                    view.values,
                    rows,
                    cols,
                    view.stride,
                );
                if view.transposed { stored.transpose() } else { stored }
            }

            fn values(matrix: MatRef<'_, $t>) -> Vec<$t> {
                let mut values = Vec::with_capacity(matrix.nrows() * matrix.ncols());
                matrix.col_iter().for_each(|column| values.extend(column.iter()));
                values
            }

            pub fn product(a: View<$t>, b: View<$t>, out: &mut [$t], lower: bool) {
                let (a, b, full) = (mat(a), mat(b), BlockStructure::Rectangular);
                let out = MatMut::from_column_major_slice_mut(out, a.nrows(), b.ncols());
                if lower {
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
                let size = lower.stored.0;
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

            pub fn singular(a: View<$t>) -> Option<[Vec<$t>; 3]> {
                let svd = mat(a).thin_svd().ok()?;
                Some([
                    values(svd.U()),
                    svd.S().column_vector().iter().copied().collect(),
                    values(svd.V()),
                ])
            }
        }
    };
}

precision!(single, f32);
precision!(double, f64);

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

/// U, the falling singular values, and V.
pub(crate) fn singular<T: Real>(a: View<T>) -> Option<[Vec<T>; 3]> {
    dispatch!(|m| m::singular(a.cast()).map(|parts| parts.map(cast_vec)))
}

/// A sparse Cholesky factor, with a fill-reducing order.
pub(crate) struct SparseFactor(faer::sparse::linalg::solvers::Llt<usize, f64>, usize);

impl SparseFactor {
    /// From the lower triangle, in compressed columns.
    pub fn new(starts: &[usize], rows: &[usize], entries: &[f64]) -> Option<Self> {
        let size = starts.len() - 1;
        let pattern =
            faer::sparse::SymbolicSparseColMatRef::new_checked(size, size, starts, None, rows);
        Some(Self(
            faer::sparse::SparseColMatRef::new(pattern, entries)
                .sp_cholesky(faer::Side::Lower)
                .ok()?,
            size,
        ))
    }

    pub fn solve(&self, right: &mut [f64]) {
        use faer::linalg::solvers::Solve;
        let cols = right.len() / self.1;
        self.0.solve_in_place(faer::MatMut::from_column_major_slice_mut(right, self.1, cols));
    }
}
