//! The LETKF's local analysis, with one grid point in each SIMD lane and no eigendecomposition.
//!
//! With Y the whitened, tapered anomalies of the observations and d their innovations,
//! A = I + YᵀY/(N − 1). A row of anomalies x becomes A^(−1/2)·x, and its mean gains
//! xᵀA⁻¹Yᵀd/(N − 1). For each batch of points:
//!
//! 1. [`gram`] forms A and Yᵀd/(N − 1).
//! 2. [`tridiagonal`] reduces A to T = QᵀA·Q by Householder reflections.
//! 3. [`update`] applies both functions of T by shifted tridiagonal solves, which have no branch.
//!    The shifts come from [`quadrature`].
//!
//! A point's result does not depend on which points share its batch.

mod gram;
mod quadrature;
mod tridiagonal;
mod update;

use gram::Gram;
use tridiagonal::Tridiagonal;
use update::Update;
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
    /// For each point, its observations and the rows of the state that lie there, N values a
    /// row, to update in place.
    pub points: P,
}

impl<'a, T: Real, P: Iterator<Item = (&'a [LocalObservation], &'a mut [T])>> LocalBatch<'a, T, P> {
    /// Analyses every point.
    pub fn analyze(self) {
        self.analyze_at(Level::best());
    }

    /// Analyses every point with one instruction set.
    pub fn analyze_at(self, level: Level) {
        let mut points: Vec<_> = self
            .points
            .map(|(observations, rows)| Point { observations, rows })
            .filter(|point| !point.observations.is_empty())
            .collect();
        level.run(Analysis { members: self.members, table: self.table, points: &mut points });
    }
}

/// A grid point that sees at least one observation.
struct Point<'a, T> {
    observations: &'a [LocalObservation],
    rows: &'a mut [T],
}

struct Analysis<'a, 'b, T> {
    members: usize,
    table: &'a [T],
    points: &'b mut [Point<'a, T>],
}

/// The memory of the three steps, which a thread keeps between calls.
struct Work<L> {
    members: usize,
    gram: Gram<L>,
    tridiagonal: Tridiagonal<L>,
    update: Update<L>,
}

impl<T: Real> Kernel<T> for Analysis<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let members = self.members;
        let mut work = match scratch::reused::<Work<L>>() {
            Some(work) if work.members == members => work,
            _ => Work {
                members,
                gram: Gram::new(zero, members),
                tridiagonal: Tridiagonal::new(zero, members),
                update: Update::new(zero, members),
            },
        };

        for points in self.points.chunks_mut(L::COUNT) {
            work.gram.form(zero, self.table, points);
            let (triangle, projected) = work.gram.parts();
            work.tridiagonal.reduce(zero, triangle);
            work.update.prepare(zero, &work.tridiagonal, triangle, projected, points.len());
            work.update.apply(zero, &work.tridiagonal, triangle, points);
        }

        let bytes = work.gram.bytes();
        scratch::keep(work, bytes);
    }
}

/// Where a row begins in a lower triangle that is packed row after row.
#[inline(always)]
fn row_start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// a·b in each lane, over the length of `a`. Four running sums hide the latency of each.
#[inline(always)]
fn dot<T, L: Lanes<T>>(zero: L, a: &[L], b: &[L]) -> L {
    let (a_fours, a_rest) = a.as_chunks::<4>();
    let (b_fours, b_rest) = b[..a.len()].as_chunks::<4>();
    let mut sums = [zero; 4];
    for (a, b) in a_fours.iter().zip(b_fours) {
        for k in 0..4 {
            sums[k] = a[k].mul_add(b[k], sums[k]);
        }
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sums[0] = a.mul_add(b, sums[0]);
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}
