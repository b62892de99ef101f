//! Arithmetic on slices. Sums run in a fixed order.

use super::simd::{Kernel, Lanes, Level};
use super::{WORTH_A_THREAD, spread};
use crate::Real;

struct Dot<'a, T>(&'a [T], &'a [T]);

impl<T: Real> Kernel<T> for Dot<'_, T> {
    type Output = T;
    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) -> T {
        let len = self.0.len().min(self.1.len());
        let (a, b) =
            (self.0[..len].chunks_exact(4 * L::COUNT), self.1[..len].chunks_exact(4 * L::COUNT));
        let (rest_a, rest_b) =
            (a.remainder().chunks_exact(L::COUNT), b.remainder().chunks_exact(L::COUNT));
        let (last_a, last_b) = (rest_a.remainder(), rest_b.remainder());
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
    Level::best().run(Dot(a, b))
}

/// The Euclidean length.
pub fn norm<T: Real>(a: &[T]) -> T {
    dot(a, a).sqrt()
}

/// ½|r|², or infinity if that is not a number.
pub fn half_square<T: Real>(r: &[T]) -> T {
    let sum = match r.len() > WORTH_A_THREAD {
        true => spread(r.chunks(WORTH_A_THREAD / 4).collect(), true, |part| dot(part, part))
            .into_iter()
            .sum(),
        false => dot(r, r),
    };
    let cost = sum * T::of(0.5);
    if cost.is_nan() { T::infinity() } else { cost }
}

struct Update<'a, T, F>(&'a mut [T], &'a [T], F);

impl<T: Real, F: Fn(T, T) -> T> Kernel<T> for Update<'_, T, F> {
    type Output = ();
    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) {
        for (y, &x) in self.0.iter_mut().zip(self.1) {
            *y = self.2(*y, x);
        }
    }
}

/// y ← rule(y, x) for each pair, in the widest registers.
pub fn update<T: Real>(y: &mut [T], x: &[T], rule: impl Fn(T, T) -> T) {
    Level::best().run(Update(y, x, rule));
}

/// y ← y + factor·x.
pub fn add_scaled<T: Real>(y: &mut [T], factor: T, x: &[T]) {
    update(y, x, move |y, x| y + factor * x);
}

/// y ← factor·y.
pub fn scale<T: Real>(y: &mut [T], factor: T) {
    widest::<T, _>(
        #[inline(always)]
        || y.iter_mut().for_each(|y| *y *= factor),
    );
}

struct Widest<F>(F);

impl<T, R, F: FnOnce() -> R> Kernel<T> for Widest<F> {
    type Output = R;

    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) -> R {
        self.0()
    }
}

/// Lets the compiler use the widest registers for the plain loops of `job`, which must be `#[inline(always)]`.
pub fn widest<T: Real, R>(job: impl FnOnce() -> R) -> R {
    Level::best().run::<T, _>(Widest(job))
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
    let start = if a.len() == b.len() { 0.0 } else { f64::NAN };
    let gaps = a.iter().zip(b).map(|(&a, &b)| (a - b).abs().as_f64());
    gaps.fold(start, |worst, gap| if gap > worst || gap.is_nan() { gap } else { worst })
}

struct Combine<'a, T, F>(&'a mut [T], &'a [T], &'a [T], F);

impl<T: Real, F: Fn(T, T) -> T> Kernel<T> for Combine<'_, T, F> {
    type Output = ();
    #[inline(always)]
    fn run<L: Lanes<T>>(self, _: L) {
        for ((out, &a), &b) in self.0.iter_mut().zip(self.1).zip(self.2) {
            *out = self.3(a, b);
        }
    }
}

/// out ← rule(a, b) for each pair, in the widest registers.
pub fn combine<T: Real>(out: &mut [T], a: &[T], b: &[T], rule: impl Fn(T, T) -> T) {
    Level::best().run(Combine(out, a, b, rule));
}

struct PairDistances<'a, T>(&'a mut [T], &'a [T]);

impl<T: Real> Kernel<T> for PairDistances<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let rows = self.0.len().max(1);
        let mut values = vec![zero; self.1.len() / rows];
        for (block, sums) in self.0.chunks_mut(L::COUNT).enumerate() {
            for (lanes, column) in values.iter_mut().zip(self.1.chunks(rows)) {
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
            sums.iter_mut().zip(total.values()).for_each(|(sum, &total)| *sum += total);
        }
    }
}

/// Adds to each row's sum the distances between all pairs of its values in the column-major `matrix`.
pub fn add_pair_distances<T: Real>(sums: &mut [T], matrix: &[T]) {
    Level::best().run(PairDistances(sums, matrix));
}
