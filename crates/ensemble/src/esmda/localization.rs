//! Which observations may move which unknowns: the settings, and the taper by distance.

use super::correlation;
use crate::enkf::precision;
use crate::observed::{Observed, centred};
use varda_core::internal::{require, spread, vector};
use varda_core::{Matrix, MatrixMut, Position, Real, Result};
use varda_linalg::internal::{multiply, row_blocks};
use varda_linalg::{Geometry, gaspari_cohn};

/// What guards [`EsMda`](crate::EsMda) against the false correlations of a small ensemble.
///
/// Where there are positions, prefer [`by_distance`](Self::by_distance): a test of correlations
/// also discards the weak ones that are real, so it fits the data less closely.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Localization(Rule);

#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
enum Rule {
    Distance {
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    },
    Correlation(f64),
    SignificantCorrelation,
}

/// By correlation, with a threshold that rises with the number p of observations: √(2·ln 8p) times
/// the sampling noise. An unknown that is unrelated to them all then moves in about one step of 30.
impl Default for Localization {
    fn default() -> Self {
        Self(Rule::SignificantCorrelation)
    }
}

impl Localization {
    /// A Gaspari-Cohn taper on the gain, by the distance from each unknown to each observation. It
    /// reaches 0 at `radius`. Start with 2.5 times the prior's correlation length.
    pub fn by_distance(
        geometry: Geometry,
        unknowns: Vec<Position>,
        observations: Vec<Position>,
        radius: f64,
    ) -> Result<Self> {
        let rule = Rule::Distance { geometry, unknowns, observations, radius };
        rule.check()?;
        Ok(Self(rule))
    }

    /// Each unknown is analysed with only those observations whose correlation with it exceeds
    /// `sds` times the sampling noise, about 1/√N. A usual choice is 3.
    pub fn by_correlation(sds: f64) -> Result<Self> {
        let rule = Rule::Correlation(sds);
        rule.check()?;
        Ok(Self(rule))
    }

    /// Checks the settings, which may have come through serde, against a problem's sizes.
    pub(super) fn check(&self, size: usize, observed: usize) -> Result<()> {
        let Self(rule) = self;
        rule.check()?;
        if let Rule::Distance { unknowns, observations, .. } = rule {
            require::length("the list of the unknowns' positions", unknowns.len(), size)?;
            let given = observations.len();
            require::length("the list of the observations' positions", given, observed)?;
        }
        Ok(())
    }

    /// The same rule for `count` unknowns, placed evenly among the real ones.
    pub(super) fn for_sample(&self, count: usize) -> Self {
        let Self(mut rule) = self.clone();
        if let Rule::Distance { unknowns, .. } = &mut rule {
            *unknowns = (0..count).map(|k| unknowns[k * unknowns.len() / count]).collect();
        }
        Self(rule)
    }

    /// Moves the members, each by its own column of `innovations`.
    pub(super) fn update<T: Real>(
        &self,
        ensemble: MatrixMut<T>,
        observed: &Observed<T>,
        innovations: &Matrix<T>,
    ) -> Result<()> {
        let Self(rule) = self;
        let count = innovations.rows();
        let sds = match rule {
            Rule::Distance { geometry, unknowns, observations, radius } => {
                let taper = |unknown: usize, observation: usize| {
                    let distance = geometry.distance(unknowns[unknown], observations[observation]);
                    gaspari_cohn(distance, *radius)
                };
                return update_with_taper(ensemble, observed, innovations, &taper);
            }
            Rule::Correlation(sds) => *sds,
            Rule::SignificantCorrelation => (2.0 * (8.0 * count.max(1) as f64).ln()).sqrt(),
        };

        let selection = correlation::Selection::new(observed, innovations, sds);
        update_in_blocks(ensemble, count, &|_, anomalies| selection.increments(anomalies))
    }
}

impl Rule {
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
            Self::SignificantCorrelation => Ok(()),
        }
    }
}

/// Adds (ρ ∘ K)·D to the members, where ρ is the taper and D holds their innovations.
fn update_with_taper<T: Real>(
    ensemble: MatrixMut<T>,
    observed: &Observed<T>,
    innovations: &Matrix<T>,
    taper: &(dyn Fn(usize, usize) -> f64 + Sync),
) -> Result<()> {
    // K = X·W, where W = ((N − 1)·I + YᵀY)⁻¹·Yᵀ is the same for every unknown.
    let mut gain_weights = observed.anomalies.view().transposed();
    precision(observed)?.solve(gain_weights.as_mut_slice());

    update_in_blocks(ensemble, innovations.rows(), &|first, anomalies| {
        let mut gain = multiply(anomalies.view(), gain_weights.view());
        for (observation, column) in gain.columns_mut().enumerate() {
            for (row, gain) in column.iter_mut().enumerate() {
                *gain *= T::of(taper(first + row, observation));
            }
        }
        Ok(multiply(gain.view(), innovations.view()))
    })
}

/// The increments of a block of unknowns, from the number of its first and from its anomalies.
type Increments<'a, T> = dyn Fn(usize, &Matrix<T>) -> Result<Matrix<T>> + Sync + 'a;

/// The whole gain is too large to hold, so the unknowns are updated a block at a time, on threads.
fn update_in_blocks<T: Real>(
    mut ensemble: MatrixMut<T>,
    observations: usize,
    increments: &Increments<'_, T>,
) -> Result<()> {
    let height = (500_000 / observations.max(1)).clamp(8, 256);
    let blocks = spread(row_blocks(&mut ensemble, height), true, |(first, mut members)| {
        let (anomalies, _) = centred(Matrix::from_columns(&members)?.view());
        let increments = increments(first, &anomalies)?;
        for (member, increment) in members.iter_mut().zip(increments.columns()) {
            vector::add_scaled(member, T::one(), increment);
        }
        Ok(())
    });
    blocks.into_iter().collect()
}
