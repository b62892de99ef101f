//! The standard filters on the set-ups of Sakov and Oke (2008) and of Sakov, Oliver and Bertino
//! (2012).

mod claims;
mod figures;
mod setups;
mod trials;

use super::experiment::Experiment;
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(
        "Lorenz-96 has 40 variables, steps of 0.05, and all observed with variance 1. Lorenz-63 \
         has steps of 0.01, and all observed every 25 with variance 2. The published values are \
         those that DAPPER lists for these set-ups.",
    );
    experiment.note(
        "Each value is the median of 5 runs (15 for Lorenz-96's IEnKS), after 400 cycles of \
         burn-in. The inflation multiplies \
         the analysis anomalies. The square-root filters mix their members by random rotations. \
         The quick run has only some rows.",
    );
    experiment.note(
        "For 3D-Var and 4D-Var, B is 0.02 times the climate's covariance. DAPPER's 4D-Var slides \
         a window of 4 observation times by one time, and fits the newest observation alone. \
         Beside it stand the same with 0.02 times the identity as B, and one that fits all the \
         observations of one window after another and is scored at each window's end.",
    );

    let mut setups = setups::all();
    if experiment.quick {
        setups.retain(|setup| setup.quick);
    }
    let rows = trials::score_all::<T>(&setups, experiment.seed)?;

    for claim in claims::all(&rows) {
        experiment.add(claim);
    }
    figures::scores(experiment, &rows);
    figures::ranks(experiment, &rows);
    Ok(())
}
