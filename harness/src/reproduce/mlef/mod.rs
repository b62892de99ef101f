//! Zupanski, Navon and Zupanski (2008): MLEF and GRAD on a Burgers front, with operators that jump.

mod claims;
mod figures;
mod trials;

use super::experiment::Experiment;
use trials::{CUBIC, Comparison, QUADRATIC, SMOOTH};
use varda_core::{Real, Result};

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note(
        "The paper gives no viscosity, time step, place of the front or lags of the members. Here \
         ν = 0.025, the front starts at 0.303, between two grid points, and the 4 members lead by \
         −42, −21, 21 and 42 steps. A step of one grid spacing is taken in 5 parts, since a \
         Courant number of 1 is unstable. The table shows other choices.",
    );
    experiment.note(
        "20 cycles of 20 steps, all 81 points observed, and 20 Fletcher-Reeves iterations with a \
         line search of one trial. With the cubic operators GRAD's step is limited, here to 0.5 \
         in u. The gradient of Eq. 18 has the preconditioner on both terms. Values are medians \
         over the noise.",
    );

    let seed = experiment.seed;
    let count = experiment.size(31, 7);
    let quadratic = QUADRATIC.compare::<T>(count, seed)?;
    let cubic = CUBIC.compare::<T>(count, seed)?;
    let smooth = SMOOTH.compare::<T>(count, seed)?;
    let responses = CUBIC.responses()?;
    let variants = trials::variants().into_iter().map(|setting| setting.compare::<T>(count, seed));
    let variants: Vec<Comparison> = variants.collect::<Result<_>>()?;

    figures::operators(experiment);
    figures::initial_states(experiment)?;
    figures::errors(experiment, [&quadratic, &cubic]);
    figures::responses(experiment, &responses);
    figures::misses(experiment, &cubic);
    figures::minimisations(experiment, [&quadratic, &cubic, &smooth]);
    figures::variants(experiment, &variants);

    experiment.add(claims::opposite_signs(&responses));
    experiment.add(claims::cubic_error(&cubic));
    experiment.add(claims::quadratic_error(&quadratic, &cubic));
    experiment.add(claims::cost_fall(&cubic));
    experiment.add(claims::gradient_fall(&cubic));
    experiment.add(claims::smooth_operator(&smooth, &cubic));
    experiment.add(claims::errors_vanish(&quadratic, &cubic));
    Ok(())
}
