//! Beyond the paper: varda's default, and each estimator's error against its cost, where the exact
//! answer is known.

mod claims;
mod figures;
mod trials;

use crate::reproduce::experiment::Experiment;
use crate::reproduce::posterior::inversion::Signal;
use trials::{Outcome, STRONG, WEAK};
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    let seed = experiment.seed.split(1);
    let budgets: &[usize] = experiment.size(&[16, 32, 64, 100, 150][..], &[]);
    let mut outcomes = vec![
        Outcome::small::<T>(Signal::Decaying, budgets, seed)?,
        Outcome::small::<T>(Signal::Lasting, budgets, seed)?,
    ];

    if !experiment.quick {
        let caption = "Beyond the paper. The error against the cost.";
        figures::curves(experiment, "budget-200", caption, &outcomes);

        let seed = experiment.seed.split(2);
        let mut middle = Vec::new();
        for signal in [Signal::Decaying, Signal::Lasting] {
            middle.push(Outcome::middle::<T>(signal, WEAK, &[], seed)?);
            middle.push(Outcome::middle::<T>(signal, STRONG, &[48, 128, 256], seed)?);
        }
        let caption = "Beyond the paper. Every cell is a source, with 11,280 soundings in 10 days.";
        figures::curves(experiment, "budget-3312", caption, &middle);
        outcomes.extend(middle);
    }

    for claim in claims::all(&outcomes) {
        experiment.add(claim);
    }
    figures::table(experiment, &outcomes);
    Ok(())
}
