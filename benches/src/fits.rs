//! Jobs that minimise a cost: 4DEnVar, L-BFGS, and the fit of an ODE.

use crate::Job;
use crate::inputs::{curvatures, noise, window_problem};
use varda_core::internal::vector::{self, cast};
use varda_core::{Chain, Gaussian, Operator, Problem, Real, Result, Schedule, Solver, Window};
use varda_ensemble::{EnVar, ErrorBars, Penalty, Update};
use varda_formula::{Compiled, Formula, Ode, Rows, Scope};
use varda_optim::{Descent, Stopping};
use varda_variational::FourDVar;

/// One iteration with 200 members. The result is the cost at the start.
pub(crate) fn envar<T: Real>(scale: usize) -> Result<Job> {
    let problem = window_problem::<T>(400 * scale, 80)?;
    let method = EnVar::new(200)
        .with_update(Update::Resampled)
        .with_penalty(Penalty::Constant(1e-6))
        .with_error_bars(ErrorBars::Skip)
        .with_stopping(Stopping::after(1));

    Ok(Box::new(move || Ok(method.solve(&problem)?.history()[0].cost)))
}

/// 100 iterations on ½·Σ cᵢ·(xᵢ − 1)². The result is the logarithm of the last cost.
pub(crate) fn lbfgs<T: Real>(scale: usize) -> Result<Job> {
    let curvatures: Vec<T> = cast(&curvatures(100_000 * scale));

    Ok(Box::new(move || {
        let mut offsets = curvatures.clone();
        let cost = |x: &[T], gradient: &mut [T]| {
            vector::update(&mut offsets, x, |_, x| x - T::one());
            vector::combine(gradient, &offsets, &curvatures, |offset, curvature| {
                offset * curvature
            });
            vector::dot(gradient, &offsets) * T::of(0.5)
        };

        let start = vec![T::zero(); curvatures.len()];
        let descent = Descent::default().with_stopping(Stopping::after(100));
        Ok(descent.minimize(cost, &start)?.cost().as_f64().ln())
    }))
}

/// Predators and prey over 21 years. The timed part includes parsing and compiling the equations.
pub(crate) fn ode_fit<T: Real>(scale: usize) -> Result<Job> {
    const SD: f64 = 0.25;
    let truth: Vec<T> = cast(&[34.0, 5.8, 0.54, 0.027, 0.8, 0.024].map(f64::ln));
    let median: Vec<T> = cast(&[30.0, 4.0, 0.7, 0.03, 0.7, 0.03].map(f64::ln));

    let mut log_counts = vec![T::zero(); 42 * scale];
    lotka_volterra::<T>(scale)?.apply(&truth, &mut log_counts)?;
    vector::add_scaled(&mut log_counts, T::one(), &noise(0, 42 * scale, 0.0, SD));

    Ok(Box::new(move || {
        let forward = lotka_volterra::<T>(scale)?;
        let observations = Gaussian::isotropic(log_counts.clone(), T::of(SD))?;
        let prior = Gaussian::isotropic(median.clone(), T::of(0.5))?;
        let problem = Problem::new(forward, observations)?.with_prior(prior)?;
        Ok(FourDVar::default().solve(&problem)?.cost().as_f64())
    }))
}

/// From the logarithms of the first counts and of the four rates, to those of all the counts.
fn lotka_volterra<T: Real>(counts_a_year: usize) -> Result<Chain<Rows, Window<T, Ode, Rows>>> {
    let names = ["u", "v", "a", "b", "c", "d"];
    let rates = &names[2..];
    let scope = Scope::default();
    let compile =
        |texts: &[&str]| Compiled::new(&parse(texts)?, &names, &[], &scope)?.at_all(Vec::new(), 1);

    let slopes = parse(&["(a - b * v) * u", "(d * u - c) * v"])?;
    let equations: Vec<_> = names.into_iter().zip(slopes).collect();
    let ode = Ode::new(&equations, rates, &[], &scope)?;

    let from_logs = compile(&["exp(u)", "exp(v)", "exp(a)", "exp(b)", "exp(c)", "exp(d)"])?;
    let to_logs = compile(&["log(u)", "log(v)"])?;
    let years = (0..21 * counts_a_year).map(|k| k as f64 / counts_a_year as f64).collect();
    let window = Window::<T, _, _>::new(ode, Schedule::at(0.0, years)?, to_logs)?;
    Chain::new::<T>(from_logs, window)
}

fn parse(texts: &[&str]) -> Result<Vec<Formula>> {
    texts.iter().map(|text| Formula::parse(text)).collect()
}
