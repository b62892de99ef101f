//! Arithmetic on slices. Sums run in a fixed order.

use super::simd::{Kernel, Lanes, Level};
use super::{WORTH_A_THREAD, spread};
use crate::Real;

struct Dot<'a, T> {
    a: &'a [T],
    b: &'a [T],
}

impl<T: Real> Kernel<T> for Dot<'_, T> {
    type Output = T;
    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) -> T {
        let len = self.a.len().min(self.b.len());
        let a = self.a[..len].chunks_exact(4 * L::COUNT);
        let b = self.b[..len].chunks_exact(4 * L::COUNT);
        let rest_a = a.remainder().chunks_exact(L::COUNT);
        let rest_b = b.remainder().chunks_exact(L::COUNT);
        let last_a = rest_a.remainder();
        let last_b = rest_b.remainder();

        // Four sums at once, so that no product waits for the one before.
        let mut sums = [zero; 4];
        for (a, b) in a.zip(b) {
            for k in 0..4 {
                sums[k] =
                    zero.load(&a[k * L::COUNT..]).mul_add(zero.load(&b[k * L::COUNT..]), sums[k]);
            }
        }
        for (a, b) in rest_a.zip(rest_b) {
            sums[0] = zero.load(a).mul_add(zero.load(b), sums[0]);
        }

        // The lanes, and then the values that fill no register.
        let mut total = T::zero();
        for &lane in ((sums[0] + sums[1]) + (sums[2] + sums[3])).values() {
            total += lane;
        }
        for (&a, &b) in last_a.iter().zip(last_b) {
            total += a * b;
        }
        total
    }
}

/// a·b.
pub fn dot<T: Real>(a: &[T], b: &[T]) -> T {
    Level::best().run(Dot { a, b })
}

/// The Euclidean length.
pub fn norm<T: Real>(a: &[T]) -> T {
    dot(a, a).sqrt()
}

/// ½|r|², or infinity if that is not a number.
pub fn half_square<T: Real>(r: &[T]) -> T {
    let sum = if r.len() > WORTH_A_THREAD {
        let parts = r.chunks(WORTH_A_THREAD / 4).collect();
        spread(parts, true, |part| dot(part, part)).into_iter().sum()
    } else {
        dot(r, r)
    };
    let cost = sum * T::of(0.5);
    if cost.is_nan() { T::infinity() } else { cost }
}

struct Update<'a, T, F> {
    y: &'a mut [T],
    x: &'a [T],
    rule: F,
}

impl<T: Real, F: Fn(T, T) -> T> Kernel<T> for Update<'_, T, F> {
    type Output = ();
    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) {
        for (y, &x) in self.y.iter_mut().zip(self.x) {
            *y = (self.rule)(*y, x);
        }
    }
}

/// y ← rule(y, x) for each pair, in the widest registers.
pub fn update<T: Real>(y: &mut [T], x: &[T], rule: impl Fn(T, T) -> T) {
    Level::best().run(Update { y, x, rule });
}

/// y ← y + factor·x.
pub fn add_scaled<T: Real>(y: &mut [T], factor: T, x: &[T]) {
    update(y, x, move |y, x| y + factor * x);
}

/// y ← factor·y.
pub fn scale<T: Real>(y: &mut [T], factor: T) {
    widest::<T, _>(
        #[inline(always)]
        || {
            for y in y {
                *y *= factor;
            }
        },
    );
}

struct Widest<F> {
    job: F,
}

impl<T, R, F: FnOnce() -> R> Kernel<T> for Widest<F> {
    type Output = R;

    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) -> R {
        (self.job)()
    }
}

/// Lets the compiler use the widest registers for the plain loops of `job`, which must be
/// `#[inline(always)]`.
pub fn widest<T: Real, R>(job: impl FnOnce() -> R) -> R {
    Level::best().run::<T, _>(Widest { job })
}

/// a − b.
pub fn difference<T: Real>(a: &[T], b: &[T]) -> Vec<T> {
    a.iter().zip(b).map(|(&a, &b)| a - b).collect()
}

/// Whether no value is NaN or infinite.
pub fn all_finite<T: Real>(values: &[T]) -> bool {
    // The sum of squares is the fast test; only if it overflows must each value be looked at.
    dot(values, values).is_finite() || values.iter().all(|v| v.is_finite())
}

/// The values in another precision.
pub fn cast<A: Real, B: Real>(values: &[A]) -> Vec<B> {
    values.iter().map(|v| B::of(v.as_f64())).collect()
}

/// The largest difference between two slices: NaN if any is, or if the lengths differ.
pub fn largest_gap<T: Real>(a: &[T], b: &[T]) -> f64 {
    if a.len() != b.len() {
        return f64::NAN;
    }
    let mut largest = 0.0;
    for (&a, &b) in a.iter().zip(b) {
        let gap = (a - b).abs().as_f64();
        if gap > largest || gap.is_nan() {
            largest = gap;
        }
    }
    largest
}

struct Combine<'a, T, F> {
    out: &'a mut [T],
    a: &'a [T],
    b: &'a [T],
    rule: F,
}

impl<T: Real, F: Fn(T, T) -> T> Kernel<T> for Combine<'_, T, F> {
    type Output = ();
    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) {
        for ((out, &a), &b) in self.out.iter_mut().zip(self.a).zip(self.b) {
            *out = (self.rule)(a, b);
        }
    }
}

/// out ← rule(a, b) for each pair, in the widest registers.
pub fn combine<T: Real>(out: &mut [T], a: &[T], b: &[T], rule: impl Fn(T, T) -> T) {
    Level::best().run(Combine { out, a, b, rule });
}

struct PairDistances<'a, T> {
    sums: &'a mut [T],
    matrix: &'a [T],
}

impl<T: Real> Kernel<T> for PairDistances<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let rows = self.sums.len().max(1);
        let mut values = vec![zero; self.matrix.len() / rows];
        for (block, sums) in self.sums.chunks_mut(L::COUNT).enumerate() {
            // A row in each lane.
            for (lanes, column) in values.iter_mut().zip(self.matrix.chunks(rows)) {
                lanes.values_mut()[..sums.len()]
                    .copy_from_slice(&column[block * L::COUNT..][..sums.len()]);
            }

            let mut total = zero;
            for (index, &a) in values.iter().enumerate() {
                let mut part = zero;
                for &b in &values[..index] {
                    part = part + (a - b).abs();
                }
                total = total + part;
            }
            for (sum, &total) in sums.iter_mut().zip(total.values()) {
                *sum += total;
            }
        }
    }
}

/// Adds to each row's sum the distances between all pairs of its values in the column-major
/// `matrix`.
pub fn add_pair_distances<T: Real>(sums: &mut [T], matrix: &[T]) {
    Level::best().run(PairDistances { sums, matrix });
}
