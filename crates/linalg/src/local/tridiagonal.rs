//! Reduces a symmetric A to a tridiagonal T = QᵀA·Q.
//!
//! From the last row up, a reflection H = I − β·v·vᵀ clears each row but for its last two entries.
//! What lies above that row becomes H·A·H = A − v·wᵀ − w·vᵀ, where p = A·v and
//! w = β·p − ½β²·(vᵀp)·v. That change is put off until the next row's pass over the triangle, which
//! forms its own A·v on the way, so that each row reads the triangle once.

use super::{dot, row_start};
use varda_core::Real;
use varda_core::internal::simd::Lanes;

/// T, and the factors of Q's reflections. Their vectors take A's place in its triangle.
pub(super) struct Tridiagonal<L> {
    pub diagonal: Vec<L>,
    /// `off[k]` joins k − 1 and k.
    pub off: Vec<L>,
    /// The β of each row's reflection.
    factors: Vec<L>,
    /// Room for the v and w of two reflections.
    vectors: [Vec<L>; 4],
}

/// The change A ← A − v·wᵀ − w·vᵀ of one reflection.
struct Change<'a, L> {
    v: &'a mut [L],
    w: &'a mut [L],
}

impl<L: Copy> Tridiagonal<L> {
    #[inline(always)]
    pub fn new(zero: L, size: usize) -> Self {
        let line = vec![zero; size];
        Self {
            vectors: std::array::from_fn(|_| line.clone()),
            diagonal: line.clone(),
            off: line.clone(),
            factors: line,
        }
    }

    /// Reduces the packed lower `triangle`, and leaves in each row its reflection's v.
    #[inline(always)]
    pub fn reduce<T: Real>(&mut self, zero: L, triangle: &mut [L])
    where
        L: Lanes<T>,
    {
        let [first, second, third, fourth] = &mut self.vectors;
        let mut pending = Change { v: first, w: second };
        let mut next = Change { v: third, w: fourth };
        pending.v.fill(zero);
        pending.w.fill(zero);

        for k in (0..self.diagonal.len()).rev() {
            let (above, row) = triangle.split_at_mut(row_start(k));
            let Change { v, w } = &pending;
            for j in 0..=k {
                row[j] = v[k].neg_mul_add(w[j], w[k].neg_mul_add(v[j], row[j]));
            }
            self.diagonal[k] = row[k];
            if k == 0 {
                break;
            }

            let row = &mut row[..k];
            let (off, factor) = make_reflection(zero, row);
            self.off[k] = off;
            self.factors[k] = factor;

            // p = A·v, and from it w.
            next.v[..k].copy_from_slice(row);
            change_and_multiply(zero, above, &pending, &next.v[..k], &mut next.w[..k]);
            let half = zero.splat(T::of(0.5));
            let along = half * factor * factor * dot(zero, &next.v[..k], next.w);
            for j in 0..k {
                next.w[j] = along.neg_mul_add(next.v[j], factor * next.w[j]);
            }
            std::mem::swap(&mut pending, &mut next);
        }
    }

    /// Gershgorin's bound on the eigenvalues.
    #[inline(always)]
    pub fn upper_bound<T>(&self, zero: L) -> L
    where
        L: Lanes<T>,
    {
        let mut bound = zero;
        for k in 0..self.diagonal.len() {
            let below = self.off.get(k + 1).copied().unwrap_or(zero);
            bound = bound.max(self.diagonal[k] + self.off[k].abs() + below.abs());
        }
        bound
    }

    /// x ← Qᵀ·x, with the triangle that [`reduce`](Self::reduce) left.
    #[inline(always)]
    pub fn turn<T>(&self, zero: L, reflections: &[L], x: &mut [L])
    where
        L: Lanes<T>,
    {
        for k in (1..self.diagonal.len()).rev() {
            reflect(zero, self.factors[k], &reflections[row_start(k)..][..k], x);
        }
    }

    /// x ← Q·x.
    #[inline(always)]
    pub fn turn_back<T>(&self, zero: L, reflections: &[L], x: &mut [L])
    where
        L: Lanes<T>,
    {
        for k in 1..self.diagonal.len() {
            reflect(zero, self.factors[k], &reflections[row_start(k)..][..k], x);
        }
    }
}

/// x ← x − β·v·(vᵀx).
#[inline(always)]
fn reflect<T, L: Lanes<T>>(zero: L, factor: L, v: &[L], x: &mut [L]) {
    let along = factor * dot(zero, v, x);
    for (x, &v) in x.iter_mut().zip(v) {
        *x = along.neg_mul_add(v, *x);
    }
}

/// Turns `row` into the v that reflects it onto its last axis. Returns its entry there, and β.
#[inline(always)]
fn make_reflection<T: Real, L: Lanes<T>>(zero: L, row: &mut [L]) -> (L, L) {
    let last = row.len() - 1;
    // With the sign of the last entry, the length adds to it without cancelling.
    let mut length = dot(zero, row, row).sqrt();
    for (length, entry) in length.values_mut().iter_mut().zip(row[last].values()) {
        *length = length.copysign(*entry);
    }
    row[last] = row[last] + length;

    // β = 2/vᵀv, kept finite for a row of zeros.
    let tiny = zero.splat(T::min_positive_value().sqrt());
    let factor = zero.splat(T::one()) / (length * row[last]).max(tiny);
    (-length, factor)
}

/// Makes the `pending` change to A's packed `triangle`, and sets product ← A·x, in one pass.
///
/// Rows go in pairs, which share each load of v, w, x and the product.
#[inline(always)]
fn change_and_multiply<T, L: Lanes<T>>(
    zero: L,
    triangle: &mut [L],
    pending: &Change<L>,
    x: &[L],
    product: &mut [L],
) {
    product.fill(zero);
    // Of an odd number of rows, the first goes alone.
    let mut i = x.len() % 2;
    if i == 1 {
        triangle[0] = (pending.v[0] + pending.v[0]).neg_mul_add(pending.w[0], triangle[0]);
        product[0] = triangle[0] * x[0];
    }

    while i < x.len() {
        // Rows i and i + 1. Slices of known lengths spare the inner loop its bounds checks.
        let (upper, rest) = triangle[row_start(i)..].split_at_mut(i + 1);
        let upper = &mut upper[..=i];
        let lower = &mut rest[..=i + 1];
        let product = &mut product[..=i + 1];
        let v = &pending.v[..=i + 1];
        let w = &pending.w[..=i + 1];
        let x = &x[..=i + 1];
        let mut up = RowTerms { v: v[i], w: w[i], x: x[i], sum: zero };
        let mut low = RowTerms { v: v[i + 1], w: w[i + 1], x: x[i + 1], sum: zero };

        // Each entry left of the pair's 2 × 2 block also stands for its mirror image.
        for j in 0..i {
            let in_upper = up.v.neg_mul_add(w[j], up.w.neg_mul_add(v[j], upper[j]));
            let in_lower = low.v.neg_mul_add(w[j], low.w.neg_mul_add(v[j], lower[j]));
            upper[j] = in_upper;
            lower[j] = in_lower;
            up.sum = in_upper.mul_add(x[j], up.sum);
            low.sum = in_lower.mul_add(x[j], low.sum);
            product[j] = in_lower.mul_add(low.x, in_upper.mul_add(up.x, product[j]));
        }

        // The block itself.
        let first = (up.v + up.v).neg_mul_add(up.w, upper[i]);
        let across = low.v.neg_mul_add(up.w, low.w.neg_mul_add(up.v, lower[i]));
        let second = (low.v + low.v).neg_mul_add(low.w, lower[i + 1]);
        upper[i] = first;
        lower[i] = across;
        lower[i + 1] = second;
        product[i] = across.mul_add(low.x, first * up.x) + up.sum;
        product[i + 1] = second.mul_add(low.x, across * up.x) + low.sum;
        i += 2;
    }
}

/// One row's own entries of v, w and x, and its product with x so far.
struct RowTerms<L> {
    v: L,
    w: L,
    x: L,
    sum: L,
}
