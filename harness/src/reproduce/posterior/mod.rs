//! Bousserez et al. (2015): estimators of the posterior covariance of a flux inversion.

mod budgets;
mod inversion;
mod large;
mod small;

use super::experiment::Experiment;
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("A tracer model stands in for GEOS-Chem: 72 × 46 cells, zonal jets and a travelling wave, 3-hour steps, and a signal that decays in 2 days. The unknowns scale surface sources of log-normal strength, with a prior sd of 0.2.");
    experiment.note("The small problem has 200 sources in 6 clusters and 33,822 soundings in 30 days, with errors that make the median posterior sd 0.12. An inversion gives 32 pairs. Values are medians over 5 problems.");
    experiment.note("The paper's error is the sd of the relative error, which hides a bias. The tables give the RMS relative error too. LAST_DIAG's later cycles each take one update with all the pairs.");
    small::run::<T>(experiment)?;
    budgets::small::<T>(experiment)?;
    if experiment.quick {
        experiment.note("The quick run has only the small problem, 3 times.");
        return Ok(());
    }
    let sd = budgets::middle::<T>(experiment)?;
    large::run::<T>(experiment, 3.0 * sd)
}
