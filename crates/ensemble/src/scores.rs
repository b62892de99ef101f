//! The statistics by which a filter is judged.

use crate::CycleStep;
use crate::observed::predict;
use varda_core::internal::{require, stats, vector};
use varda_core::{Gaussian, MatrixRef, Operator, Real, Result};

/// Up to so many members, visiting every pair in the SIMD lanes is faster than sorting.
const FEW_MEMBERS: usize = 64;

/// A running mean.
#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    sum: f64,
    count: usize,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

/// How well a filter does, over the cycles that it is shown. [`Twin`](crate::Twin) has an example.
///
/// A score is `None` until something has counted toward it. Members count alike, whatever weights a
/// particle filter gives them.
#[derive(Clone, Debug, Default)]
pub struct Scores {
    errors: Vec<f64>,
    spread: Mean,
    crps: Mean,
    chi_square: Mean,
    error_variance: Mean,
    ranks: Vec<usize>,
}

impl Scores {
    /// Counts one cycle. The scores that need the truth are left out without it.
    pub fn record<T: Real, H: Operator<T>>(
        &mut self,
        step: &CycleStep<T, H>,
        truth: Option<&[T]>,
    ) -> Result<()> {
        self.spread.add(root_mean_square(&step.analysis.spread()));
        if let Some(truth) = truth {
            require::length("the truth", truth.len(), step.analysis.rows())?;
            self.errors.push(root_mean_square(&vector::difference(step.estimate, truth)));
            self.record_members(step.analysis, truth);
        }
        if let Some((operator, observations)) = step.cycle.observed() {
            let predicted = predict(step.forecast, operator)?;
            let mut analysed = vec![T::zero(); observations.size()];
            operator.apply(step.estimate, &mut analysed)?;
            self.record_innovations(predicted.view(), &analysed, observations);
        }
        Ok(())
    }

    /// Counts the truth's rank among the members, and the CRPS.
    fn record_members<T: Real>(&mut self, analysis: MatrixRef<T>, truth: &[T]) {
        let members = analysis.cols();
        let size = analysis.rows();

        // The ranks are counted in floats, so that one vectorised pass finds them and the errors.
        let mut ranks = vec![T::zero(); size];
        let mut errors = vec![T::zero(); size];
        vector::widest::<T, _>(
            #[inline(always)]
            || {
                for member in analysis.columns() {
                    let sums = ranks.iter_mut().zip(&mut errors);
                    for (((rank, error), &x), &truth) in sums.zip(member).zip(truth) {
                        *rank += if x < truth { T::one() } else { T::zero() };
                        *error += (x - truth).abs();
                    }
                }
            },
        );

        self.ranks.resize(self.ranks.len().max(members + 1), 0);
        for rank in ranks {
            self.ranks[rank.as_f64() as usize] += 1;
        }

        // CRPS = E|x − truth| − ½·E|x − x′|, as a mean over the variables.
        let from_truth = errors.into_iter().sum::<T>().as_f64();
        let between_members = pair_distances(analysis).into_iter().sum::<T>().as_f64();
        self.crps.add((from_truth - between_members / members as f64) / (members * size) as f64);
    }

    /// `predicted` holds the forecast members' observations, and `analysed` those of the estimate.
    fn record_innovations<T: Real>(
        &mut self,
        predicted: MatrixRef<T>,
        analysed: &[T],
        observations: &Gaussian<T>,
    ) {
        let mean = predicted.mean();
        let spread = predicted.spread();
        let sd = observations.sd();
        for (k, &value) in observations.mean().iter().enumerate() {
            let innovation = value - mean[k];
            let expected_variance = sd[k].powi(2) + spread[k].powi(2);
            self.chi_square.add((innovation.powi(2) / expected_variance).as_f64());

            // Desroziers' identity: E[(y − h(xᶠ))·(y − h(xᵃ))] = R.
            self.error_variance.add((innovation * (value - analysed[k])).as_f64());
        }
    }

    /// The RMS error of the estimate in each cycle.
    pub fn errors(&self) -> &[f64] {
        &self.errors
    }

    /// The time mean of the RMS error.
    pub fn rmse(&self) -> Option<f64> {
        (!self.errors.is_empty()).then(|| stats::mean(&self.errors))
    }

    /// The time mean of the analysis's RMS spread. It should be near the RMSE.
    pub fn spread(&self) -> Option<f64> {
        self.spread.get()
    }

    /// The mean continuous ranked probability score of the analysis.
    pub fn crps(&self) -> Option<f64> {
        self.crps.get()
    }

    /// How often the truth lay above 0, 1, … N of the members. It should be flat.
    pub fn rank_histogram(&self) -> &[usize] {
        &self.ranks
    }

    /// The mean squared innovation, each over its own expected variance. It should be near 1.
    pub fn innovation_chi_square(&self) -> Option<f64> {
        self.chi_square.get()
    }

    /// The observations' error sd by the diagnostic of Desroziers et al. (2005), pooled over all of
    /// them.
    pub fn desroziers_sd(&self) -> Option<f64> {
        self.error_variance.get().map(|variance| variance.max(0.0).sqrt())
    }
}

fn root_mean_square<T: Real>(values: &[T]) -> f64 {
    vector::norm(values).as_f64() / (values.len() as f64).sqrt()
}

/// For each variable, Σ |xᵢ − xⱼ| over the pairs i < j of members.
fn pair_distances<T: Real>(ensemble: MatrixRef<T>) -> Vec<T> {
    let members = ensemble.cols();
    let mut sums = vec![T::zero(); ensemble.rows()];
    if members <= FEW_MEMBERS {
        vector::add_pair_distances(&mut sums, ensemble.as_slice());
        return sums;
    }

    // In rising order, member k is the larger of k pairs, and the smaller of N − 1 − k.
    let term = |(k, &x): (usize, &T)| x * T::of((2 * k + 1) as f64 - members as f64);
    for (row, sum) in sums.iter_mut().enumerate() {
        let mut sorted = ensemble.row(row);
        sorted.sort_unstable_by(|a, b| a.as_f64().total_cmp(&b.as_f64()));
        *sum = sorted.iter().enumerate().map(term).sum();
    }
    sums
}
