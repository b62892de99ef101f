//! The regularised particle filter.

use crate::observed::{Observed, require_spread};
use varda_core::internal::{require, vector};
use varda_core::{
    Error, Filter, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Operator, Real, Result,
    Seed,
};
use varda_linalg::internal::{Eigen, times_transpose};

/// The regularised particle filter (Musso, Oudjane and Le Gland 2001), for a few variables.
///
/// The members carry weights from cycle to cycle. Once too few count, they are resampled, and the
/// copies are jittered. For N members of n variables, an analysis runs the operator N times, and a
/// resampling takes O(n·N·min(n, N)) operations. The N that it needs grows exponentially with n.
///
/// # Example
///
/// A reading of x² leaves two answers, and the filter keeps both.
///
/// ```
/// use varda_ensemble::ParticleFilter;
/// use varda_ensemble::varda_core::{Filter, FnOperator, Gaussian};
///
/// let mut ensemble = Gaussian::isotropic(vec![0.0], 2.0)?.sample(2000, 1);
/// let square = FnOperator::new(1, 1, |x: &[f64], y: &mut [f64]| y[0] = x[0] * x[0]);
/// let reading = Gaussian::isotropic(vec![4.0], 0.2)?;
/// let mut filter = ParticleFilter::default().with_threshold(1.0).with_jitter(0.05);
/// filter.analyze(ensemble.view_mut(), &square, &reading)?;
///
/// let near = |root: f64| ensemble.columns().filter(|x| (x[0] - root).abs() < 0.3).count();
/// assert!(near(-2.0) > 600 && near(2.0) > 600);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails as an [`EnKf`](crate::EnKf)'s does, if a member is not finite, if the number
/// of members changes while they carry weights, or if the threshold or the jitter is negative.
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct ParticleFilter {
    threshold: f64,
    jitter: f64,
    seed: Seed,
    #[cfg_attr(feature = "serde", serde(skip))]
    weights: Vec<f64>,
}

/// Resamples when a fifth of the members count, with a jitter of 0.9.
impl Default for ParticleFilter {
    fn default() -> Self {
        Self { threshold: 0.2, jitter: 0.9, seed: Seed::default(), weights: Vec::new() }
    }
}

impl ParticleFilter {
    /// Resamples when the effective number of members is at most this share of them. At 1, weights
    /// stay equal.
    #[must_use]
    pub fn with_threshold(self, threshold: f64) -> Self {
        Self { threshold, ..self }
    }

    /// Sets the jitter, in units of Scott's bandwidth N^(−1/(n + 4)) times the members' spread.
    #[must_use]
    pub fn with_jitter(self, jitter: f64) -> Self {
        Self { jitter, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// The members' weights, which sum to 1. Empty while they are equal.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// Σ wᵢ·xᵢ.
    fn mean<T: Real>(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        if self.weights.len() != ensemble.cols() {
            return ensemble.mean();
        }
        let mut mean = vec![T::zero(); ensemble.rows()];
        for (member, &weight) in ensemble.columns().zip(&self.weights) {
            vector::add_scaled(&mut mean, T::of(weight), member);
        }
        mean
    }

    /// Σ wᵢ², which is one over the effective number of members.
    fn concentration(&self) -> f64 {
        vector::dot(&self.weights, &self.weights)
    }

    /// Bayes' rule: wᵢ ← wᵢ·exp(−½|Yᵢ − d|²), scaled to sum to 1.
    fn reweight<T: Real>(&mut self, observed: &Observed<T>) -> Result<()> {
        let mut logarithms = Vec::with_capacity(observed.anomalies.cols());
        for (member, anomaly) in observed.anomalies.columns().enumerate() {
            let misfits = anomaly.iter().zip(&observed.innovation).map(|(&y, &d)| y - d);
            let squares: f64 = misfits.map(|misfit| misfit.as_f64().powi(2)).sum();
            let earlier = self.weights.get(member).copied().unwrap_or(1.0);
            logarithms.push(earlier.ln() - 0.5 * squares);
        }

        // Taken relative to the largest, the weights cannot all underflow.
        let largest = logarithms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        if !largest.is_finite() {
            return Err(Error::numerical(
                "every member's misfit to the observations overflows",
                "Check the observations' values, units and sds.",
            ));
        }
        self.weights = logarithms.iter().map(|logarithm| (logarithm - largest).exp()).collect();
        let total: f64 = self.weights.iter().sum();
        vector::scale(&mut self.weights, total.recip());
        Ok(())
    }

    /// A root of the jitter's covariance, h²·Σ wᵢ·(xᵢ − x̄)(xᵢ − x̄)ᵀ/(1 − Σ wᵢ²), at bandwidth h.
    fn jitter_root<T: Real>(&self, ensemble: MatrixRef<T>) -> Result<Matrix<T>> {
        let size = ensemble.rows();
        let members = ensemble.cols();
        let mean = self.mean(ensemble);
        let bandwidth = self.jitter * (members as f64).powf(-1.0 / (size as f64 + 4.0));

        // Where one member has all the weight, the weighted covariance is void, and the plain one
        // serves.
        let concentration = self.concentration();
        let share = |member: usize| {
            if concentration < 0.9 {
                self.weights[member] / (1.0 - concentration)
            } else {
                1.0 / members as f64
            }
        };
        let root = Matrix::from_fn(size, members, |row, member| {
            (ensemble[(row, member)] - mean[row]) * T::of(bandwidth * share(member).sqrt())
        });
        if size >= members {
            return Ok(root);
        }

        // A square root has fewer columns, so each draw is cheaper.
        let covariance = times_transpose(root.view(), root.view());
        Ok(Eigen::new(covariance.view())?.scaled_vectors(|value| value.max(T::zero()).sqrt()))
    }

    /// Systematic resampling: member i copies the parent in whose share of the cumulative weight
    /// (i + u)/N falls, for one uniform u. All but the first copy of a parent are jittered.
    fn resample<T: Real>(&mut self, mut ensemble: MatrixMut<T>) -> Result<()> {
        let members = ensemble.cols();
        let parents = ensemble.view().to_matrix();
        let jitter_root = self.jitter_root(parents.view())?;
        let mut stream = self.seed.advance().stream();
        let offset: f64 = stream.uniform();

        let mut parent = 0;
        let mut cumulative = self.weights[0];
        let mut last_parent = None;
        for (index, member) in ensemble.columns_mut().enumerate() {
            let pointer = (index as f64 + offset) / members as f64;
            while cumulative < pointer && parent + 1 < members {
                parent += 1;
                cumulative += self.weights[parent];
            }

            if last_parent == Some(parent) {
                jitter_root.tangent(&stream.normals(jitter_root.cols()), member)?;
            } else {
                member.fill(T::zero());
            }
            vector::add_scaled(member, T::one(), parents.column(parent));
            last_parent = Some(parent);
        }
        self.weights.clear();
        Ok(())
    }
}

impl<T: Real, H: Operator<T>> Filter<T, H> for ParticleFilter {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        require_spread(ensemble.view())?;
        require::finite("the ensemble", ensemble.as_slice())?;
        if !self.weights.is_empty() {
            require::length("the set of weighted members", ensemble.cols(), self.weights.len())?;
        }
        require::not_negative("the jitter", self.jitter)?;
        require::not_negative("the resampling threshold", self.threshold)?;
        self.reweight(&Observed::through(operator, ensemble.view(), observations)?)?;

        let effective_members = self.concentration().recip();
        if self.threshold >= 1.0 || effective_members <= self.threshold * ensemble.cols() as f64 {
            self.resample(ensemble)?;
        }
        Ok(())
    }

    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        self.mean(ensemble)
    }
}
