use crate::internal::{WORTH_A_THREAD, require, spread, vector};
use crate::{Covariance, Diagonal, Matrix, Real, Result, Seed};
use std::sync::Arc;

/// Values with their error covariance: a prior, or a set of observations. Cloning it is cheap.
#[derive(Clone)]
pub struct Gaussian<T> {
    mean: Arc<[T]>,
    covariance: Arc<dyn Covariance<T>>,
}

impl<T: Real> Gaussian<T> {
    /// Values with any covariance.
    pub fn new(mean: Vec<T>, covariance: impl Covariance<T> + 'static) -> Result<Self> {
        require::length("the covariance", covariance.size(), mean.len())?;
        require::finite("the mean or the observed value", &mean)?;
        Ok(Self { mean: mean.into(), covariance: Arc::new(covariance) })
    }

    /// Independent errors with one standard deviation.
    pub fn isotropic(mean: Vec<T>, sd: T) -> Result<Self> {
        let covariance = Diagonal::isotropic(mean.len(), sd)?;
        Self::new(mean, covariance)
    }

    /// Independent errors, each with its own standard deviation. In a prior, an sd of 0 holds that
    /// unknown at its mean. Observations with one are refused where they are used.
    pub fn diagonal(mean: Vec<T>, sd: Vec<T>) -> Result<Self> {
        Self::new(mean, Diagonal::new(sd)?)
    }

    /// Other values with the same covariance.
    pub fn with_mean(&self, mean: Vec<T>) -> Result<Self> {
        require::length("the new mean", mean.len(), self.size())?;
        require::finite("the new mean", &mean)?;
        Ok(Self { mean: mean.into(), covariance: self.covariance.clone() })
    }

    /// The number of values.
    pub fn size(&self) -> usize {
        self.mean.len()
    }

    /// The values.
    pub fn mean(&self) -> &[T] {
        &self.mean
    }

    /// The covariance of their errors.
    pub fn covariance(&self) -> &dyn Covariance<T> {
        &*self.covariance
    }

    pub(crate) fn shared_covariance(&self) -> Arc<dyn Covariance<T>> {
        self.covariance.clone()
    }

    /// The standard deviation of each value.
    pub fn sd(&self) -> Vec<T> {
        match self.covariance.as_independent() {
            Some(diagonal) => diagonal.sd().to_vec(),
            None => self.covariance.variances().into_iter().map(T::sqrt).collect(),
        }
    }

    /// The indices of the values whose sd is 0.
    pub(crate) fn certain(&self) -> Vec<usize> {
        if self.covariance.rank() == self.size() {
            return Vec::new();
        }
        let sd = self.sd();
        (0..sd.len()).filter(|&index| sd[index].is_zero()).collect()
    }

    /// `count` random draws, one a column.
    pub fn sample(&self, count: usize, seed: impl Into<Seed>) -> Matrix<T> {
        let seed = seed.into();
        let mut draws = Matrix::zeros(self.size(), count);
        let threads = 20 * self.size() * count > WORTH_A_THREAD;
        spread(draws.columns_mut().enumerate().collect(), threads, |(member, draw)| {
            // x = mean + S·v, for a standard normal v.
            let normals = seed.split(member).stream().normals(self.covariance.rank());
            self.covariance.root(&normals, draw);
            vector::add_scaled(draw, T::one(), &self.mean);
        });
        draws
    }

    /// Replaces `x` by its departure from the mean in units of the errors: S⁻¹(x − mean). The rank
    /// must be full.
    pub(crate) fn standardize(&self, x: &mut [T]) {
        let Some(weight) = self.common_weight() else {
            vector::add_scaled(x, -T::one(), &self.mean);
            self.whiten_in_place(x);
            return;
        };

        let departure = move |x, mean| (x - mean) * weight;
        if x.len() > WORTH_A_THREAD {
            const PART: usize = WORTH_A_THREAD / 4;
            let parts = x.chunks_mut(PART).zip(self.mean.chunks(PART)).collect();
            spread(parts, true, |(x, mean)| vector::update(x, mean, departure));
        } else {
            vector::update(x, &self.mean, departure);
        }
    }

    /// 1/sd, if the errors are independent and all have the same sd.
    pub(crate) fn common_weight(&self) -> Option<T> {
        self.covariance.as_diagonal()?.common_weight()
    }

    /// x ← S⁻¹·x. The rank must be full.
    pub(crate) fn whiten_in_place(&self, x: &mut [T]) {
        match self.covariance.as_diagonal() {
            Some(diagonal) => vector::update(x, diagonal.weights(), |x, weight| x * weight),
            None => {
                let coloured = x.to_vec();
                self.covariance.whiten(&coloured, x);
            }
        }
    }
}

impl<T: Real> std::fmt::Debug for Gaussian<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gaussian").field("mean", &self.mean).finish_non_exhaustive()
    }
}
