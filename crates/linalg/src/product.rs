//! Matrix products, on threads in blocks whose edges depend on the shapes alone.

use crate::backend::{self, View};
use varda_core::internal::scratch::Scratch;
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{Matrix, MatrixMut, MatrixRef, Real};

/// Dense products run some tens of times faster than other code, so they need more work to be
/// worth a thread.
fn is_large(a: usize, b: usize, c: usize) -> bool {
    a.saturating_mul(b).saturating_mul(c) > 20 * WORTH_A_THREAD
}

/// Cuts a matrix into blocks of `height` rows: for each, its first row and its part of every
/// column.
pub fn row_blocks<'a, T: Real>(
    matrix: &'a mut MatrixMut<T>,
    height: usize,
) -> Vec<(usize, Vec<&'a mut [T]>)> {
    let cols = matrix.cols();
    let mut blocks: Vec<_> =
        (0..matrix.rows()).step_by(height).map(|first| (first, Vec::with_capacity(cols))).collect();
    for column in matrix.columns_mut() {
        for ((_, parts), part) in blocks.iter_mut().zip(column.chunks_mut(height)) {
            parts.push(part);
        }
    }
    blocks
}

/// out ← A·B, with a block of the rows on each thread.
fn by_rows<T: Real>(a: MatrixRef<T>, b: View<T>, mut out: MatrixMut<T>) {
    const HEIGHT: usize = 1024;
    if !is_large(a.rows(), a.cols(), out.cols()) || a.rows() <= HEIGHT {
        return backend::product(View::of(a), b, out.as_mut_slice(), false);
    }

    spread(row_blocks(&mut out, HEIGHT), true, |(first, mut parts)| {
        let height = parts[0].len();
        let mut scratch = Scratch::take();
        let block = scratch.values(height * parts.len());
        backend::product(View::rows(a, first..first + height), b, block, false);
        for (part, column) in parts.iter_mut().zip(block.chunks(height)) {
            part.copy_from_slice(column);
        }
    });
}

/// out ← A·B.
pub fn multiply_into<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>, out: MatrixMut<T>) {
    by_rows(a, View::of(b), out);
}

/// A·B.
pub fn multiply<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Matrix<T> {
    let mut out = Matrix::zeros(a.rows(), b.cols());
    multiply_into(a, b, out.view_mut());
    out
}

/// A·Bᵀ.
pub fn times_transpose<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Matrix<T> {
    let mut out = Matrix::zeros(a.rows(), b.rows());
    by_rows(a, View::of(b).t(), out.view_mut());
    out
}

/// Aᵀ·B, with Aᵀ·r as one more column if there is an `r`. Each block of rows gives both while
/// it is in cache. With `lower`, only the lower triangle of Aᵀ·B is formed.
fn summed_over_rows<T: Real>(
    a: MatrixRef<T>,
    b: MatrixRef<T>,
    r: Option<&[T]>,
    lower: bool,
) -> Matrix<T> {
    let part = |rows: std::ops::Range<usize>| {
        let mut out = Matrix::zeros(a.cols(), b.cols() + usize::from(r.is_some()));
        let (product, last) = out.as_mut_slice().split_at_mut(a.cols() * b.cols());
        if let Some(r) = r {
            for (sum, column) in last.iter_mut().zip(a.columns()) {
                *sum = vector::dot(&column[rows.clone()], &r[rows.clone()]);
            }
        }
        backend::product(View::rows(a, rows.clone()).t(), View::rows(b, rows), product, lower);
        out
    };

    // Each block has a result of its own to hold and to add, so a wide product has fewer blocks.
    let most = if b.cols() > 500 { 8 } else { 16 };
    let count = (a.rows() / (2 * b.cols()).max(256)).min(most);
    if count < 2 || !is_large(a.rows(), a.cols(), b.cols()) {
        return part(0..a.rows());
    }

    let ranges = (0..count).map(|k| a.rows() * k / count..a.rows() * (k + 1) / count).collect();
    let mut parts = spread(ranges, true, part);
    let mut sum = parts.swap_remove(0);
    for part in &parts {
        vector::add_scaled(sum.as_mut_slice(), T::one(), part.as_slice());
    }
    sum
}

/// Aᵀ·B.
pub fn multiply_transposed<T: Real>(a: MatrixRef<T>, b: MatrixRef<T>) -> Matrix<T> {
    summed_over_rows(a, b, None, false)
}

/// Aᵀ·A, exactly symmetric, with Aᵀ·r as one more column if there is an `r`.
fn symmetric<T: Real>(a: MatrixRef<T>, r: Option<&[T]>) -> Matrix<T> {
    let lower_only = a.cols() > 48;
    let mut gram = summed_over_rows(a, a, r, lower_only);
    for col in 0..a.cols() {
        for row in 0..col {
            gram[(row, col)] = gram[(col, row)];
        }
    }
    gram
}

/// Aᵀ·A.
pub fn gram<T: Real>(a: MatrixRef<T>) -> Matrix<T> {
    symmetric(a, None)
}

/// Aᵀ·A and Aᵀ·r, in one pass over memory.
pub(crate) fn gram_and_product<T: Real>(a: MatrixRef<T>, r: &[T]) -> (Matrix<T>, Vec<T>) {
    let mut both = symmetric(a, Some(r));
    let product = both.column(a.cols()).to_vec();
    both.retain_columns(|col| col < a.cols());
    (both, product)
}

/// X ← origin + (X − origin)·W, where the origin is X's first column or else zero.
fn transform<T: Real>(mut x: MatrixMut<T>, weights: MatrixRef<T>, about_first: bool) {
    // A block and its product stay in the second-level cache.
    const BLOCK_BYTES: usize = 192 << 10;
    const ROW_MULTIPLE: usize = 48;
    let cols = x.cols();
    if cols == 0 {
        return;
    }
    let row_bytes = cols * size_of::<T>();
    let height = (BLOCK_BYTES / row_bytes / ROW_MULTIPLE).max(4) * ROW_MULTIPLE;
    let threads = is_large(x.rows(), cols, cols);

    spread(row_blocks(&mut x, height), threads, |(_, mut parts)| {
        let height = parts[0].len();
        let mut scratch = Scratch::take();
        let (before, rest) =
            scratch.values::<T>((2 * cols + 1) * height).split_at_mut(cols * height);
        let (after, origin) = rest.split_at_mut(cols * height);

        if about_first {
            origin.copy_from_slice(parts[0])
        } else {
            origin.fill(T::zero())
        }
        for (column, part) in before.chunks_mut(height).zip(&parts) {
            vector::combine(column, part, origin, |value, origin| value - origin);
        }

        let Ok(before) = MatrixRef::new(before, height, cols) else { return };
        backend::product(View::of(before), View::of(weights), after, false);
        for (part, column) in parts.iter_mut().zip(after.chunks(height)) {
            vector::combine(part, column, origin, |value, origin| value + origin);
        }
    });
}

/// X ← X·W in place, for a square W.
pub fn transform_rows<T: Real>(x: MatrixMut<T>, weights: MatrixRef<T>) {
    transform(x, weights, false);
}

/// X ← mean + (X − mean)·W in place. A row with no spread keeps its exact value.
pub fn transform_members<T: Real>(x: MatrixMut<T>, weights: MatrixRef<T>) {
    // With columns that add up to one, any member may take the place of the mean.
    let mut affine = weights.to_matrix();
    for column in affine.columns_mut() {
        let shift = (T::one() - column.iter().copied().sum()) / T::of(column.len() as f64);
        for weight in column {
            *weight += shift;
        }
    }
    transform(x, affine.view(), true);
}
