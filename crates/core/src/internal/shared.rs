//! A Gaussian's covariance, for whatever takes a covariance by value.

use crate::{Covariance, Gaussian, Real};

/// The covariance of this Gaussian.
pub struct CovarianceOf<T>(pub Gaussian<T>);

impl<T: Real> Covariance<T> for CovarianceOf<T> {
    fn size(&self) -> usize {
        self.0.size()
    }

    fn rank(&self) -> usize {
        self.0.covariance().rank()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.0.covariance().root(v, x);
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.0.covariance().root_transpose(x, v);
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.0.covariance().whiten(x, v);
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.0.covariance().whiten_transpose(v, x);
    }

    fn variances(&self) -> Vec<T> {
        self.0.covariance().variances()
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        self.0.covariance().weighted_variances(weights)
    }
}
