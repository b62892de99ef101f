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

    /// The same covariance as a [`Diagonal`], if it is one and has full rank.
    fn as_diagonal(&self) -> Option<&Diagonal<T>> {
        None
    }

    /// The same covariance as a [`Diagonal`] of any rank.
    #[doc(hidden)]
    fn as_independent(&self) -> Option<&Diagonal<T>> {
        self.as_diagonal()
    }
}

/// Independent errors.
///
/// A variable with an sd of 0 is certain: as a prior, this holds it at its mean. The root has no
/// column for it, so the rank is the number of sds above zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagonal<T> {
    sd: Vec<T>,
    /// 1/sd, for each sd above zero.
    weights: Vec<T>,
    /// Whether all the sds are the same.
    uniform: bool,
    /// The variable that each column of the root belongs to, if some variables have none.
    uncertain: Option<Vec<usize>>,
}

impl<T: Real> Diagonal<T> {
    /// Takes standard deviations, not variances.
    pub fn new(sd: Vec<T>) -> Result<Self> {
        let is_invertible = |sd: T| sd > T::zero() && sd.is_finite() && sd.recip().is_finite();
        if let Some(index) = sd.iter().position(|&sd| !(sd.is_zero() || is_invertible(sd))) {
            return Err(Error::input(
                format!("the sd at index {index} is {}", sd[index]),
                "Every sd must be a finite number above zero, or 0 to hold an unknown fixed.",
            ));
        }

        let mut weights: Vec<T> = sd.iter().map(|sd| sd.recip()).collect();
        let mut uncertain = None;
        if sd.contains(&T::zero()) {
            weights.retain(|weight| weight.is_finite());
            uncertain = Some((0..sd.len()).filter(|&index| sd[index] > T::zero()).collect());
        }
        let uniform = sd.windows(2).all(|pair| pair[0] == pair[1]);
        Ok(Self { sd, weights, uniform, uncertain })
    }

    /// The same standard deviation for `size` variables.
    pub fn isotropic(size: usize, sd: T) -> Result<Self> {
        if !sd.is_zero() {
            require::positive("the sd", sd.as_f64())?;
        }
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

    /// From a value for each column of the root, those of the variables. A certain one gets the
    /// default: zero, or false.
    pub(crate) fn by_variable<V: Copy + Default>(&self, by_column: &[V]) -> Vec<V> {
        let Some(uncertain) = &self.uncertain else { return by_column.to_vec() };
        let mut by_variable = vec![V::default(); self.sd.len()];
        for (&index, &value) in uncertain.iter().zip(by_column) {
            by_variable[index] = value;
        }
        by_variable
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

    fn rank(&self) -> usize {
        self.weights.len()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        let Some(uncertain) = &self.uncertain else { return multiply(&self.sd, v, x) };
        x.fill(T::zero());
        for (&index, &v) in uncertain.iter().zip(v) {
            x[index] = v * self.sd[index];
        }
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        let Some(uncertain) = &self.uncertain else { return multiply(&self.sd, x, v) };
        for (&index, v) in uncertain.iter().zip(v) {
            *v = x[index] * self.sd[index];
        }
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        if let Some(uncertain) = &self.uncertain {
            for (column, &index) in uncertain.iter().enumerate() {
                v[column] = x[index] * self.weights[column];
            }
        } else if let Some(weight) = self.common_weight() {
            vector::update(v, x, move |_, x| x * weight);
        } else {
            multiply(&self.weights, x, v);
        }
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        let Some(uncertain) = &self.uncertain else { return self.whiten(v, x) };
        x.fill(T::zero());
        for (column, &index) in uncertain.iter().enumerate() {
            x[index] = v[column] * self.weights[column];
        }
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        let mut variances = self.by_variable(weights);
        vector::update(&mut variances, &self.sd, |weight, sd| sd * sd * weight);
        variances
    }

    fn as_diagonal(&self) -> Option<&Diagonal<T>> {
        self.uncertain.is_none().then_some(self)
    }

    fn as_independent(&self) -> Option<&Diagonal<T>> {
        Some(self)
    }
}
