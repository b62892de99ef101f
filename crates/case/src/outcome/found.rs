//! The estimates of the unknowns, and of their totals.

use super::REACH;
use crate::read::unknowns::Unknown;

/// An unknown's estimate.
#[derive(Clone, Debug)]
pub struct Found {
    #[doc(hidden)]
    pub unknown: Unknown,
    /// What the solver worked on: the value, or its logarithm.
    #[doc(hidden)]
    pub control: f64,
    #[doc(hidden)]
    pub control_sd: Option<f64>,
}

impl Found {
    /// The unknown's name.
    pub fn name(&self) -> &str {
        &self.unknown.name
    }

    /// The estimate.
    pub fn value(&self) -> f64 {
        self.unknown.value(self.control)
    }

    /// Its sd, unless the data leave it undetermined or the method gave no error bars.
    pub fn sd(&self) -> Option<f64> {
        let sd = self.control_sd? * self.unknown.slope(self.control);
        sd.is_finite().then_some(sd)
    }

    /// The 95% interval, inside the bounds.
    pub fn interval(&self) -> Option<[f64; 2]> {
        let sd = self.control_sd?;
        Some([-REACH, REACH].map(|reach| self.unknown.value(self.control + reach * sd)))
    }

    /// 1 − sd/(the prior's sd), in logarithms for a log-normal unknown.
    pub fn error_reduction(&self) -> Option<f64> {
        let prior = self.unknown.sd.filter(|&sd| sd > 0.0)?;
        Some(1.0 - self.control_sd? / prior)
    }
}

/// The sum of a group of unknowns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Total {
    /// The group's name.
    pub name: String,
    /// The sum of the prior values.
    pub prior: f64,
    /// The sum of the estimates.
    pub value: f64,
    /// Its sd, which allows for their correlations.
    pub sd: Option<f64>,
}
