//! A covariance with each variable multiplied by a scale of its own.

use super::{require, vector};
use crate::{Covariance, Diagonal, Error, Real, Result};
use std::sync::Arc;

/// D·C·D for a diagonal D.
pub struct Scaled<T> {
    inner: Arc<dyn Covariance<T>>,
    scales: Diagonal<T>,
}

impl<T: Real> Scaled<T> {
    /// One scale for each variable of `inner`.
    pub fn new(inner: Arc<dyn Covariance<T>>, scales: Diagonal<T>) -> Result<Self> {
        require::length("the list of scales", scales.size(), inner.size())?;
        if let Some(index) = scales.sd().iter().position(T::is_zero) {
            return Err(Error::input(
                format!("the sd at index {index} is 0, among correlated variables"),
                "Give it an sd above zero, or hold it fixed in a block of its own with \
                 `BlockDiagonal::join`.",
            ));
        }
        Ok(Self { inner, scales })
    }

    /// The same inner covariance with other scales.
    pub fn with_scales(self, scales: Diagonal<T>) -> Result<Self> {
        Self::new(self.inner, scales)
    }

    /// D.
    pub fn scales(&self) -> &Diagonal<T> {
        &self.scales
    }

    /// `rule` of each value and its scale.
    fn each(&self, x: &[T], rule: impl Fn(T, T) -> T) -> Vec<T> {
        x.iter().zip(self.scales.sd()).map(|(&x, &scale)| rule(x, scale)).collect()
    }
}

impl<T: Real> Covariance<T> for Scaled<T> {
    fn size(&self) -> usize {
        self.inner.size()
    }

    fn rank(&self) -> usize {
        self.inner.rank()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.inner.root(v, x);
        vector::update(x, self.scales.sd(), |x, scale| x * scale);
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.inner.root_transpose(&self.each(x, |x, scale| x * scale), v);
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.inner.whiten(&self.each(x, |x, scale| x / scale), v);
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.inner.whiten_transpose(v, x);
        vector::update(x, self.scales.sd(), |x, scale| x / scale);
    }

    fn variances(&self) -> Vec<T> {
        self.each(&self.inner.variances(), |variance, scale| variance * scale * scale)
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        let unscaled = self.inner.weighted_variances(weights);
        self.each(&unscaled, |variance, scale| variance * scale * scale)
    }
}
