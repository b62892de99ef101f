//! Nino-Ruiz and Yang (2019): tabu search and annealing for 3D-Var with steep observation
//! operators.

mod claims;
mod figures;
mod filter;
mod search;
mod tables;
mod trials;

use super::experiment::Experiment;
use search::Form;
use trials::Plan;
use varda_core::{Real, Result};

const NOTES: [&str; 5] = [
    "Lorenz-96 with 40 variables and 20 members, 20 cycles of 17/120 time units, and sd 0.01. The \
     error is the L2 norm, its RMS leaves out 6 cycles, and a cell is the mean of its runs.",
    "Open in the paper: the observed variables are drawn anew in each cycle, the radius is 2, \
     each Π is diagonal with uniform entries, annealing cools from 1e4 to 1e-3, and a \
     search ends early once less than 1e-4 of the cost is left to gain.",
    "“As printed” is Algorithms 3 to 6 with no inflation, and the misprinted gradient of Eq. 16c \
     corrected. The draws of Eq. 29 are centred, and annealing returns the best point it saw.",
    "varda's default scales the gradient by the Hessian's diagonal, shrinks its steps fourfold \
     after a rejection, and inflates by 1.2. Its annealing starts at the first cost, and ends as \
     tabu search.",
    "The paper's Table 5 appears to hold errors, not times. The times here are those of this run.",
];

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let plan = experiment.size(Plan::full(experiment.seed), Plan::quick(experiment.seed));
    let cells = plan.cells::<T>()?;
    let references = plan.references::<T>()?;
    let descents = plan.descents::<T>()?;
    let printed_subspaces = plan.subspaces::<T>(Form::PRINTED)?;
    let shrinking_subspaces = plan.subspaces::<T>(Form::SHRINKING)?;
    let guidance = plan.guidance::<T>()?;
    let variations = plan.variations::<T>()?;

    experiment.add(claims::table_errors(&cells));
    experiment.add(claims::prior_errors_fall(&cells));
    experiment.add(claims::error_falls_with_gamma(&cells));
    experiment.add(claims::settings_matter_little(&cells));
    experiment.add(claims::small_subspaces_degrade(&printed_subspaces, &shrinking_subspaces));
    experiment.add(claims::large_subspaces_converge_faster(&descents));
    experiment.add(claims::cost_falls(&descents));
    experiment.add(claims::gauss_newton_is_as_accurate(&cells, &references));
    experiment.add(claims::gradients_beat_random_walks(&guidance));

    for note in NOTES {
        experiment.note(note);
    }
    tables::errors(experiment, &cells, &references);
    tables::convergence(experiment, &descents);
    tables::open_settings(experiment, &variations);
    figures::likelihoods(experiment);
    figures::error_histories(experiment, &cells);
    figures::cost_histories(experiment, &descents);
    Ok(())
}
