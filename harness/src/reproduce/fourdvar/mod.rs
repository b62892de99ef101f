//! Twin experiments for lecture notes on adjoint 4D-Var, which make statements and print no
//! results.

mod claims;
#[cfg(test)]
mod controls;
mod figures;
mod trials;

use super::experiment::{Experiment, is_single};
use trials::{descent, ensembles, gradient, inner_loops, weak};
use varda_core::{Real, Result, Seed};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(
        "The lecture prints no results and no settings, so these are twin experiments. The \
         pendulum φ″ = −α² sin φ takes modified Euler steps of 0.01, and its angle is observed \
         every 0.25.",
    );
    experiment.note(
        "Each adjoint is that of the discrete step, at the stored forward state. The lecture's \
         Eq. 25 lacks the minus signs below its diagonal.",
    );
    experiment.note(
        "The lecture's iterated 4DEnVar has no term that pulls toward the prior, so it minimises \
         the misfit alone (Eq. 77). varda's default keeps that term, and reaches 4D-Var's answer.",
    );

    let seed = experiment.seed;
    with_the_adjoint::<T>(experiment, seed)?;
    with_model_error::<T>(experiment, seed)?;
    with_a_preconditioner::<T>(experiment, seed.split(11))?;
    against_ensembles::<T>(experiment, seed)
}

fn with_the_adjoint<T: Real>(experiment: &mut Experiment, seed: Seed) -> Result<()> {
    let gradients = gradient::pendulum::<T>(gradient::adjoint_step, seed.split(9))?;
    experiment.add(claims::recursion(&gradients));

    let checks = gradient::all_models::<T>(seed.split(0))?;
    experiment.add(claims::exact_adjoints(&checks));
    figures::taylor(experiment, &checks);

    let coverage = descent::coverage::<T>(200, 0.05, seed.split(1))?;
    experiment.add(claims::coverage(&coverage));
    figures::pendulum(experiment, &coverage);

    let speeds = [4.0, 1.0, 0.25].map(|length| descent::speed::<T>(length, seed.split(2)));
    let speeds = speeds.into_iter().collect::<Result<Vec<_>>>()?;
    experiment.add(claims::transform(&speeds[0]));
    figures::transform(experiment, &speeds);

    let minima = descent::minima::<T>(160, 20, seed.split(6))?;
    experiment.add(claims::local_minimum(&minima));
    experiment.add(claims::window_growth(&minima));
    figures::minima(experiment, &minima);
    Ok(())
}

fn with_model_error<T: Real>(experiment: &mut Experiment, seed: Seed) -> Result<()> {
    let damped = weak::damped_truth::<T>(0.2, seed.split(3))?;
    experiment.add(claims::wrong_model(&damped));
    figures::wrong_model(experiment, &damped);

    let gaps = weak::against_the_smoother::<T>(1.0, seed.split(4))?;
    experiment.add(claims::smoother(&gaps, is_single::<T>()));

    let storm = weak::storm::<T>(0.003, seed.split(10))?;
    experiment.add(claims::varying_error(&storm));
    figures::storm(experiment, &storm);
    Ok(())
}

fn with_a_preconditioner<T: Real>(experiment: &mut Experiment, seed: Seed) -> Result<()> {
    let plain = inner_loops::count::<T>(None, seed)?;
    let mut memories = Vec::new();
    for pairs in experiment.size(vec![60, 40, 20, 10, 5], vec![60]) {
        memories.push(inner_loops::memories::<T>(pairs, seed)?);
    }
    experiment.add(claims::preconditioner(&memories[0].cycled, &plain));
    figures::inner_loops(experiment, &plain, &memories);
    Ok(())
}

fn against_ensembles<T: Real>(experiment: &mut Experiment, seed: Seed) -> Result<()> {
    let gaps = ensembles::without_adjoint::<T>(300, seed.split(5))?;
    experiment.add(claims::iterated_envar(&gaps));
    experiment.add(claims::default_envar(gaps.default, is_single::<T>()));
    figures::envar_spreads(experiment, &gaps);

    let mut counts = vec![ensembles::run_counts::<T>(40, seed.split(7))?];
    if !experiment.quick {
        counts.push(ensembles::run_counts::<T>(400, seed.split(8))?);
    }
    experiment.add(claims::fewer_runs(&counts));
    figures::run_counts(experiment, &counts);
    Ok(())
}
