//! Tapers on ES-MDA's gain.

use crate::enkf::precision;
use crate::observed::{Observed, centred};
use varda_core::internal::{require, spread, vector};
use varda_core::{Matrix, MatrixMut, Position, Real, Result};
use varda_linalg::internal::{multiply, row_blocks, times_transpose};
use varda_linalg::{Geometry, gaspari_cohn};

/// What tapers the gain of [`EsMda`](crate::EsMda), against the false correlations of a small
/// ensemble.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Localization(Taper);

#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
enum Taper {
    Distance {
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    },
    Correlation(f64),
}

impl Taper {
    fn check(&self) -> Result<()> {
        match self {
            Self::Distance { geometry, unknowns, observations, radius } => {
                require::positive("the radius", *radius)?;
                geometry.check(unknowns)?;
                geometry.check(observations)
            }
            Self::Correlation(sds) => {
                require::not_negative("the threshold of the correlations", *sds)
            }
        }
    }

    /// ρ for the unknowns from number `first` on, whose anomalies are given.
    fn factors<T: Real>(
        &self,
        first: usize,
        anomalies: &Matrix<T>,
        observed: &Observed<T>,
        predicted_spread: &[T],
    ) -> Matrix<T> {
        let count = predicted_spread.len();
        match self {
            Self::Distance { geometry, unknowns, observations, radius } => {
                Matrix::from_fn(anomalies.rows(), count, |row, col| {
                    let distance = geometry.distance(unknowns[first + row], observations[col]);
                    T::of(gaspari_cohn(distance, *radius))
                })
            }
            Self::Correlation(sds) => {
                // A correlation is XYᵀ over N − 1 and the two spreads.
                let products = times_transpose(anomalies.view(), observed.anomalies.view());
                let spread = anomalies.view().spread();
                let least = T::of(sds / (anomalies.cols() as f64).sqrt()) * observed.freedom();
                Matrix::from_fn(anomalies.rows(), count, |row, col| {
                    let noise = least * spread[row] * predicted_spread[col];
                    if products[(row, col)].abs() >= noise { T::one() } else { T::zero() }
                })
            }
        }
    }
}

impl Localization {
    /// A Gaspari-Cohn taper on the distance from each unknown to each observation, which reaches
    /// 0 at `radius`.
    pub fn by_distance(
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    ) -> Result<Self> {
        let taper = Taper::Distance { geometry, unknowns, observations, radius };
        taper.check()?;
        Ok(Self(taper))
    }

    /// Drops each gain whose correlation is below `sds` times the sampling noise 1/√N. A usual
    /// choice is 3.
    pub fn by_correlation(sds: f64) -> Result<Self> {
        let taper = Taper::Correlation(sds);
        taper.check()?;
        Ok(Self(taper))
    }

    /// Adds (ρ ∘ K)·D to the members, where ρ is the taper and D holds their innovations.
    pub(super) fn update<T: Real>(
        &self,
        mut ensemble: MatrixMut<T>,
        observed: &Observed<T>,
        innovations: &Matrix<T>,
    ) -> Result<()> {
        let Self(taper) = self;
        let count = innovations.rows();
        taper.check()?;
        if let Taper::Distance { unknowns, observations, .. } = taper {
            let size = ensemble.rows();
            require::length("the list of the unknowns' positions", unknowns.len(), size)?;
            require::length("the list of the observations' positions", observations.len(), count)?;
        }

        // K = X·W, where W = ((N − 1)·I + YᵀY)⁻¹·Yᵀ is the same for every unknown.
        let mut gain_weights = observed.anomalies.view().transposed();
        precision(observed)?.solve(gain_weights.as_mut_slice());
        let predicted_spread = observed.anomalies.view().spread();

        // K is too large to hold, so it is formed for a block of unknowns at a time.
        let height = (500_000 / count.max(1)).clamp(8, 256);
        let blocks = spread(row_blocks(&mut ensemble, height), true, |(first, mut members)| {
            let (anomalies, _) = centred(Matrix::from_columns(&members)?.view());
            let mut gain = multiply(anomalies.view(), gain_weights.view());
            let factors = taper.factors(first, &anomalies, observed, &predicted_spread);
            vector::update(gain.as_mut_slice(), factors.as_slice(), |gain, factor| gain * factor);

            let increments = multiply(gain.view(), innovations.view());
            for (member, increment) in members.iter_mut().zip(increments.columns()) {
                vector::add_scaled(member, T::one(), increment);
            }
            Ok(())
        });
        blocks.into_iter().collect()
    }
}
