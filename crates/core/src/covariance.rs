use crate::internal::{require, vector};
use crate::{Error, Real, Result};

/// A covariance C = S·Sᵀ, known by its root S, which has `size` rows and `rank` columns.
///
/// Callers pass slices of exactly the right lengths: `size` for x and `rank` for v.
pub trait Covariance<T: Real>: Send + Sync {
    /// The number of variables.
    fn size(&self) -> usize;

    /// The number of columns of S.
    fn rank(&self) -> usize {
        self.size()
    }

    /// x ← S·v.
    fn root(&self, v: &[T], x: &mut [T]);

    /// v ← Sᵀ·x.
    fn root_transpose(&self, x: &[T], v: &mut [T]);

    /// v ← S⁻¹·x, by the pseudo-inverse if the rank is low.
    fn whiten(&self, x: &[T], v: &mut [T]);

    /// x ← S⁻ᵀ·v.
    fn whiten_transpose(&self, v: &[T], x: &mut [T]);

    /// The diagonal of C.
    fn variances(&self) -> Vec<T> {
        self.weighted_variances(&vec![T::one(); self.rank()])
    }

    /// The diagonal of S·diag(weights)·Sᵀ. By default it takes `rank` products with S.
    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        let mut unit = vec![T::zero(); self.rank()];
        let mut column = vec![T::zero(); self.size()];
        let mut sum = vec![T::zero(); self.size()];
        for (index, &weight) in weights.iter().enumerate() {
            unit[index] = T::one();
            self.root(&unit, &mut column);
            unit[index] = T::zero();
            vector::update(&mut sum, &column, |sum, entry| sum + weight * entry * entry);
        }
        sum
    }

    /// The same covariance as a [`Diagonal`], if it is one.
    fn as_diagonal(&self) -> Option<&Diagonal<T>> {
        None
    }
}

/// Independent errors.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagonal<T> {
    sd: Vec<T>,
    /// 1/sd.
    weights: Vec<T>,
    /// Whether all the sds are the same.
    uniform: bool,
}

impl<T: Real> Diagonal<T> {
    /// Takes standard deviations, not variances.
    pub fn new(sd: Vec<T>) -> Result<Self> {
        let is_usable = |sd: T| sd > T::zero() && sd.is_finite() && sd.recip().is_finite();
        if let Some(index) = sd.iter().position(|&sd| !is_usable(sd)) {
            let cause = format!("the sd at index {index} is {}", sd[index]);
            return Err(Error::input(cause, "Every sd must be a finite number above zero."));
        }

        let weights = sd.iter().map(|sd| sd.recip()).collect();
        let uniform = sd.windows(2).all(|pair| pair[0] == pair[1]);
        Ok(Self { sd, weights, uniform })
    }

    /// The same standard deviation for `size` variables.
    pub fn isotropic(size: usize, sd: T) -> Result<Self> {
        require::positive("the sd", sd.as_f64())?;
        Self::new(vec![sd; size])
    }

    /// The standard deviations.
    pub fn sd(&self) -> &[T] {
        &self.sd
    }

    /// The reciprocal of the standard deviation, if all are the same: long vectors then need no
    /// pass over them.
    pub(crate) fn common_weight(&self) -> Option<T> {
        if self.uniform { self.weights.first().copied() } else { None }
    }

    pub(crate) fn weights(&self) -> &[T] {
        &self.weights
    }
}

fn multiply<T: Real>(factors: &[T], from: &[T], to: &mut [T]) {
    for ((to, &from), &factor) in to.iter_mut().zip(from).zip(factors) {
        *to = from * factor;
    }
}

impl<T: Real> Covariance<T> for Diagonal<T> {
    fn size(&self) -> usize {
        self.sd.len()
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        multiply(&self.sd, v, x);
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        multiply(&self.sd, x, v);
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        match self.common_weight() {
            Some(weight) => vector::update(v, x, move |_, x| x * weight),
            None => multiply(&self.weights, x, v),
        }
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.whiten(v, x);
    }
    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        self.sd.iter().zip(weights).map(|(&sd, &weight)| sd * sd * weight).collect()
    }
    fn as_diagonal(&self) -> Option<&Diagonal<T>> {
        Some(self)
    }
}
