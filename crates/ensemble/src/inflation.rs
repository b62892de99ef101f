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
    /// Takes each variable's spread this share of the way back to the forecast's (Whitaker and Hamill 2012).
    RelaxToPriorSpread(f64),
}

impl<T: Real> Inflation<T> {
    pub(crate) fn apply(
        &self,
        mut analysis: MatrixMut<T>,
        centre: &[T],
        forecast: MatrixRef<T>,
        seed: Seed,
    ) -> Result<()> {
        let factors = match self {
            Self::Multiplicative(factor) => {
                require::positive("the inflation", *factor)?;
                vec![T::of(*factor); centre.len()]
            }
            Self::RelaxToPriorSpread(share) => {
                require::not_negative("the relaxation", *share)?;
                let factor = |(new, old): (T, T)| {
                    if new > T::zero() {
                        T::one() + T::of(*share) * (old - new) / new
                    } else {
                        T::one()
                    }
                };
                analysis.view().spread().into_iter().zip(forecast.spread()).map(factor).collect()
            }
            Self::Additive(noise) => {
                require::length("the additive inflation", noise.size(), centre.len())?;
                let draws = crate::observed::centred(noise.sample(analysis.cols(), seed).view()).0;
                vector::add_scaled(analysis.as_mut_slice(), T::one(), draws.as_slice());
                return Ok(());
            }
        };
        for member in analysis.columns_mut() {
            member.iter_mut().zip(centre).zip(&factors).for_each(|((value, &centre), &factor)| {
                *value = centre + (*value - centre) * factor
            });
        }
        Ok(())
    }
}
