use crate::CycleStep;
use crate::observed::predict;
use varda_core::internal::{require, stats, vector};
use varda_core::{Operator, Real, Result};

/// A sum and its count.
#[derive(Clone, Copy, Debug, Default)]
struct Mean(f64, usize);

impl Mean {
    fn add(&mut self, value: f64) {
        *self = Self(self.0 + value, self.1 + 1);
    }

    fn get(self) -> Option<f64> {
        (self.1 > 0).then(|| self.0 / self.1 as f64)
    }
}

/// How well a filter does, over the cycles that it is shown. A score is `None` until something has counted toward it.
/// Members count alike, whatever weights a particle filter gives them.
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
        let (members, size) = (step.analysis.cols(), step.analysis.rows());
        self.spread.add(vector::norm(&step.analysis.spread()).as_f64() / (size as f64).sqrt());
        if let Some(truth) = truth {
            require::length("the truth", truth.len(), size)?;
            self.errors.push(
                vector::norm(&vector::difference(step.estimate, truth)).as_f64()
                    / (size as f64).sqrt(),
            );
            self.ranks.resize(self.ranks.len().max(members + 1), 0);
            // CRPS = E|x − truth| − ½·E|x − x′|, summed over all the variables at once.
            let (mut below, mut apart) = (vec![T::zero(); size], vec![T::zero(); size]);
            let mut distances = vec![T::zero(); size];
            vector::widest::<T, _>(
                #[inline(always)]
                || {
                    for member in step.analysis.columns() {
                        for (((count, distance), &x), &truth) in
                            below.iter_mut().zip(&mut distances).zip(member).zip(truth)
                        {
                            *count += if x < truth { T::one() } else { T::zero() };
                            *distance += (x - truth).abs();
                        }
                    }
                },
            );
            let off = distances.into_iter().sum::<T>().as_f64();
            if members <= 64 {
                vector::add_pair_distances(&mut apart, step.analysis.as_slice());
            } else {
                for (row, apart) in apart.iter_mut().enumerate() {
                    let mut sorted = step.analysis.row(row);
                    sorted.sort_unstable_by(|a, b| a.as_f64().total_cmp(&b.as_f64()));
                    *apart = sorted
                        .iter()
                        .enumerate()
                        .map(|(k, &x)| x * T::of((2 * k + 1) as f64 - members as f64))
                        .sum();
                }
            }
            self.crps.add(
                (off - apart.into_iter().sum::<T>().as_f64() / members as f64)
                    / (members * size) as f64,
            );
            below.iter().for_each(|rank| self.ranks[rank.as_f64() as usize] += 1);
        }
        if let Some((operator, observations)) = step.cycle.observed() {
            let (predicted, mut analysed) =
                (predict(step.forecast, operator)?, observations.mean().to_vec());
            operator.apply(step.estimate, &mut analysed)?;
            let (mean, spread, sd) =
                (predicted.view().mean(), predicted.view().spread(), observations.sd());
            for (k, &value) in observations.mean().iter().enumerate() {
                self.chi_square.add(
                    ((value - mean[k]).powi(2) / (sd[k].powi(2) + spread[k].powi(2))).as_f64(),
                );
                self.error_variance.add(((value - mean[k]) * (value - analysed[k])).as_f64());
            }
        }
        Ok(())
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

    /// The observations' error sd by the diagnostic of Desroziers et al. (2005), pooled over all of them.
    pub fn desroziers_sd(&self) -> Option<f64> {
        self.error_variance.get().map(|variance| variance.max(0.0).sqrt())
    }
}
