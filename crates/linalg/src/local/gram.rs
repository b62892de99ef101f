//! Forms A = I + YᵀY/(N − 1) and Yᵀd/(N − 1), both from the Gram matrix of (Y d).

use super::{LocalObservation, Point, row_start};
use varda_core::Real;
use varda_core::internal::simd::Lanes;

/// Observations go into the Gram matrix this many at a time, so that they stay in the first-level
/// cache.
const CHUNK: usize = 64;
/// The Gram matrix is formed in tiles of this many rows and columns, whose sums stay in registers.
const TILE: usize = 3;
/// A 512-bit register of `f32`.
const MOST_LANES: usize = 16;

/// A column of (Y d), for one chunk of observations. The spare slot keeps the lines from lying a
/// power of two apart, where they would compete for the same places in the cache.
type Line<L> = [L; CHUNK + 1];

pub(super) struct Gram<L> {
    members: usize,
    /// The lower triangle by rows: A, with Yᵀd/(N − 1) as one more row, padded to whole tiles.
    packed: Vec<L>,
    /// A line for each member, and then one for the innovation.
    lines: Vec<Line<L>>,
}

impl<L: Copy> Gram<L> {
    #[inline(always)]
    pub fn new(zero: L, members: usize) -> Self {
        let padded = (members + 1).next_multiple_of(TILE);
        Self {
            members,
            packed: vec![zero; row_start(padded)],
            lines: vec![[zero; CHUNK + 1]; padded],
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.packed[..]) + size_of_val(&self.lines[..])
    }

    /// A's packed triangle, and Yᵀd/(N − 1).
    #[inline(always)]
    pub fn parts(&mut self) -> (&mut [L], &[L]) {
        let (triangle, below) = self.packed.split_at_mut(row_start(self.members));
        (triangle, &below[..self.members])
    }

    #[inline(always)]
    pub fn form<T: Real>(&mut self, zero: L, table: &[T], points: &[Point<T>])
    where
        L: Lanes<T>,
    {
        let most = points.iter().map(|point| point.observations.len()).max().unwrap_or(0);
        self.packed.fill(zero);
        for first in (0..most).step_by(CHUNK) {
            let count = CHUNK.min(most - first);
            self.gather(zero, table, points, first, count);
            let (groups, _) = self.lines.as_chunks();
            add_products(zero, groups, count, &mut self.packed);
        }

        for k in 0..self.members {
            let diagonal = row_start(k) + k;
            self.packed[diagonal] = self.packed[diagonal] + zero.splat(T::one());
        }
    }

    /// Fills the lines with `count` of each point's observations, from its `first` on. Each is
    /// multiplied by √(taper/(N − 1)).
    #[inline(always)]
    fn gather<T: Real>(
        &mut self,
        zero: L,
        table: &[T],
        points: &[Point<T>],
        first: usize,
        count: usize,
    ) where
        L: Lanes<T>,
    {
        let width = self.members + 1;
        let scale = T::of(self.members as f64 - 1.0).recip();
        for slot in 0..count {
            let mut weights = zero;
            let mut sources = [&table[..width]; MOST_LANES];
            for (lane, point) in points.iter().enumerate() {
                // A point that has run out of observations takes any other, with a weight of zero.
                let filler = LocalObservation { weight: 0.0, ..point.observations[0] };
                let seen = point.observations.get(first + slot).copied().unwrap_or(filler);
                weights.values_mut()[lane] = T::of(seen.weight) * scale;
                sources[lane] = &table[seen.index * width..][..width];
            }

            let root = weights.sqrt();
            for (member, line) in self.lines[..width].iter_mut().enumerate() {
                let mut values = zero;
                for lane in 0..L::COUNT {
                    values.values_mut()[lane] = sources[lane][member];
                }
                line[slot] = values * root;
            }
        }
    }
}

/// Adds the products of the lines' first `count` values to the lower triangle, three rows at once.
#[inline(always)]
fn add_products<T, L: Lanes<T>>(
    zero: L,
    groups: &[[Line<L>; TILE]],
    count: usize,
    mut packed: &mut [L],
) {
    for (group, rows) in groups.iter().enumerate() {
        let top = TILE * group;
        let (first, rest) = packed.split_at_mut(top + 1);
        let (second, rest) = rest.split_at_mut(top + 2);
        let (third, rest) = rest.split_at_mut(top + 3);
        packed = rest;

        // The whole tiles, left of the diagonal.
        let (first_tiles, _) = first.as_chunks_mut::<TILE>();
        let (second_tiles, _) = second.as_chunks_mut::<TILE>();
        let (third_tiles, _) = third.as_chunks_mut::<TILE>();
        let tiles = first_tiles.iter_mut().zip(second_tiles).zip(third_tiles);
        for (cols, ((first, second), third)) in groups.iter().zip(tiles) {
            [*first, *second, *third] = add_tile([*first, *second, *third], rows, cols, count);
        }

        // The tile on the diagonal, of which each row keeps only its own part.
        let sums = add_tile([[zero; TILE]; TILE], rows, rows, count);
        for (row, sums) in [first, second, third].into_iter().zip(sums) {
            for (entry, sum) in row[top..].iter_mut().zip(sums) {
                *entry = *entry + sum;
            }
        }
    }
}

/// `sums`, plus the product of each of `rows` with each of `cols`.
#[inline(always)]
fn add_tile<T, L: Lanes<T>>(
    mut sums: [[L; TILE]; TILE],
    rows: &[Line<L>; TILE],
    cols: &[Line<L>; TILE],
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
