//! Bousserez et al. (2015): estimators of the posterior covariance of a flux inversion.

mod budgets;
mod inversion;
mod large;
mod score;
mod small;

use super::experiment::Experiment;
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(
        "A tracer model stands in for GEOS-Chem: 72 × 46 cells, zonal jets and a travelling wave, \
         and 3-hour steps. The unknowns scale its surface fluxes.",
    );
    small::run::<T>(experiment)?;
    budgets::run::<T>(experiment)?;
    if experiment.quick {
        experiment.note("The quick run has only the problem of 200 unknowns.");
        return Ok(());
    }
    large::run::<T>(experiment)
}
