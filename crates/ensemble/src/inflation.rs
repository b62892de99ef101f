//! Ways to widen an ensemble.

use crate::observed::summing_to_zero;
use varda_core::internal::{require, vector};
use varda_core::{Gaussian, MatrixMut, MatrixRef, Real, Result, Seed};

/// What widens the ensemble after each analysis, to make up for sampling and model error.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Inflation<T: Real> {
    /// Multiplies the anomalies.
    Multiplicative(f64),
    /// Adds a draw from this covariance to each member. The draws sum to zero.
    Additive(Gaussian<T>),
    /// Takes each variable's spread this share of the way back to the forecast's (Whitaker and
    /// Hamill 2012).
    RelaxToPriorSpread(f64),
}

impl<T: Real> Inflation<T> {
    /// Widens `analysis` about `centre`, the filter's estimate.
    pub(crate) fn apply(
        &self,
        mut analysis: MatrixMut<T>,
        centre: &[T],
        forecast: MatrixRef<T>,
        seed: Seed,
    ) -> Result<()> {
        match self {
            Self::Multiplicative(factor) => {
                require::positive("the inflation", *factor)?;
                stretch(analysis, centre, &vec![T::of(*factor); centre.len()]);
            }
            Self::RelaxToPriorSpread(share) => {
                require::not_negative("the relaxation", *share)?;
                let factors = relaxation_factors(analysis.view(), forecast, T::of(*share));
                stretch(analysis, centre, &factors);
            }
            Self::Additive(noise) => {
                require::length("the additive inflation", noise.size(), centre.len())?;
                let draws = summing_to_zero(noise.sample(analysis.cols(), seed));
                vector::add_scaled(analysis.as_mut_slice(), T::one(), draws.as_slice());
            }
        }
        Ok(())
    }
}

/// 1 + share·(σᶠ − σᵃ)/σᵃ for each variable, or 1 where the analysis has no spread.
fn relaxation_factors<T: Real>(analysis: MatrixRef<T>, forecast: MatrixRef<T>, share: T) -> Vec<T> {
    let mut factors = vec![T::one(); analysis.rows()];
    let spreads = analysis.spread().into_iter().zip(forecast.spread());
    for (factor, (after, before)) in factors.iter_mut().zip(spreads) {
        if after > T::zero() {
            *factor += share * (before - after) / after;
        }
    }
    factors
}

/// x ← centre + (x − centre)·factor, with a factor for each variable.
fn stretch<T: Real>(mut ensemble: MatrixMut<T>, centre: &[T], factors: &[T]) {
    for member in ensemble.columns_mut() {
        for ((value, &centre), &factor) in member.iter_mut().zip(centre).zip(factors) {
            *value = centre + (*value - centre) * factor;
        }
    }
}
