//! Separable covariances.

use crate::delegate::delegate_covariance;
use std::sync::Arc;
use varda_core::internal::{Scaled, require};
use varda_core::{Covariance, Diagonal, Real, Result};

/// A separable covariance, such as time × space. Variable `i` of the inner factor at `j` of the
/// outer one has the index `j·inner.size() + i`.
pub struct Kronecker<T> {
    scaled: Scaled<T>,
}

varda_core::opaque_debug!(Kronecker<T>);

impl<T: Real> Kronecker<T> {
    /// outer ⊗ inner. Both must have full rank.
    pub fn new(
        outer: impl Covariance<T> + 'static,
        inner: impl Covariance<T> + 'static,
    ) -> Result<Self> {
        require::length("the outer factor's rank", outer.rank(), outer.size())?;
        require::length("the inner factor's rank", inner.rank(), inner.size())?;
        require::at_least("the size of each factor", inner.size().min(outer.size()), 1)?;

        let product = Product { outer: Box::new(outer), inner: Box::new(inner) };
        let ones = Diagonal::isotropic(product.size(), T::one())?;
        Ok(Self { scaled: Scaled::new(Arc::new(product), ones)? })
    }

    /// Multiplies each variable by its own factor. With two correlations as the factors, these are
    /// the sds.
    pub fn with_scales(self, scales: Vec<T>) -> Result<Self> {
        Ok(Self { scaled: self.scaled.with_scales(Diagonal::new(scales)?)? })
    }
}

impl<T: Real> Covariance<T> for Kronecker<T> {
    delegate_covariance!();

    fn variances(&self) -> Vec<T> {
        self.scaled.variances()
    }
}

/// outer ⊗ inner, whose root is the Kronecker product of their roots.
struct Product<T> {
    outer: Box<dyn Covariance<T>>,
    inner: Box<dyn Covariance<T>>,
}

impl<T: Real> Product<T> {
    /// Applies `job` along the inner index, and then along the outer one.
    fn both(&self, from: &[T], to: &mut [T], job: impl Fn(&dyn Covariance<T>, &[T], &mut [T])) {
        let stride = self.inner.size();
        for (from, to) in from.chunks(stride).zip(to.chunks_mut(stride)) {
            job(&*self.inner, from, to);
        }

        let mut line = vec![T::zero(); self.outer.size()];
        let mut result = line.clone();
        for first in 0..stride {
            for (line, &value) in line.iter_mut().zip(to[first..].iter().step_by(stride)) {
                *line = value;
            }
            job(&*self.outer, &line, &mut result);
            for (to, &value) in to[first..].iter_mut().step_by(stride).zip(&result) {
                *to = value;
            }
        }
    }
}

impl<T: Real> Covariance<T> for Product<T> {
    fn size(&self) -> usize {
        self.outer.size() * self.inner.size()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, |factor, v, x| factor.root(v, x));
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.both(x, v, |factor, x, v| factor.root_transpose(x, v));
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.both(x, v, |factor, x, v| factor.whiten(x, v));
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, |factor, v, x| factor.whiten_transpose(v, x));
    }

    fn variances(&self) -> Vec<T> {
        let inner = self.inner.variances();
        self.outer
            .variances()
            .into_iter()
            .flat_map(|outer| inner.iter().map(move |&inner| outer * inner))
            .collect()
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        let mut variances = weights.to_vec();
        self.both(weights, &mut variances, |factor, from, to| {
            to.copy_from_slice(&factor.weighted_variances(from))
        });
        variances
    }
}
