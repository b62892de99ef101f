//! AᵀA for a tall A. Its entries are dot products of columns, which need no packing, as a general product would.

use std::ops::Range;
use varda_core::internal::simd::{Kernel, Lanes};
use varda_core::{Matrix, MatrixRef, Real};

/// Adds the Gram matrix of some rows to the lower triangle.
pub(crate) struct TallGram<'a, T> {
    pub matrix: MatrixRef<'a, T>,
    pub rows: Range<usize>,
    pub lower: &'a mut Matrix<T>,
}

/// A block of rows has this many bytes in each column, so that all its columns stay in the second-level cache.
const BLOCK_BYTES: usize = 2048;
/// A tile of sums, and the values that feed it, fill 16 registers.
const DOWN: usize = 4;
const ACROSS: usize = 3;

impl<T: Real> Kernel<T> for TallGram<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(self, zero: L) {
        let (size, height) = (self.matrix.cols(), BLOCK_BYTES / size_of::<T>());
        // One more register a column keeps the columns out of one another's cache sets.
        let (depth, padded) = (height / L::COUNT, size.next_multiple_of(DOWN * ACROSS));
        let mut block = vec![zero; padded * (depth + 1)];
        for first in self.rows.clone().step_by(height) {
            for (lanes, column) in block.chunks_exact_mut(depth + 1).zip(self.matrix.columns()) {
                let values = column[first..self.rows.end.min(first + height)].chunks_exact(L::COUNT);
                let (whole, rest) = (values.len(), values.remainder());
                for (lanes, values) in lanes.iter_mut().zip(values) {
                    *lanes = zero.load(values);
                }
                lanes[whole..].fill(zero);
                lanes[whole].values_mut()[..rest.len()].copy_from_slice(rest);
            }
            for top in (0..size).step_by(DOWN) {
                let down: [&[L]; DOWN] = std::array::from_fn(
                    #[inline(always)]
                    |k| &block[(top + k) * (depth + 1)..][..depth],
                );
                for left in (0..size.min(top + DOWN)).step_by(ACROSS) {
                    let across: [&[L]; ACROSS] = std::array::from_fn(
                        #[inline(always)]
                        |k| &block[(left + k) * (depth + 1)..][..depth],
                    );
                    let mut sums = [[zero; ACROSS]; DOWN];
                    for k in 0..depth {
                        for a in 0..DOWN {
                            for b in 0..ACROSS {
                                sums[a][b] = down[a][k].mul_add(across[b][k], sums[a][b]);
                            }
                        }
                    }
                    for (b, column) in
                        self.lower.as_mut_slice()[left * size..].chunks_exact_mut(size).take(ACROSS).enumerate()
                    {
                        for (a, entry) in column[top..].iter_mut().take(DOWN).enumerate() {
                            *entry += sums[a][b].values().iter().fold(T::zero(), |sum, &lane| sum + lane);
                        }
                    }
                }
            }
        }
    }
}
