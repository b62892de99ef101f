use crate::observed::{Observed, predict, require_spread};
use varda_core::internal::{require, vector};
use varda_core::{
    Filter, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Seed,
};
use varda_linalg::internal::{Eigen, times_transpose};

/// The regularised particle filter (Musso, Oudjane and Le Gland 2001), for models of a few variables.
///
/// The members carry weights from cycle to cycle. Once too few count, they are resampled, and the copies are jittered.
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
    /// Resamples when the effective number of members is at most this share of them. At 1, weights stay equal.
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

    fn mean<T: Real>(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        if self.weights.len() != ensemble.cols() {
            return ensemble.mean();
        }
        let mut mean = vec![T::zero(); ensemble.rows()];
        ensemble
            .columns()
            .zip(&self.weights)
            .for_each(|(member, &weight)| vector::add_scaled(&mut mean, T::of(weight), member));
        mean
    }

    /// Systematic resampling.
    fn resample<T: Real>(&mut self, mut ensemble: MatrixMut<T>, squares: f64) -> Result<()> {
        let (old, mean, size, members) = (
            ensemble.view().to_matrix(),
            self.mean(ensemble.view()),
            ensemble.rows(),
            ensemble.cols(),
        );
        let bandwidth = self.jitter * (members as f64).powf(-1.0 / (size as f64 + 4.0));
        // Where one member has all the weight, the weighted covariance is void, and the plain one serves.
        let share = |member: usize| {
            if squares < 0.9 {
                self.weights[member] / (1.0 - squares)
            } else {
                1.0 / members as f64
            }
        };
        let mut root = Matrix::from_fn(size, members, |row, col| {
            (old[(row, col)] - mean[row]) * T::of(bandwidth * share(col).sqrt())
        });
        if size < members {
            root = Eigen::new(times_transpose(root.view(), root.view()).view())?
                .scaled_vectors(|value| value.max(T::zero()).sqrt());
        }
        let mut stream = self.seed.advance().stream();
        let (offset, mut parent, mut covered, mut last) =
            (stream.uniform::<f64>(), 0, self.weights[0], None);
        for (index, member) in ensemble.columns_mut().enumerate() {
            while covered < (index as f64 + offset) / members as f64 && parent + 1 < members {
                parent += 1;
                covered += self.weights[parent];
            }
            member.fill(T::zero());
            if last.replace(parent) == Some(parent) {
                root.tangent(&stream.normals(root.cols()), member)?;
            }
            vector::add_scaled(member, T::one(), old.column(parent));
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
        require::not_negative("the jitter", self.jitter)?;
        require::not_negative("the resampling threshold", self.threshold)?;
        let observed = Observed::new(predict(ensemble.view(), operator)?.view(), observations)?;
        let misfit = |anomaly: &[T]| {
            anomaly
                .iter()
                .zip(&observed.innovation)
                .map(|(&y, &d)| (y - d).as_f64().powi(2))
                .sum::<f64>()
        };
        let earlier = self.weights.iter().copied().chain(std::iter::repeat(1.0));
        let logs: Vec<f64> = observed
            .anomalies
            .columns()
            .zip(earlier)
            .map(|(anomaly, weight)| weight.ln() - 0.5 * misfit(anomaly))
            .collect();
        let best = logs.iter().copied().fold(f64::MIN, f64::max);
        self.weights = logs.iter().map(|log| (log - best).exp()).collect();
        let total: f64 = self.weights.iter().sum();
        vector::scale(&mut self.weights, total.recip());
        let squares = vector::dot(&self.weights, &self.weights);
        if self.threshold >= 1.0 || squares.recip() <= self.threshold * logs.len() as f64 {
            self.resample(ensemble, squares)?;
        }
        Ok(())
    }

    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        self.mean(ensemble)
    }
}
