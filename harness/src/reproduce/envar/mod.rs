//! Nakano (2021): iterative 4DEnVar on Lorenz-96.

mod claims;
mod figures;
mod own_claims;
mod setting;
mod sizes;
mod trials;

use super::experiment::Experiment;
use setting::{INTERVAL, LONGER, SHORT, Setting, Truth};
use trials::{Plan, Study};
use varda_core::{Real, Result};
use varda_ensemble::{EnVar, Update};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(
        "Lorenz-96 with F = 8, every variable observed with sd 0.5, the prior N(0, 5²), a start at \
         0, and 30 members. The paper does not give its truth. Here it lies on the attractor, the \
         figures show one, and the claims on 40 variables are judged over several. A trial has \
         converged once it is within 1% of the cost at the minimum next to the truth.",
    );
    experiment.note(
        "The paper says that its observations are 0.1 apart. In model time that makes a window of \
         13 e-foldings, which the method as printed cannot solve. Its numbers appear with 0.01, \
         so that is used: 80 times, and 100 for Figures 7 and 8. The 100 is inferred from the \
         paper's J of −2000, so that value itself tests nothing.",
    );

    let short = as_printed::<T>(experiment)?;
    beyond_the_paper::<T>(experiment, &short)?;
    at_any_size::<T>(experiment)
}

/// Sect. 7. Returns the study of Figures 3 and 4.
fn as_printed<T: Real>(experiment: &mut Experiment) -> Result<Study> {
    let seed = experiment.seed;
    let plan = Plan {
        times: SHORT,
        truth: Truth::OnAttractor,
        truths: experiment.size(12, 3),
        first_trials: experiment.size(20, 6),
        later_trials: experiment.size(4, 2),
        update: Update::Resampled,
        iterations: 200,
    };
    let fixed = Plan { update: Update::Scaled(1.0), iterations: experiment.size(100, 50), ..plan };
    let fixed = fixed.run::<T>(seed.split(0))?;
    let resampled = plan.run::<T>(seed.split(0))?;
    let longer = Plan { times: LONGER, truths: experiment.size(12, 2), ..plan };
    let longer = longer.run::<T>(seed.split(1))?;
    let from_prior = Plan { truth: Truth::FromPrior, first_trials: plan.later_trials, ..plan };
    let from_prior = from_prior.run::<T>(seed.split(4))?;

    let large = Setting::<T>::new(400, INTERVAL, SHORT, Truth::OnAttractor, seed.split(2))?;
    let method = large.as_printed(200, Update::Resampled, setting::SMALL);
    let large_trials = large.run(method, experiment.size(20, 1), experiment.size(50, 30))?;

    // Figures 5 and 6 show a trial of Figure 4, and Figures 10 and 11 one of Figure 9.
    let shown = plan.setting::<T>(0, seed.split(0))?;
    let paths = [
        shown.trajectories(&resampled.first().large.all[0])?,
        large.trajectories(&large_trials.all[0])?,
    ];

    figures::pair(experiment, 1, "with a fixed ensemble", fixed.first());
    figures::pair(experiment, 3, "with a new ensemble in each iteration", resampled.first());
    figures::trajectories(experiment, 5, &paths[0]);
    figures::pair(experiment, 7, "over the longer window", longer.first());
    figures::large(experiment, &large_trials);
    figures::trajectories(experiment, 10, &paths[1]);
    figures::truths(experiment, [&resampled, &from_prior, &longer]);

    experiment.add(claims::fixed_subspace(&fixed));
    experiment.add(claims::large_delta_is_monotone(&fixed, &resampled));
    experiment.add(claims::small_delta_is_faster(&fixed, &resampled));
    experiment.add(claims::resampling_converges(&resampled, &from_prior));
    experiment.add(claims::longer_window_converges(&longer));
    experiment.add(claims::small_delta_stalls(&longer));
    experiment.add(claims::large_system(&large_trials));
    experiment.add(claims::errors_fall(&paths));
    Ok(resampled)
}

fn beyond_the_paper<T: Real>(experiment: &mut Experiment, printed: &Study) -> Result<()> {
    let seed = experiment.seed;
    let short = printed.plan.setting::<T>(0, seed.split(0))?;
    let default = short.run(EnVar::new(30), printed.plan.first_trials, 150)?;
    figures::default_method(experiment, &default);
    experiment.add(own_claims::default_method(&default, printed.first()));

    let grown = trials::literal_window(experiment.size(3, 1), seed.split(3))?;
    experiment.add(own_claims::literal_window(&grown));

    let single = printed.plan.setting::<f32>(0, seed.split(0))?;
    let converging = single.run(EnVar::new(30), 6, 60)?;
    experiment.add(own_claims::single_precision(&converging, single.refusal_of_the_spread()));
    Ok(())
}

fn at_any_size<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(&format!(
        "The local methods have {} members, a taper that ends at {} variables, and the window of \
         Figure 9. The Hessian's sds are those of adjoint 4D-Var's minimum, at 200 or more evenly \
         spaced variables. Each fit is stopped within 0.3% of that minimum, or at 500 runs. \
         The one of 100,000 variables is always in f32, for its memory.",
        sizes::MEMBERS,
        sizes::RADIUS
    ));
    let seed = experiment.seed.split(5);
    let mut fits = vec![sizes::fit_locally::<T>(400, seed.split(400))?];
    if !experiment.quick {
        fits.push(sizes::fit_locally::<T>(4000, seed.split(4000))?);
        fits.push(sizes::fit_locally::<f32>(100_000, seed.split(100_000))?);
    }

    let envar: Vec<_> = fits.iter().map(|fits| &fits.envar).collect();
    let mlef: Vec<_> = fits.iter().map(|fits| &fits.mlef).collect();
    let methods = [("local EnVar", &envar[..]), ("local MLEF", &mlef[..])];
    figures::runs_against_size(experiment, methods);
    for (name, fits) in methods {
        experiment.add(own_claims::local_minimum(name, fits));
        experiment.add(own_claims::local_error_bars(name, fits));
    }
    Ok(())
}
