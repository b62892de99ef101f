//! The problem of 200 unknowns: Tables 1-3 and Figures 1-9.

mod claims;
mod figures;
mod problem;
mod trials;

pub use problem::Settings;

use self::trials::{Convergence, Trial, Trials, variants};
use crate::reproduce::experiment::{Experiment, trials};
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let count = experiment.size(31, 7);
    experiment.note(&format!(
        "The small problem has 200 sources of log-normal strength in 6 clusters, a prior sd of \
         0.2, and 33,822 soundings in 30 days. The paper magnifies its soundings' response to the \
         lowest 200 m, so here the signal decays in 2 days. The soundings' error makes the median \
         posterior sd 0.14, at which 50 gradients are about 50% too high, as in the paper. The \
         pairs come from BFGS scaled by its first Oren-Spedicato scalar. Values are medians over \
         {count} such problems, ± their sd."
    ));
    experiment.note(
        "Pairs of numbers are the correlation with the exact sds, and the RMS relative error. \
         That is how the paper's SDRE is read: sds that are all too low have errors between −1 \
         and 0, whose sd about their mean cannot be its 0.86. Its numbers match if each lies \
         within 2 sds of the median here, and the first pair has its error within a quarter and \
         its correlation within 0.06 (within 0.2 where the paper finds none).",
    );

    let seed = experiment.seed.split(0);
    let all = Trials { each: trials(count, &|trial| Trial::new::<T>(seed.split(trial)))? };
    for claim in claims::all(&all) {
        experiment.add(claim);
    }
    figures::tables(experiment, &all);
    figures::draw(experiment, &all.each[0], &Convergence::new::<T>(seed.split(0))?);
    if !experiment.quick {
        figures::dependence(experiment, &variants::<T>(seed)?);
    }
    Ok(())
}
