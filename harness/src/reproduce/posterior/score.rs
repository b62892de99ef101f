//! The paper's measures of an estimate.

use varda_core::Real;
use varda_core::internal::stats::{self, median};
use varda_core::internal::vector::cast;
use varda_covariance::Posterior;

pub fn sds<T: Real>(posterior: &Posterior<T>) -> Vec<f64> {
    cast(&posterior.sd())
}

/// How some sds compare with the exact ones.
#[derive(Clone, Copy)]
pub struct Score {
    /// The paper's PCC.
    pub correlation: f64,
    /// The paper's a, in the fit estimate = a·exact + b.
    pub slope: f64,
    /// The mean of the relative error.
    pub bias: f64,
    /// Its sd about that mean.
    pub scatter: f64,
    /// Its RMS: the paper's SDRE.
    pub rms: f64,
}

impl Score {
    pub fn new(estimate: &[f64], exact: &[f64]) -> Self {
        let errors: Vec<f64> =
            estimate.iter().zip(exact).map(|(estimate, exact)| estimate / exact - 1.0).collect();
        let (slope, _) = stats::line(exact, estimate);
        Self {
            correlation: stats::correlation(exact, estimate),
            slope,
            bias: stats::mean(&errors),
            scatter: stats::sd(&errors),
            rms: stats::rms(errors),
        }
    }

    /// The median of each measure.
    pub fn median(all: &[Self]) -> Self {
        Self::summarise(all, median)
    }

    /// The sd of each measure.
    pub fn sd(all: &[Self]) -> Self {
        Self::summarise(all, |values| stats::sd(&values))
    }

    fn summarise(all: &[Self], summary: fn(Vec<f64>) -> f64) -> Self {
        let of = |measure: fn(&Self) -> f64| summary(all.iter().map(measure).collect());
        Self {
            correlation: of(|score| score.correlation),
            slope: of(|score| score.slope),
            bias: of(|score| score.bias),
            scatter: of(|score| score.scatter),
            rms: of(|score| score.rms),
        }
    }
}
