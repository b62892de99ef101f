//! Separable covariances.

use crate::fixed::{Pins, free_count};
use std::sync::Arc;
use varda_core::internal::scratch::Scratch;
use varda_core::internal::{Scaled, require};
use varda_core::{Covariance, Diagonal, Error, Real, Result};

/// Scales of 0 take one vector each. These are the most numbers that they may hold together.
const MOST_PINNED_VALUES: usize = 20_000_000;

/// A separable covariance, such as time × space. Variable `i` of the inner factor at `j` of the
/// outer one has the index `j·inner.size() + i`.
pub struct Kronecker<T> {
    product: Arc<Product<T>>,
    /// The product with its scales, in which 1 stands for each 0.
    scaled: Scaled<T>,
    /// The variables that only a scale of 0 holds fixed.
    pins: Pins<T>,
}

varda_core::opaque_debug!(Kronecker<T>);

impl<T: Real> Kronecker<T> {
    /// outer ⊗ inner. Both must have full rank, but for their variables with an sd of 0: a site
    /// that is fixed in space is fixed at every time.
    pub fn new(
        outer: impl Covariance<T> + 'static,
        inner: impl Covariance<T> + 'static,
    ) -> Result<Self> {
        require::length("the outer factor's rank", outer.rank(), free_count(&outer))?;
        require::length("the inner factor's rank", inner.rank(), free_count(&inner))?;
        require::at_least("the size of each factor", inner.size().min(outer.size()), 1)?;

        let product = Arc::new(Product { outer: Box::new(outer), inner: Box::new(inner) });
        let ones = Diagonal::isotropic(product.size(), T::one())?;
        Ok(Self { scaled: Scaled::new(product.clone(), ones)?, product, pins: Pins::default() })
    }

    /// Multiplies each variable by its own factor. With two correlations as the factors, these are
    /// the sds.
    ///
    /// A prior holds a variable with a scale of 0 fixed. Unless a factor fixes it already, it costs
    /// the memory of one more vector, and a pass over that in every product. Over 20 million such
    /// numbers are refused: fix whole sites or times in their factor, which costs nothing.
    pub fn with_scales(self, scales: Vec<T>) -> Result<Self> {
        let product = self.product;
        let checked = Diagonal::new(scales)?;
        let scales = checked.sd();
        let nonzero = scales.iter().map(|&scale| if scale.is_zero() { T::one() } else { scale });
        let scaled = self.scaled.with_scales(Diagonal::new(nonzero.collect())?)?;

        let mut pinned: Vec<usize> = (0..scales.len()).filter(|&k| scales[k].is_zero()).collect();
        if !pinned.is_empty() && product.rank() < product.size() {
            let variances = product.variances();
            pinned.retain(|&k| !variances[k].is_zero());
        }
        if pinned.len().saturating_mul(product.rank()) > MOST_PINNED_VALUES {
            let cause = format!(
                "{} of the {} sds of a separable covariance are 0, which is too many at that size",
                pinned.len(),
                scales.len()
            );
            let remedy = "Give the sd of 0 to whole sites or times, in their own factor.";
            return Err(Error::input(cause, remedy));
        }
        Ok(Self { pins: Pins::new(&*product, pinned), product, scaled })
    }
}

impl<T: Real> Covariance<T> for Kronecker<T> {
    fn size(&self) -> usize {
        self.scaled.size()
    }

    fn rank(&self) -> usize {
        self.scaled.rank() - self.pins.count()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.pins.widen(v, x, |v, x| self.scaled.root(v, x));
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.pins.narrow(x, v, |x, v| self.scaled.root_transpose(x, v));
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.pins.narrow(x, v, |x, v| self.scaled.whiten(x, v));
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.pins.widen(v, x, |v, x| self.scaled.whiten_transpose(v, x));
    }

    fn variances(&self) -> Vec<T> {
        let mut variances = self.scaled.variances();
        self.pins.clear(&mut variances);
        variances
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        if self.pins.count() == 0 {
            return self.scaled.weighted_variances(weights);
        }
        // The pins mix the controls, so the root is not separable. Take it column by column.
        let mut sum = vec![T::zero(); self.size()];
        let mut column = sum.clone();
        for (control, &weight) in weights.iter().enumerate() {
            let unit: Vec<T> = (0..weights.len()).map(|k| T::of(f64::from(k == control))).collect();
            self.root(&unit, &mut column);
            for (sum, &entry) in sum.iter_mut().zip(&column) {
                *sum += weight * entry * entry;
            }
        }
        sum
    }
}

/// outer ⊗ inner, whose root is the Kronecker product of their roots.
struct Product<T> {
    outer: Box<dyn Covariance<T>>,
    inner: Box<dyn Covariance<T>>,
}

/// Whether a vector holds variables or controls.
#[derive(Clone, Copy)]
enum Space {
    Variables,
    Controls,
}

impl Space {
    fn length<T: Real>(self, factor: &dyn Covariance<T>) -> usize {
        match self {
            Self::Variables => factor.size(),
            Self::Controls => factor.rank(),
        }
    }

    fn other(self) -> Self {
        match self {
            Self::Variables => Self::Controls,
            Self::Controls => Self::Variables,
        }
    }
}

impl<T: Real> Product<T> {
    /// Applies `job`, which maps into the space `into`, along the inner index and then the outer.
    fn both(
        &self,
        from: &[T],
        to: &mut [T],
        into: Space,
        job: impl Fn(&dyn Covariance<T>, &[T], &mut [T]),
    ) {
        if self.rank() == 0 {
            return to.fill(T::zero());
        }
        let stride = into.length(&*self.inner);
        let lines = into.other().length(&*self.outer);

        let mut scratch = Scratch::take();
        let after_inner = scratch.values::<T>(lines * stride);
        let inner_lines = from.chunks(into.other().length(&*self.inner));
        for (from, after_inner) in inner_lines.zip(after_inner.chunks_mut(stride)) {
            job(&*self.inner, from, after_inner);
        }

        let mut line = vec![T::zero(); lines];
        let mut result = vec![T::zero(); into.length(&*self.outer)];
        for first in 0..stride {
            for (line, &value) in line.iter_mut().zip(after_inner[first..].iter().step_by(stride)) {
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

    fn rank(&self) -> usize {
        self.outer.rank() * self.inner.rank()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, Space::Variables, |factor, v, x| factor.root(v, x));
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.both(x, v, Space::Controls, |factor, x, v| factor.root_transpose(x, v));
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.both(x, v, Space::Controls, |factor, x, v| factor.whiten(x, v));
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, Space::Variables, |factor, v, x| factor.whiten_transpose(v, x));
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
        let mut variances = vec![T::zero(); self.size()];
        self.both(weights, &mut variances, Space::Variables, |factor, from, to| {
            to.copy_from_slice(&factor.weighted_variances(from))
        });
        variances
    }
}
