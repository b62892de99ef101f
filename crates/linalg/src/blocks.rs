use varda_core::{Covariance, Gaussian, Real, Result};

/// Groups of variables that are independent of each other, such as the observations of different times.
#[derive(Clone)]
pub struct BlockDiagonal<T>(Vec<Gaussian<T>>);

varda_core::opaque_debug!(BlockDiagonal<T>);

impl<T: Real> BlockDiagonal<T> {
    /// Joins independent Gaussians end to end.
    pub fn join(parts: Vec<Gaussian<T>>) -> Result<Gaussian<T>> {
        let mean = parts.iter().flat_map(Gaussian::mean).copied().collect();
        if parts.iter().all(|part| part.covariance().as_diagonal().is_some()) {
            return Gaussian::diagonal(mean, parts.iter().flat_map(Gaussian::sd).collect());
        }
        Gaussian::new(mean, Self(parts))
    }

    /// Hands each block its part of `from` and `to`. `widening` says that `from` has the ranks and `to` the sizes.
    fn each(
        &self,
        mut from: &[T],
        mut to: &mut [T],
        widening: bool,
        job: impl Fn(&dyn Covariance<T>, &[T], &mut [T]),
    ) {
        for block in self.0.iter().map(Gaussian::covariance) {
            let (taken, given) =
                if widening { (block.rank(), block.size()) } else { (block.size(), block.rank()) };
            job(block, &from[..taken], &mut to[..given]);
            (from, to) = (&from[taken..], &mut to[given..]);
        }
    }
}

impl<T: Real> Covariance<T> for BlockDiagonal<T> {
    fn size(&self) -> usize {
        self.0.iter().map(Gaussian::size).sum()
    }
    fn rank(&self) -> usize {
        self.0.iter().map(|part| part.covariance().rank()).sum()
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        self.each(v, x, true, |block, v, x| block.root(v, x));
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.each(x, v, false, |block, x, v| block.root_transpose(x, v));
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.each(x, v, false, |block, x, v| block.whiten(x, v));
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.each(v, x, true, |block, v, x| block.whiten_transpose(v, x));
    }
    fn variances(&self) -> Vec<T> {
        self.0.iter().flat_map(|part| part.covariance().variances()).collect()
    }
}
