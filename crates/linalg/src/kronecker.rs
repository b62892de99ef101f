use varda_core::Diagonal;
use varda_core::internal::require;
use varda_core::internal::vector;
use varda_core::{Covariance, Real, Result};

/// A separable covariance, such as time × space. Variable `i` of the inner factor at `j` of the outer one has the
/// index `j·inner.size() + i`.
pub struct Kronecker<T> {
    outer: Box<dyn Covariance<T>>,
    inner: Box<dyn Covariance<T>>,
    scales: Diagonal<T>,
}

varda_core::opaque_debug!(Kronecker<T>);

impl<T: Real> Kronecker<T> {
    /// outer ⊗ inner. Both must have full rank.
    pub fn new(outer: impl Covariance<T> + 'static, inner: impl Covariance<T> + 'static) -> Result<Self> {
        require::length("the outer factor's rank", outer.rank(), outer.size())?;
        require::length("the inner factor's rank", inner.rank(), inner.size())?;
        require::at_least("the size of each factor", inner.size().min(outer.size()), 1)?;
        let scales = Diagonal::isotropic(outer.size() * inner.size(), T::one())?;
        Ok(Self { outer: Box::new(outer), inner: Box::new(inner), scales })
    }

    /// Multiplies each variable by its own factor. With two correlations as the factors, these are the sds.
    pub fn with_scales(self, scales: Vec<T>) -> Result<Self> {
        require::length("the list of scales", scales.len(), self.scales.size())?;
        Ok(Self { scales: Diagonal::new(scales)?, ..self })
    }

    fn scaled(&self, x: &[T], rule: impl Fn(T, T) -> T) -> Vec<T> {
        x.iter().zip(self.scales.sd()).map(|(&x, &scale)| rule(x, scale)).collect()
    }

    /// Applies `job` along the inner index, and then along the outer one.
    fn both(&self, from: &[T], to: &mut [T], job: impl Fn(&dyn Covariance<T>, &[T], &mut [T])) {
        let stride = self.inner.size();
        from.chunks(stride).zip(to.chunks_mut(stride)).for_each(|(from, to)| job(&*self.inner, from, to));
        let (mut line, mut result) = (vec![T::zero(); self.outer.size()], vec![T::zero(); self.outer.size()]);
        for first in 0..stride {
            line.iter_mut().zip(to[first..].iter().step_by(stride)).for_each(|(line, &value)| *line = value);
            job(&*self.outer, &line, &mut result);
            to[first..].iter_mut().step_by(stride).zip(&result).for_each(|(to, &value)| *to = value);
        }
    }
}

impl<T: Real> Covariance<T> for Kronecker<T> {
    fn size(&self) -> usize {
        self.outer.size() * self.inner.size()
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, |factor, v, x| factor.root(v, x));
        vector::update(x, self.scales.sd(), |x, scale| x * scale);
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.both(&self.scaled(x, |x, scale| x * scale), v, |factor, x, v| factor.root_transpose(x, v));
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.both(&self.scaled(x, |x, scale| x / scale), v, |factor, x, v| factor.whiten(x, v));
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.both(v, x, |factor, v, x| factor.whiten_transpose(v, x));
        vector::update(x, self.scales.sd(), |x, scale| x / scale);
    }
    fn variances(&self) -> Vec<T> {
        let inner = self.inner.variances();
        let products: Vec<T> = self
            .outer
            .variances()
            .into_iter()
            .flat_map(|outer| inner.iter().map(move |&inner| outer * inner))
            .collect();
        self.scaled(&products, |variance, scale| variance * scale * scale)
    }
    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        let mut variances = weights.to_vec();
        self.both(weights, &mut variances, |factor, from, to| to.copy_from_slice(&factor.weighted_variances(from)));
        self.scaled(&variances, |variance, scale| variance * scale * scale)
    }
}
