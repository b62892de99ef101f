//! The LETKF's local analysis, with one grid point in each SIMD lane and no eigendecomposition.
//!
//! With Y the whitened, tapered anomalies of the observations and d their innovations, A = I + YᵀY/(N − 1). A row of
//! anomalies x becomes A^(−1/2)·x, and its mean gains xᵀA⁻¹Yᵀd/(N − 1). Householder reflections reduce A to a
//! tridiagonal T, and both functions of T come from shifted tridiagonal solves, which have no branch.
//!
//! A point's result does not depend on which points share its batch.

use crate::quadrature;
use varda_core::Real;
use varda_core::internal::scratch;
use varda_core::internal::simd::{Kernel, Lanes, Level};

/// One observation as a point sees it.
#[derive(Clone, Copy, Debug)]
pub struct LocalObservation {
    /// Its place in the table of observations.
    pub index: usize,
    /// The taper, which multiplies R⁻¹.
    pub weight: f64,
}

/// Some grid points to analyse.
pub struct LocalBatch<'a, T, P> {
    /// The number of members N, at least 2.
    pub members: usize,
    /// For each observation, its N whitened anomalies and then its whitened innovation.
    pub table: &'a [T],
    /// For each point, its observations and the rows of the state that lie there, N values a row, to update in place.
    pub points: P,
}

impl<'a, T: Real, P: Iterator<Item = (&'a [LocalObservation], &'a mut [T])>> LocalBatch<'a, T, P> {
    /// Analyses every point.
    pub fn analyze(self) {
        self.analyze_at(Level::best());
    }

    /// Analyses every point with one instruction set.
    pub fn analyze_at(self, level: Level) {
        let mut points: Vec<_> = self.points.filter(|point| !point.0.is_empty()).collect();
        level.run(Analysis { members: self.members, table: self.table, points: &mut points });
    }
}

type Point<'a, T> = (&'a [LocalObservation], &'a mut [T]);

struct Analysis<'a, 'b, T> {
    members: usize,
    table: &'a [T],
    points: &'b mut [Point<'a, T>],
}

/// Observations go into the Gram matrix this many at a time, so that they stay in the first-level cache.
const CHUNK: usize = 64;
/// The Gram matrix is formed in tiles of this many rows and columns.
const TILE: usize = 3;
/// A 512-bit register of `f32`.
const MOST_LANES: usize = 16;

struct Work<L> {
    size: usize,
    /// The lower triangle by rows: A, with Yᵀd as one more row. The reflectors take A's place.
    packed: Vec<L>,
    /// For each member, and then for the innovation, a chunk of observations.
    chunk: Vec<[L; CHUNK + 1]>,
    diagonal: Vec<L>,
    /// `off[k]` joins k − 1 and k.
    off: Vec<L>,
    /// The factor of each reflector.
    factors: Vec<L>,
    vectors: [Vec<L>; 6],
    nodes: Vec<(L, L)>,
    /// What the shifted solves keep of their forward pass.
    pivots: Vec<[(L, L); 4]>,
}

#[inline(always)]
fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

#[inline(always)]
fn dot<T, L: Lanes<T>>(zero: L, a: &[L], b: &[L]) -> L {
    let mut sums = [zero; 4];
    let ((a4, a1), (b4, b1)) = (a.as_chunks::<4>(), b[..a.len()].as_chunks::<4>());
    for (a, b) in a4.iter().zip(b4) {
        for k in 0..4 {
            sums[k] = a[k].mul_add(b[k], sums[k]);
        }
    }
    for (&a, &b) in a1.iter().zip(b1) {
        sums[0] = a.mul_add(b, sums[0]);
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}

/// Adds the products of the lines' first `count` values to the lower triangle.
#[inline(always)]
fn add_gram<T, L: Lanes<T>>(
    zero: L,
    groups: &[[[L; CHUNK + 1]; TILE]],
    count: usize,
    mut packed: &mut [L],
) {
    for (top, rows) in groups.iter().enumerate() {
        let (first, second, third);
        (first, packed) = packed.split_at_mut(TILE * top + 1);
        (second, packed) = packed.split_at_mut(TILE * top + 2);
        (third, packed) = packed.split_at_mut(TILE * top + 3);
        let before = first
            .as_chunks_mut::<TILE>()
            .0
            .iter_mut()
            .zip(second.as_chunks_mut().0)
            .zip(third.as_chunks_mut().0);
        for (cols, ((first, second), third)) in groups.iter().zip(before) {
            [*first, *second, *third] = tile([*first, *second, *third], rows, cols, count);
        }
        let sums = tile([[zero; TILE]; TILE], rows, rows, count);
        for (row, sums) in [first, second, third].into_iter().zip(sums) {
            for (entry, sum) in row[TILE * top..].iter_mut().zip(sums) {
                *entry = *entry + sum;
            }
        }
    }
}

#[inline(always)]
fn tile<T, L: Lanes<T>>(
    mut sums: [[L; TILE]; TILE],
    rows: &[[L; CHUNK + 1]; TILE],
    cols: &[[L; CHUNK + 1]; TILE],
    count: usize,
) -> [[L; TILE]; TILE] {
    for slot in 0..count.min(CHUNK) {
        for a in 0..TILE {
            for b in 0..TILE {
                sums[a][b] = rows[a][slot].mul_add(cols[b][slot], sums[a][b]);
            }
        }
    }
    sums
}

impl<T: Real> Kernel<T> for Analysis<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let (size, padded) = (self.members, (self.members + 1).next_multiple_of(TILE));
        let line = vec![zero; size];
        let mut work =
            scratch::reused().filter(|work: &Work<L>| work.size == size).unwrap_or_else(|| Work {
                size,
                packed: vec![zero; start(padded)],
                chunk: vec![[zero; CHUNK + 1]; padded],
                diagonal: line.clone(),
                off: line.clone(),
                factors: line.clone(),
                vectors: std::array::from_fn(|_| line.clone()),
                nodes: Vec::new(),
                pivots: vec![[(zero, zero); 4]; size],
            });
        for points in self.points.chunks_mut(L::COUNT) {
            work.form(zero, self.table, points);
            work.tridiagonalize(zero);
            work.choose_nodes(zero, points.len());
            work.update(zero, points);
        }
        let bytes = size_of_val(&work.packed[..]) + size_of_val(&work.chunk[..]);
        scratch::keep(work, bytes);
    }
}

impl<L> Work<L> {
    #[inline(always)]
    fn form<T: Real>(&mut self, zero: L, table: &[T], points: &[Point<T>])
    where
        L: Lanes<T>,
    {
        let size = self.size;
        let (most, scale) = (
            points.iter().map(|point| point.0.len()).max().unwrap_or(0),
            T::of(size as f64 - 1.0).recip(),
        );
        self.packed.fill(zero);
        for first in (0..most).step_by(CHUNK) {
            let count = CHUNK.min(most - first);
            for slot in 0..count {
                let (mut weights, mut sources) = (zero, [&table[..size + 1]; MOST_LANES]);
                for (lane, point) in points.iter().enumerate() {
                    // A point that has run out of observations takes any other, with a weight of zero.
                    let seen = point
                        .0
                        .get(first + slot)
                        .copied()
                        .unwrap_or(LocalObservation { weight: 0.0, ..point.0[0] });
                    weights.values_mut()[lane] = T::of(seen.weight) * scale;
                    sources[lane] = &table[seen.index * (size + 1)..][..size + 1];
                }
                let root = weights.sqrt();
                for (member, line) in self.chunk[..size + 1].iter_mut().enumerate() {
                    let mut values = zero;
                    for lane in 0..L::COUNT {
                        values.values_mut()[lane] = sources[lane][member];
                    }
                    line[slot] = values * root;
                }
            }
            add_gram(zero, self.chunk.as_chunks().0, count, &mut self.packed);
        }
        for k in 0..size {
            self.packed[start(k) + k] = self.packed[start(k) + k] + zero.splat(T::one());
        }
    }

    /// Works from the last row up. Each pass over the triangle applies the last reflection and multiplies by the next.
    #[inline(always)]
    fn tridiagonalize<T: Real>(&mut self, zero: L)
    where
        L: Lanes<T>,
    {
        let [old_v, old_w, v, w, ..] = &mut self.vectors;
        let (mut old_v, mut old_w, mut v, mut w) =
            (&mut old_v[..], &mut old_w[..], &mut v[..], &mut w[..]);
        old_v.fill(zero);
        old_w.fill(zero);
        let (tiny, half) = (zero.splat(T::min_positive_value().sqrt()), zero.splat(T::of(0.5)));
        for k in (0..self.size).rev() {
            let (above, row) = self.packed.split_at_mut(start(k));
            for j in 0..=k {
                row[j] = old_v[k].neg_mul_add(old_w[j], old_w[k].neg_mul_add(old_v[j], row[j]));
            }
            self.diagonal[k] = row[k];
            if k == 0 {
                break;
            }
            let row = &mut row[..k];
            let (length, last) = (dot(zero, row, row).sqrt(), row[k - 1]);
            let mut signed = length;
            for (signed, last) in signed.values_mut().iter_mut().zip(last.values()) {
                *signed = signed.copysign(*last);
            }
            row[k - 1] = last + signed;
            let factor = zero.splat(T::one()) / (signed * row[k - 1]).max(tiny);
            (self.off[k], self.factors[k]) = (-signed, factor);
            v[..k].copy_from_slice(row);
            w[..k].fill(zero);
            let mut i = k % 2;
            if i == 1 {
                above[0] = (old_v[0] + old_v[0]).neg_mul_add(old_w[0], above[0]);
                w[0] = above[0] * v[0];
            }
            while i < k {
                let (upper, lower) = above[start(i)..].split_at_mut(i + 1);
                let (upper, lower, sums) =
                    (&mut upper[..=i], &mut lower[..=i + 1], &mut w[..=i + 1]);
                let (ov, ow, nv) = (&old_v[..=i + 1], &old_w[..=i + 1], &v[..=i + 1]);
                let (ov0, ow0, v0, ov1, ow1, v1) =
                    (ov[i], ow[i], nv[i], ov[i + 1], ow[i + 1], nv[i + 1]);
                let (mut sum0, mut sum1) = (zero, zero);
                for j in 0..i {
                    let a = ov0.neg_mul_add(ow[j], ow0.neg_mul_add(ov[j], upper[j]));
                    let b = ov1.neg_mul_add(ow[j], ow1.neg_mul_add(ov[j], lower[j]));
                    (upper[j], lower[j]) = (a, b);
                    (sum0, sum1) = (a.mul_add(nv[j], sum0), b.mul_add(nv[j], sum1));
                    sums[j] = b.mul_add(v1, a.mul_add(v0, sums[j]));
                }
                let first = (ov0 + ov0).neg_mul_add(ow0, upper[i]);
                let across = ov1.neg_mul_add(ow0, ow1.neg_mul_add(ov0, lower[i]));
                let second = (ov1 + ov1).neg_mul_add(ow1, lower[i + 1]);
                (upper[i], lower[i], lower[i + 1]) = (first, across, second);
                sums[i] = across.mul_add(v1, first * v0) + sum0;
                sums[i + 1] = second.mul_add(v1, across * v0) + sum1;
                i += 2;
            }
            let along = half * factor * factor * dot(zero, &v[..k], w);
            for j in 0..k {
                w[j] = along.neg_mul_add(v[j], factor * w[j]);
            }
            std::mem::swap(&mut old_v, &mut v);
            std::mem::swap(&mut old_w, &mut w);
        }
    }

    /// Each lane gets the nodes for its own Gershgorin bound; spare nodes have no weight.
    #[inline(always)]
    fn choose_nodes<T: Real>(&mut self, zero: L, lanes: usize)
    where
        L: Lanes<T>,
    {
        let mut top = zero;
        for k in 0..self.size {
            let next = self.off.get(k + 1).copied().unwrap_or(zero);
            top = top.max(self.diagonal[k] + self.off[k].abs() + next.abs());
        }
        self.nodes.clear();
        for (lane, top) in top.values().iter().enumerate().take(lanes) {
            let nodes = quadrature::nodes::<T>(top.as_f64());
            self.nodes.resize(self.nodes.len().max(nodes.len().next_multiple_of(4)), (zero, zero));
            for (slot, &(shift, weight)) in self.nodes.iter_mut().zip(nodes) {
                (slot.0.values_mut()[lane], slot.1.values_mut()[lane]) =
                    (T::of(shift), T::of(weight));
            }
        }
    }

    #[inline(always)]
    fn reflect<T>(&self, zero: L, k: usize, x: &mut [L])
    where
        L: Lanes<T>,
    {
        let reflector = &self.packed[start(k)..][..k];
        let along = self.factors[k] * dot(zero, reflector, x);
        for (x, &v) in x.iter_mut().zip(reflector) {
            *x = along.neg_mul_add(v, *x);
        }
    }

    /// sum ← sum + Σ weight·(T + shift)⁻¹·x over `G` nodes, which run side by side to hide the divisions' latency.
    #[inline(always)]
    fn solve<T: Real, const G: usize>(
        &self,
        zero: L,
        nodes: &[(L, L); G],
        x: &[L],
        sum: &mut [L],
        kept: &mut [[(L, L); 4]],
    ) where
        L: Lanes<T>,
    {
        let one = zero.splat(T::one());
        let mut state = [(zero, zero); 4];
        for k in 0..self.size {
            for g in 0..G {
                let ratio = self.off[k] * state[g].0;
                // T is at least the identity, so no pivot is below 1 but by rounding.
                let pivot = ratio.neg_mul_add(self.off[k], self.diagonal[k] + nodes[g].0).max(one);
                state[g] = (one / pivot, ratio.neg_mul_add(state[g].1, x[k]));
            }
            kept[k] = state;
        }
        let (mut solved, mut off) = ([zero; G], zero);
        for k in (0..self.size).rev() {
            for g in 0..G {
                solved[g] = off.neg_mul_add(solved[g], kept[k][g].1) * kept[k][g].0;
                sum[k] = nodes[g].1.mul_add(solved[g], sum[k]);
            }
            off = self.off[k];
        }
    }

    #[inline(always)]
    fn update<T: Real>(&mut self, zero: L, points: &mut [Point<T>])
    where
        L: Lanes<T>,
    {
        let (size, mut vectors) = (self.size, std::mem::take(&mut self.vectors));
        let [x, sum, gain, ..] = &mut vectors;
        let mut kept = std::mem::take(&mut self.pivots);
        x.copy_from_slice(&self.packed[start(size)..][..size]);
        for k in (1..size).rev() {
            self.reflect(zero, k, x);
        }
        gain.fill(zero);
        self.solve(zero, &[(zero, zero.splat(T::one()))], x, gain, &mut kept);
        for row in 0..points.iter().map(|point| point.1.len() / size).max().unwrap_or(0) {
            x.fill(zero);
            for (lane, point) in points.iter().enumerate() {
                let values = point.1.get(row * size..(row + 1) * size).unwrap_or_default();
                x.iter_mut().zip(values).for_each(|(x, &value)| x.values_mut()[lane] = value);
            }
            // Taken from the first member, the anomalies of a row without spread are exactly zero.
            let (origin, mut offset) = (x[0], zero);
            for x in x.iter_mut() {
                *x = *x - origin;
                offset = offset + *x;
            }
            offset = offset / zero.splat(T::of(size as f64));
            for x in x.iter_mut() {
                *x = *x - offset;
            }
            for k in (1..size).rev() {
                self.reflect(zero, k, x);
            }
            let mean = origin + offset + dot(zero, x, gain);
            sum.fill(zero);
            for nodes in self.nodes.as_chunks::<4>().0 {
                self.solve(zero, nodes, x, sum, &mut kept);
            }
            for k in 1..size {
                self.reflect(zero, k, sum);
            }
            for (lane, point) in points.iter_mut().enumerate() {
                let values = point.1.get_mut(row * size..(row + 1) * size).unwrap_or_default();
                values
                    .iter_mut()
                    .zip(&*sum)
                    .for_each(|(value, sum)| *value = sum.values()[lane] + mean.values()[lane]);
            }
        }
        (self.vectors, self.pivots) = (vectors, kept);
    }
}
