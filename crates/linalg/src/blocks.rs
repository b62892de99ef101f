//! Independent groups of variables.

use std::ops::Range;
use varda_core::{Covariance, Gaussian, Real, Result};

/// Groups of variables that are independent of each other, such as the observations of different
/// times.
#[derive(Clone)]
pub struct BlockDiagonal<T> {
    parts: Vec<Gaussian<T>>,
}

varda_core::opaque_debug!(BlockDiagonal<T>);

impl<T: Real> BlockDiagonal<T> {
    /// Joins independent Gaussians end to end.
    pub fn join(parts: Vec<Gaussian<T>>) -> Result<Gaussian<T>> {
        let mean = parts.iter().flat_map(Gaussian::mean).copied().collect();
        if parts.iter().all(|part| part.covariance().as_diagonal().is_some()) {
            return Gaussian::diagonal(mean, parts.iter().flat_map(Gaussian::sd).collect());
        }
        Gaussian::new(mean, Self { parts })
    }

    /// Each block, with its places among the variables x and among the controls v.
    fn blocks(&self) -> impl Iterator<Item = Block<'_, T>> {
        let mut variables = 0..0;
        let mut controls = 0..0;
        self.parts.iter().map(Gaussian::covariance).map(move |covariance| {
            variables = variables.end..variables.end + covariance.size();
            controls = controls.end..controls.end + covariance.rank();
            Block { covariance, variables: variables.clone(), controls: controls.clone() }
        })
    }
}

struct Block<'a, T> {
    covariance: &'a dyn Covariance<T>,
    variables: Range<usize>,
    controls: Range<usize>,
}

impl<T: Real> Covariance<T> for BlockDiagonal<T> {
    fn size(&self) -> usize {
        self.parts.iter().map(Gaussian::size).sum()
    }

    fn rank(&self) -> usize {
        self.parts.iter().map(|part| part.covariance().rank()).sum()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        for block in self.blocks() {
            block.covariance.root(&v[block.controls], &mut x[block.variables]);
        }
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        for block in self.blocks() {
            block.covariance.root_transpose(&x[block.variables], &mut v[block.controls]);
        }
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        for block in self.blocks() {
            block.covariance.whiten(&x[block.variables], &mut v[block.controls]);
        }
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        for block in self.blocks() {
            block.covariance.whiten_transpose(&v[block.controls], &mut x[block.variables]);
        }
    }

    fn variances(&self) -> Vec<T> {
        self.parts.iter().flat_map(|part| part.covariance().variances()).collect()
    }
}
