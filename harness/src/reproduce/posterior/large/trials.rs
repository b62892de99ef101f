//! Runs the estimators on the large problem.

use super::world;
use crate::reproduce::experiment::trials;
use crate::reproduce::posterior::inversion::{Inversion, Minimiser, last_diag, pooled};
use crate::reproduce::posterior::score::sds;
use indexmap::IndexMap;
use varda_core::internal::stats::{self, mean};
use varda_core::{Matrix, Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Posterior};

pub const GRADIENTS: &str = "1,800 random gradients";
pub const CYCLED: &str = "LAST_DIAG_CYC";
pub const HYBRID: &str = "BFGS_HYBRID of 5 inversions";
pub const DEFAULT: &str = "the default with 400 products";

const MEMBERS: usize = 50;
/// The paper pools 140 pairs from 5 inversions.
const INVERSIONS: usize = 5;
const PAIRS: usize = 28;
/// The paper gives no number for this problem. Its conclusions say that about 40 are needed.
const CYCLES: usize = 40;

/// The error reduction of each unknown on land, in percent of the prior's sd.
pub struct Reductions {
    /// The indices of those unknowns.
    pub land: Vec<usize>,
    /// By Monte-Carlo, from the spread of its own priors.
    pub reference: Vec<f64>,
    /// By Monte-Carlo, from the nominal prior sd.
    pub nominal: Vec<f64>,
    pub estimates: IndexMap<&'static str, Vec<f64>>,
    /// The degrees of freedom for signal.
    pub signal: f64,
    /// The default's own estimate of its error, and whether that makes it warn.
    pub own_error: f64,
    pub warns: bool,
}

/// An estimate against the reference, as in Figure 14.
pub struct Fit {
    pub correlation: f64,
    pub slope: f64,
    /// Its mean reduction over the reference's.
    pub ratio: f64,
    /// The RMS difference, in percent of the prior's sd.
    pub gap: f64,
}

impl Reductions {
    pub fn new<T: Real>(seed: Seed) -> Result<Self> {
        let prior_sds = world::prior_sds(seed.split(5));
        let inversion = world::inversion::<T>(&prior_sds, seed.split(0))?;
        let hessian = inversion.hessian()?;
        let land: Vec<usize> = (0..prior_sds.len()).filter(|&k| prior_sds[k] > 0.0).collect();
        let from = |before: &[f64], posterior: &Posterior<T>| -> Vec<f64> {
            let after = sds(posterior);
            land.iter().map(|&k| 100.0 * (1.0 - after[k] / before[k])).collect()
        };

        let drawn_sds = spread_of_priors::<T>(&prior_sds, seed.split(2))?;
        let gradients = hessian.random_gradients(1800, seed.split(3))?;
        let monte_carlo = hessian.monte_carlo(MEMBERS, seed.split(2))?;
        let default = hessian.posterior(400, Some(&inversion.coordinates()?), seed.split(4))?;
        let mut estimates = IndexMap::new();
        estimates.insert(GRADIENTS, from(&prior_sds, &gradients));

        let runs = trials(INVERSIONS, &|member| {
            let seed = seed.split(1).split(member);
            let (_, pairs) = Minimiser::ScaledOnce.invert(&hessian, PAIRS, seed)?;
            Ok(pairs)
        })?;
        let pool = pooled(&runs)?;
        let shortcut = BfgsEstimator::default();
        let estimators = [
            (CYCLED, last_diag(CYCLES), &runs[0]),
            (HYBRID, last_diag(CYCLES).with_cap(true), &pool),
            ("LAST_DIAG_CYC, 10 cycles", last_diag(10), &runs[0]),
            ("LAST_DIAG_CYC, 60 cycles", last_diag(60), &runs[0]),
            ("LAST_DIAG_CYC with varda's shortcut", shortcut, &runs[0]),
            ("BFGS_HYBRID with varda's shortcut", shortcut, &pool),
        ];
        for (name, estimator, pairs) in estimators {
            estimates.insert(name, from(&prior_sds, &estimator.posterior(&hessian, pairs)?));
        }
        estimates.insert(DEFAULT, from(&prior_sds, &default));

        Ok(Self {
            reference: from(&drawn_sds, &monte_carlo),
            nominal: from(&prior_sds, &monte_carlo),
            land,
            estimates,
            signal: gradients.degrees_of_freedom().as_f64(),
            own_error: default.estimated_error().unwrap_or(0.0),
            warns: default.warning().is_some(),
        })
    }

    pub fn fit(&self, name: &str) -> Fit {
        let estimate = &self.estimates[name];
        let (slope, _) = stats::line(&self.reference, estimate);
        Fit {
            correlation: stats::correlation(&self.reference, estimate),
            slope,
            ratio: mean(estimate) / mean(&self.reference),
            gap: stats::rms(estimate.iter().zip(&self.reference).map(|(a, b)| a - b)),
        }
    }
}

/// The spread of the Monte-Carlo members' own priors. With an observation that sees nothing, the
/// inversions of the same seed give those back.
fn spread_of_priors<T: Real>(prior_sds: &[f64], seed: Seed) -> Result<Vec<f64>> {
    let blind = Inversion::new(Matrix::<T>::zeros(1, prior_sds.len()), Vec::new(), prior_sds, 1.0)?;
    let members = blind.hessian()?.monte_carlo(MEMBERS, seed)?;
    Ok(sds(&members))
}
