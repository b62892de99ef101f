//! The problem of 39,744 unknowns: Figures 10-14.

mod claims;
mod figures;
mod trials;
mod world;

use crate::reproduce::experiment::Experiment;
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let found = trials::Reductions::new::<T>(experiment.seed.split(3))?;
    experiment.note(&format!(
        "The large problem scales the biosphere's flux in every cell in each of 12 months: 39,744 \
         unknowns. The tracer does not decay. Only the {} on made-up continents have a flux, with \
         prior sds that vary with the place and the season; the rest are held fixed. There are \
         33,822 soundings a month, over land. They give {:.0} degrees of freedom for signal, by \
         the gradients' estimate. Inversions take 28 iterations, and LAST_DIAG 40 full cycles.",
        found.land.len(),
        found.signal
    ));
    experiment.note(
        "It has no exact answer, so 50 inversions are the reference. Their error reduction is \
         taken from the spread of their own 50 priors, which cancels most of their noise. The \
         table also gives the correlations if it is taken from the nominal prior sd.",
    );

    for claim in claims::all(&found) {
        experiment.add(claim);
    }
    figures::draw(experiment, &found);
    Ok(())
}
