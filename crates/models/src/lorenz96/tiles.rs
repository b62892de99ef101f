//! Cuts a ring into tiles that are updated in place, each while it sits in the first-level cache.
//!
//! A tile carries a margin of old values on each side. Every pass runs over the margins too and
//! spoils a little more of them, but never reaches the tile itself.

use varda_core::Real;
use varda_core::internal::scratch::Scratch;
use varda_core::internal::simd::{Kernel, Lanes, Level};
use varda_core::internal::{is_in_pool, spread};

pub(super) const TILE: usize = 288;
/// The adjoint reaches furthest: 11 points to either side.
pub(super) const MARGIN: usize = 16;
/// Room for neighbours beyond the margins, which keeps the tiles on cache lines.
pub(super) const PAD: usize = 16;
/// Where the tile itself begins in its line.
pub(super) const FIRST: usize = PAD + MARGIN;
const LINE: usize = TILE + 2 * FIRST;
/// A ring goes to the threads in up to 32 arcs of about this length or more.
const ARC: usize = 6 * TILE;

pub(super) type Line<T> = [T; LINE];

/// A tile in hand.
pub(super) struct Tile<'a, T> {
    /// Its first point on the ring.
    pub first: usize,
    pub dt: T,
    pub old: &'a Line<T>,
    pub new: &'a mut [T],
    pub spare: &'a mut [Line<T>; 7],
}

/// What is done to each tile.
pub(super) trait Update<T>: Sync {
    /// Fills `tile.new`, and returns the tile's part of a sum.
    fn update<L: Lanes<T>>(&self, zero: L, tile: Tile<T>) -> T;
}

/// Fills `values` from the point `MARGIN` before `first`, going round the ring as often as needed.
#[inline(always)]
fn copy_round<T: Real>(ring: &[T], first: usize, mut values: &mut [T]) {
    let mut from = (first + MARGIN * ring.len() - MARGIN) % ring.len();
    while !values.is_empty() {
        let (part, rest) = values.split_at_mut(values.len().min(ring.len() - from));
        part.copy_from_slice(&ring[from..from + part.len()]);
        from = 0;
        values = rest;
    }
}

/// The line of a ring that stays as it is: in place, or near the ends as a copy in `spare`.
#[inline(always)]
pub(super) fn line_of<'a, T: Real>(
    ring: &'a [T],
    first: usize,
    len: usize,
    spare: &'a mut Line<T>,
) -> &'a Line<T> {
    if first >= FIRST
        && let Some(line) = ring[first - FIRST..].first_chunk()
    {
        return line;
    }
    copy_round(ring, first, &mut spare[PAD..FIRST + len + MARGIN]);
    spare
}

/// Some tiles in a row, with the old values beyond their ends.
struct Arc<'a, T, U> {
    first: usize,
    values: &'a mut [T],
    beyond: [[T; MARGIN]; 2],
    dt: T,
    update: &'a U,
}

impl<T: Real, U: Update<T>> Kernel<T> for Arc<'_, T, U> {
    type Output = T;

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) -> T {
        let mut scratch = Scratch::take();
        let (lines, _) = scratch.values::<T>(8 * LINE).as_chunks_mut::<LINE>();
        // Stale values beyond the margins do no harm, but subnormal ones would be slow.
        for line in lines.iter_mut() {
            line[PAD - 2..PAD].fill(T::zero());
            line[FIRST + self.values.len().min(TILE) + MARGIN..][..PAD].fill(T::zero());
        }
        let Some((spare, [old])) = lines.split_first_chunk_mut() else { return T::zero() };

        let [mut behind, ahead] = self.beyond;
        let mut total = T::zero();
        for start in (0..self.values.len()).step_by(TILE) {
            let rest = &mut self.values[start..];
            let len = rest.len().min(TILE);
            let near = rest.len().min(TILE + MARGIN);

            // The tile's old values between their margins. Its end is the next tile's margin.
            old[PAD..FIRST].copy_from_slice(&behind);
            old[FIRST..][..near].copy_from_slice(&rest[..near]);
            old[FIRST + near..FIRST + len + MARGIN].copy_from_slice(&ahead[..len + MARGIN - near]);
            behind.copy_from_slice(&old[PAD + TILE..FIRST + TILE]);

            let tile =
                Tile { first: self.first + start, dt: self.dt, old, new: &mut rest[..len], spare };
            total += self.update.update(zero, tile);
        }
        total
    }
}

/// Updates the whole ring, and returns the sum of what the tiles return.
pub(super) fn sweep<T: Real>(level: Level, ring: &mut [T], dt: T, update: &impl Update<T>) -> T {
    let beyond = |first: usize, len: usize| {
        let mut beyond = [[T::zero(); MARGIN]; 2];
        copy_round(ring, first, &mut beyond[0]);
        copy_round(ring, first + len + MARGIN, &mut beyond[1]);
        beyond
    };
    if ring.len() < 2 * ARC {
        let beyond = beyond(0, ring.len());
        return level.run(Arc { first: 0, values: ring, beyond, dt, update });
    }

    // Every arc's margins are copied before any arc is updated.
    let points = ring.len();
    let arc_count = (points / ARC).next_multiple_of(2).min(32);
    let len = points.div_ceil(arc_count).next_multiple_of(TILE);
    let margins: Vec<_> =
        (0..points).step_by(len).map(|first| beyond(first, len.min(points - first))).collect();
    let mut arcs = Vec::with_capacity(margins.len());
    for (index, values) in ring.chunks_mut(len).enumerate() {
        arcs.push(Arc { first: index * len, values, beyond: margins[index], dt, update });
    }

    // From outside the pool, waking it takes as long as several arcs do.
    let threads = is_in_pool() || points > 16 * ARC;
    spread(arcs, threads, |arc| level.run(arc)).into_iter().sum()
}
