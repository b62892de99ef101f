//! Lorenz-96 for one state, with grid points in the lanes.
//!
//! The tangent of a Runge-Kutta step is the same step on the linearised equations, and the adjoint
//! is that step on the transposed ones, with the stages' states in reverse. So all three differ
//! only in their slopes.

use super::tiles::{FIRST, Line, MARGIN, PAD, TILE, Tile, Update, line_of};
use varda_core::Real;
use varda_core::internal::simd::Lanes;

/// The slope at the points from `i` on, in a stage whose values are `u`.
trait Slope<T> {
    fn at<L: Lanes<T>>(&self, zero: L, stage: usize, u: &Line<T>, i: usize) -> L;
}

/// to ← start + reach·slope(from), over a tile of `len` points and its margins.
#[inline(always)]
fn pass<T: Real, L: Lanes<T>>(
    reach: L,
    slope: &impl Slope<T>,
    stage: usize,
    [start, from]: [&Line<T>; 2],
    to: &mut Line<T>,
    len: usize,
) {
    // The constant limit lets the compiler drop the bounds checks.
    let blocks = (len + 2 * MARGIN).div_ceil(L::COUNT).min((TILE + 2 * MARGIN) / L::COUNT);
    for block in 0..blocks {
        let i = PAD + block * L::COUNT;
        let value = reach.mul_add(slope.at(reach, stage, from, i), reach.load(&start[i..]));
        to[i..i + L::COUNT].copy_from_slice(value.values());
    }
}

/// The values at the second, third and fourth stage.
#[inline(always)]
fn stages<'a, T: Real, L: Lanes<T>>(
    dt: L,
    slope: &impl Slope<T>,
    start: &'a Line<T>,
    [a, b, c]: [&'a mut Line<T>; 3],
    len: usize,
) -> [&'a Line<T>; 4] {
    let half = (dt * dt.splat(T::of(0.5))).pair();
    pass(half, slope, 0, [start, start], a, len);
    pass(half, slope, 1, [start, a], b, len);
    pass(dt.pair(), slope, 2, [start, b], c, len);
    [start, a, b, c]
}

/// The step's result at the points from `i` on.
#[inline(always)]
fn result<T: Real, L: Lanes<T>>(
    sixth: L,
    slope: &impl Slope<T>,
    [start, a, b, c]: [&Line<T>; 4],
    i: usize,
) -> L {
    let start = sixth.load(&start[i..]);
    let two = sixth.splat(T::of(2.0));
    let third = sixth.splat(T::of(1.0 / 3.0));

    // a + 2b + c − 4·start is dt·(k₁/2 + k₂ + k₃).
    let gains = two.mul_add(
        sixth.load(&b[i..]) - start,
        (sixth.load(&a[i..]) - start) + (sixth.load(&c[i..]) - start),
    );
    // start + dt·(k₁ + 2k₂ + 2k₃ + k₄)/6.
    sixth.mul_add(slope.at(sixth, 3, c, i), third.mul_add(gains, start))
}

/// Takes the step from `old` to `new`, and returns the values at each stage.
#[inline(always)]
fn runge_kutta<'a, T: Real, L: Lanes<T>>(
    dt: L,
    slope: &impl Slope<T>,
    old: &'a Line<T>,
    spare: [&'a mut Line<T>; 3],
    new: &mut [T],
) -> [&'a Line<T>; 4] {
    let len = new.len().min(TILE);
    let sixth = dt / dt.splat(T::of(6.0));
    let lines = stages(dt, slope, old, spare, len);

    let (whole, rest) = new[..len].split_at_mut(len / L::COUNT * L::COUNT);
    for (new, block) in whole.chunks_exact_mut(L::COUNT).zip(0..TILE / L::COUNT) {
        new.copy_from_slice(result(sixth, slope, lines, FIRST + block * L::COUNT).values());
    }
    if !rest.is_empty() {
        let last = result(sixth, slope, lines, FIRST + whole.len());
        rest.copy_from_slice(&last.values()[..rest.len()]);
    }
    lines
}

/// dx_i/dt = (x_{i+1} − x_{i−2})·x_{i−1} − x_i + F.
pub(super) struct Forward<T> {
    pub forcing: T,
}

impl<T: Real> Slope<T> for Forward<T> {
    #[inline(always)]
    fn at<L: Lanes<T>>(&self, zero: L, _: usize, x: &Line<T>, i: usize) -> L {
        let spread = zero.load(&x[i + 1..]) - zero.load(&x[i - 2..]);
        spread.mul_add(zero.load(&x[i - 1..]), zero.splat(self.forcing) - zero.load(&x[i..]))
    }
}

impl<T: Real> Update<T> for Forward<T> {
    #[inline(always)]
    fn update<L: Lanes<T>>(
        &self,
        zero: L,
        Tile { dt, old, new, spare: [a, b, c, ..], .. }: Tile<T>,
    ) -> T {
        runge_kutta(zero.splat(dt), &Self { ..*self }, old, [a, b, c], new);
        T::zero()
    }
}

/// The step whose derivative is taken.
pub(super) struct At<'a, T> {
    pub state: &'a [T],
    pub forcing: T,
}

impl<'a, T: Real> At<'a, T> {
    /// A tile's state at each stage.
    #[inline(always)]
    fn stages<L: Lanes<T>>(
        &self,
        dt: L,
        first: usize,
        len: usize,
        spare: &'a mut [Line<T>; 4],
    ) -> [&'a Line<T>; 4] {
        let [x, a, b, c] = spare;
        stages(
            dt,
            &Forward { forcing: self.forcing },
            line_of(self.state, first, len, x),
            [a, b, c],
            len,
        )
    }
}

pub(super) struct Tangent<'a, T> {
    pub at: At<'a, T>,
    /// The perturbation of the forcing.
    pub forcing: T,
}

/// dd_i/dt = (d_{i+1} − d_{i−2})·x_{i−1} + (x_{i+1} − x_{i−2})·d_{i−1} − d_i + δF.
struct Linearized<'a, T> {
    /// x at each stage.
    states: [&'a Line<T>; 4],
    /// δF.
    forcing: T,
}

impl<T: Real> Slope<T> for Linearized<'_, T> {
    #[inline(always)]
    fn at<L: Lanes<T>>(&self, zero: L, stage: usize, d: &Line<T>, i: usize) -> L {
        let x = self.states[stage];
        let own = zero.splat(self.forcing) - zero.load(&d[i..]);
        let perturbed_spread = zero.load(&d[i + 1..]) - zero.load(&d[i - 2..]);
        let slope = perturbed_spread.mul_add(zero.load(&x[i - 1..]), own);
        let spread = zero.load(&x[i + 1..]) - zero.load(&x[i - 2..]);
        spread.mul_add(zero.load(&d[i - 1..]), slope)
    }
}

impl<T: Real> Update<T> for Tangent<'_, T> {
    #[inline(always)]
    fn update<L: Lanes<T>>(
        &self,
        zero: L,
        Tile { first, dt, old, new, spare: [a, b, c, states @ ..] }: Tile<T>,
    ) -> T {
        let states = self.at.stages(zero.splat(dt), first, new.len(), states);
        let slope = Linearized { states, forcing: self.forcing };
        runge_kutta(zero.splat(dt), &slope, old, [a, b, c], new);
        T::zero()
    }
}

pub(super) struct Adjoint<'a, T> {
    pub at: At<'a, T>,
    /// Whether to return the gradient by the forcing.
    pub by_forcing: bool,
}

/// dg_i/dt = x_{i−2}·g_{i−1} − g_i − x_{i+1}·g_{i+2} + (x_{i+2} − x_{i−1})·g_{i+1}, back in time.
struct Transposed<'a, T> {
    /// x at each stage of the forward step.
    states: [&'a Line<T>; 4],
}

impl<T: Real> Slope<T> for Transposed<'_, T> {
    #[inline(always)]
    fn at<L: Lanes<T>>(&self, zero: L, stage: usize, g: &Line<T>, i: usize) -> L {
        let x = self.states[3 - stage];
        let pull = zero.load(&x[i - 2..]).mul_add(zero.load(&g[i - 1..]), -zero.load(&g[i..]));
        let pull = zero.load(&x[i + 1..]).neg_mul_add(zero.load(&g[i + 2..]), pull);
        (zero.load(&x[i + 2..]) - zero.load(&x[i - 1..])).mul_add(zero.load(&g[i + 1..]), pull)
    }
}

impl<T: Real> Update<T> for Adjoint<'_, T> {
    #[inline(always)]
    fn update<L: Lanes<T>>(
        &self,
        zero: L,
        Tile { first, dt, old, new, spare: [a, b, c, states @ ..] }: Tile<T>,
    ) -> T {
        let slope = Transposed { states: self.at.stages(zero.splat(dt), first, new.len(), states) };
        let lines = runge_kutta(zero.splat(dt), &slope, old, [a, b, c], new);
        if !self.by_forcing {
            return T::zero();
        }

        // F adds to every slope, so its gradient is the weighted sum over the stages and the
        // points.
        let [one, two, three, four] =
            lines.map(|line| line[FIRST..][..new.len()].iter().copied().sum::<T>());
        dt / T::of(6.0) * (one + two + two + three + three + four)
    }
}
