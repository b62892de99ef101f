//! Lorenz-96 for one state, with grid points in the lanes: the step, its tangent and its adjoint.
//!
//! The ring is cut into tiles that take all four stages in the first-level cache. A tile carries a margin on each side.
//! Every stage runs over the margins too and spoils a little more of them, but never reaches the tile itself.

use varda_core::Real;
use varda_core::internal::scratch::Scratch;
use varda_core::internal::simd::{Kernel, Lanes};

const TILE: usize = 400;
/// The adjoint reaches furthest: 11 points to either side.
const MARGIN: usize = 16;
/// Room for neighbours beyond the margins, which keeps the tiles on cache lines.
const PAD: usize = 16;
const LINE: usize = TILE + 2 * MARGIN + 2 * PAD;

type Line<T> = [T; LINE];

/// Runs `$body` for each register's worth of a tile of `$len` points and its margins.
macro_rules! each {
    ($i:ident in $len:expr, $body:block) => {
        for block in 0..($len + 2 * MARGIN).div_ceil(L::COUNT).min((TILE + 2 * MARGIN) / L::COUNT) {
            let $i = PAD + block * L::COUNT;
            $body
        }
    };
}

#[inline(always)]
fn put<T: Real, L: Lanes<T>>(line: &mut Line<T>, i: usize, value: L) {
    line[i..i + L::COUNT].copy_from_slice(value.values());
}

/// Copies the tile at `first` with its margins, going round the ring as often as needed.
#[inline(always)]
fn fetch<T: Real>(ring: &[T], first: usize, len: usize, line: &mut Line<T>) {
    let (mut from, mut rest) =
        ((first + MARGIN * ring.len() - MARGIN) % ring.len(), &mut line[PAD..PAD + len + 2 * MARGIN]);
    while !rest.is_empty() {
        let (part, tail) = rest.split_at_mut(rest.len().min(ring.len() - from));
        part.copy_from_slice(&ring[from..from + part.len()]);
        (from, rest) = (0, tail);
    }
}

#[inline(always)]
fn inside<T>(line: &Line<T>, len: usize) -> &[T] {
    &line[PAD + MARGIN..][..len]
}

#[inline(always)]
fn tendency<T, L: Lanes<T>>(x: &Line<T>, i: usize, forcing: L) -> L {
    let spread = forcing.load(&x[i + 1..]) - forcing.load(&x[i - 2..]);
    spread.mul_add(forcing.load(&x[i - 1..]), forcing - forcing.load(&x[i..]))
}

/// For each stage, how far along its slope the next one starts, and its weight.
#[inline(always)]
fn tableau<T: Real>(dt: T) -> [(T, T); 4] {
    [(0.5, 1.0 / 6.0), (0.5, 1.0 / 3.0), (1.0, 1.0 / 3.0), (0.0, 1.0 / 6.0)]
        .map(|(a, b)| (dt * T::of(a), dt * T::of(b)))
}

/// `N` lines, and a copy of `ring` that stays as it is while the tiles are written back.
#[inline(always)]
fn lines<'a, T: Real, const N: usize>(scratch: &'a mut Scratch, ring: &[T]) -> (&'a mut [Line<T>], &'a [T]) {
    let (lines, copy) = scratch.values::<T>(N * LINE + ring.len()).split_at_mut(N * LINE);
    copy.copy_from_slice(ring);
    let lines = lines.as_chunks_mut().0;
    // Stale values beyond the margins do no harm, but subnormal ones would be slow.
    for line in lines.iter_mut() {
        line[PAD - 2..PAD].fill(T::zero());
        line[PAD + ring.len().min(TILE) + 2 * MARGIN..].iter_mut().take(PAD + 2).for_each(|value| *value = T::zero());
    }
    (lines, copy)
}

pub(super) struct Forward<'a, T> {
    pub state: &'a mut [T],
    pub forcing: T,
    pub dt: T,
}

impl<T: Real> Kernel<T> for Forward<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let (mut scratch, forcing, tableau) = (Scratch::take(), zero.splat(self.forcing), tableau(self.dt));
        let ([x, sum, a, b], before) = lines::<T, 4>(&mut scratch, self.state) else { return };
        for (tile, out) in self.state.chunks_mut(TILE).enumerate() {
            fetch(before, tile * TILE, out.len(), x);
            let (reach, weight) = (zero.splat(tableau[0].0), zero.splat(tableau[0].1));
            each!(i in out.len(), {
                let (slope, start) = (tendency(x, i, forcing), zero.load(&x[i..]));
                put(sum, i, weight.mul_add(slope, start));
                put(a, i, reach.mul_add(slope, start));
            });
            let (mut from, mut to) = (&mut *a, &mut *b);
            for &(reach, weight) in &tableau[1..3] {
                let (reach, weight) = (zero.splat(reach), zero.splat(weight));
                each!(i in out.len(), {
                    let slope = tendency(from, i, forcing);
                    put(sum, i, weight.mul_add(slope, zero.load(&sum[i..])));
                    put(to, i, reach.mul_add(slope, zero.load(&x[i..])));
                });
                std::mem::swap(&mut from, &mut to);
            }
            each!(i in out.len(), {
                put(sum, i, weight.mul_add(tendency(from, i, forcing), zero.load(&sum[i..])));
            });
            out.copy_from_slice(inside(sum, out.len()));
        }
    }
}

/// The step whose derivative is taken.
pub(super) struct At<'a, T> {
    pub state: &'a [T],
    pub forcing: T,
    pub dt: T,
}

impl<T: Real> At<'_, T> {
    /// Fills the four lines with a tile's state at each stage.
    #[inline(always)]
    fn stages<L: Lanes<T>>(&self, zero: L, first: usize, len: usize, stages: &mut [Line<T>]) {
        fetch(self.state, first, len, &mut stages[0]);
        for (stage, &(reach, _)) in tableau(self.dt)[..3].iter().enumerate() {
            let ((done, rest), forcing, reach) =
                (stages.split_at_mut(stage + 1), zero.splat(self.forcing), zero.splat(reach));
            let (start, from, to) = (&done[0], &done[stage], &mut rest[0]);
            each!(i in len, {
                put(to, i, reach.mul_add(tendency(from, i, forcing), zero.load(&start[i..])));
            });
        }
    }
}

pub(super) struct Tangent<'a, T> {
    pub at: At<'a, T>,
    pub vector: &'a mut [T],
    /// The perturbation of the forcing.
    pub forcing: T,
}

impl<T: Real> Kernel<T> for Tangent<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let (mut scratch, forcing) = (Scratch::take(), zero.splat(self.forcing));
        let ([start, sum, a, b, stages @ ..], before) = lines::<T, 8>(&mut scratch, self.vector) else { return };
        for (tile, out) in self.vector.chunks_mut(TILE).enumerate() {
            self.at.stages(zero, tile * TILE, out.len(), stages);
            for line in [&mut *start, &mut *sum, &mut *a] {
                fetch(before, tile * TILE, out.len(), line);
            }
            let (mut d, mut next) = (&mut *a, &mut *b);
            for (x, (reach, weight)) in stages.iter().zip(tableau(self.at.dt)) {
                let (reach, weight) = (zero.splat(reach), zero.splat(weight));
                each!(i in out.len(), {
                    let slope = (zero.load(&d[i + 1..]) - zero.load(&d[i - 2..]))
                        .mul_add(zero.load(&x[i - 1..]), forcing - zero.load(&d[i..]));
                    let slope = (zero.load(&x[i + 1..]) - zero.load(&x[i - 2..])).mul_add(zero.load(&d[i - 1..]), slope);
                    put(sum, i, weight.mul_add(slope, zero.load(&sum[i..])));
                    put(next, i, reach.mul_add(slope, zero.load(&start[i..])));
                });
                std::mem::swap(&mut d, &mut next);
            }
            out.copy_from_slice(inside(sum, out.len()));
        }
    }
}

pub(super) struct Adjoint<'a, T> {
    pub at: At<'a, T>,
    pub vector: &'a mut [T],
    /// The gradient by the forcing, if that is unknown.
    pub forcing: Option<&'a mut T>,
}

impl<T: Real> Kernel<T> for Adjoint<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(mut self, zero: L) {
        let (mut scratch, tableau) = (Scratch::take(), tableau(self.at.dt));
        let ([end, sum, a, b, stages @ ..], before) = lines::<T, 8>(&mut scratch, self.vector) else { return };
        for (tile, out) in self.vector.chunks_mut(TILE).enumerate() {
            self.at.stages(zero, tile * TILE, out.len(), stages);
            fetch(before, tile * TILE, out.len(), end);
            // `g` is the gradient by the slope of the stage in hand.
            let (mut g, mut next, weight) = (&mut *a, &mut *b, zero.splat(tableau[3].1));
            each!(i in out.len(), {
                put(g, i, weight * zero.load(&end[i..]));
                put(sum, i, zero.load(&end[i..]));
            });
            for (stage, x) in stages.iter().enumerate().rev() {
                if let Some(total) = &mut self.forcing {
                    **total += inside(g, out.len()).iter().copied().sum();
                }
                let (reach, weight) = tableau[stage.saturating_sub(1)];
                let (reach, weight) = (zero.splat(reach), zero.splat(weight));
                each!(i in out.len(), {
                    let pull = zero.load(&x[i - 2..]).mul_add(zero.load(&g[i - 1..]), -zero.load(&g[i..]));
                    let pull = zero.load(&x[i + 1..]).neg_mul_add(zero.load(&g[i + 2..]), pull);
                    let pull = (zero.load(&x[i + 2..]) - zero.load(&x[i - 1..])).mul_add(zero.load(&g[i + 1..]), pull);
                    put(sum, i, zero.load(&sum[i..]) + pull);
                    put(next, i, reach.mul_add(pull, weight * zero.load(&end[i..])));
                });
                std::mem::swap(&mut g, &mut next);
            }
            out.copy_from_slice(inside(sum, out.len()));
        }
    }
}
