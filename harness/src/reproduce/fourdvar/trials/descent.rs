//! Strong-constraint 4D-Var: what it recovers, how fast it descends, and where it gets stuck.

use super::{angles, arrival, diagonal, swing};
use crate::reproduce::experiment::{costs, trials, twin};
use varda_core::internal::stats::rms;
use varda_core::internal::vector::cast;
use varda_core::{
    Estimate, Gaussian, Position, Real, Result, Schedule, Seed, Solver, Window, WindowGrowth,
};
use varda_linalg::{Correlation, Geometry, Spatial};
use varda_models::{Lorenz96, Pendulum, Pointwise, Response};
use varda_optim::{Descent, Direction, Stopping};
use varda_variational::FourDVar;

/// How well the pendulum's initial angle, rate and frequency are recovered.
pub struct Coverage {
    pub twins: usize,
    /// The share of the 95% intervals that hold the truth.
    pub share: f64,
    /// The RMS error, in units of the prior's sds.
    pub error: f64,
    /// The first twin's angles.
    pub fitted: Vec<f64>,
    pub prior: Vec<f64>,
    pub observed: Vec<f64>,
}

/// Twins whose truths are drawn from the prior, and whose angles have errors of sd `noise`.
pub fn coverage<T: Real>(twins: usize, noise: f64, seed: Seed) -> Result<Coverage> {
    let prior = diagonal::<T>(&[1.0, 0.0, 2.0], &[0.2, 0.2, 0.05])?;
    let window = swing(Pendulum::unknown_frequency(), 20)?;
    let solved = trials(twins, &|trial| {
        let truth = prior.sample(1, seed.split(2 * trial)).into_vec();
        let problem =
            twin(window.clone(), &truth, noise, prior.clone(), seed.split(2 * trial + 1))?;
        let estimate = FourDVar::default().solve(&problem)?;
        Ok((truth, problem, estimate))
    })?;

    let prior_sd = prior.sd();
    let mut inside = 0;
    let mut errors = Vec::new();
    for (truth, _, estimate) in &solved {
        for (index, sd) in estimate.sd().into_iter().enumerate() {
            let error = (estimate.mean()[index] - truth[index]).abs();
            inside += usize::from(sd.is_some_and(|sd| error <= T::of(1.96) * sd));
            errors.push((error / prior_sd[index]).as_f64());
        }
    }

    let (_, problem, estimate) = &solved[0];
    Ok(Coverage {
        twins,
        share: inside as f64 / errors.len() as f64,
        error: rms(errors),
        fitted: angles(&window, estimate.mean())?,
        prior: angles(&window, prior.mean())?,
        observed: cast(problem.observations().mean()),
    })
}

/// The most iterations of steepest descent.
pub const MOST_ITERATIONS: usize = 500;

/// One run of steepest descent.
pub struct Descended {
    /// The iterations to come within 0.1% of the lowest cost, or the limit.
    pub iterations: f64,
    pub costs: Vec<f64>,
}

/// Steepest descent on the same twins, over w (Eq. 59) and over x₀ (Eq. 34).
pub struct Speed {
    pub correlation_length: f64,
    pub transformed: Vec<Descended>,
    pub untransformed: Vec<Descended>,
}

/// Five twins of Lorenz-96 with every fourth variable observed, and a Matérn prior.
pub fn speed<T: Real>(correlation_length: f64, seed: Seed) -> Result<Speed> {
    let model = Lorenz96::new(40)?;
    let operator = Pointwise::new(40, (0..40).step_by(4).collect(), Response::Linear)?;
    let window = Window::new(model, Schedule::every(0.05, 4)?, operator)?;
    let errors = Spatial::new(
        Correlation::Matern52,
        correlation_length,
        Geometry::Ring(40.0),
        &Position::along_line(40),
        vec![T::one(); 40],
    )?;
    let errors = Gaussian::new(vec![T::zero(); 40], errors)?;
    let steepest =
        Descent::new(Direction::Steepest).with_stopping(Stopping::after(MOST_ITERATIONS));

    let runs = trials(5, &|trial| {
        let seed = seed.split(trial);
        let prior = errors.with_mean(model.spun_up(seed.split(0))?)?;
        let truth = prior.sample(1, seed.split(1)).into_vec();
        let problem = twin(window.clone(), &truth, 1.0, prior, seed.split(2))?;

        let transformed = FourDVar::new(steepest).with_error_bars(false).solve(&problem)?;
        let untransformed = FourDVar::new(steepest)
            .with_error_bars(false)
            .with_control_transform(false)
            .solve(&problem)?;
        let lowest = transformed.cost().min(untransformed.cost());
        let summary = |estimate: &Estimate<T>| Descended {
            iterations: arrival(estimate, lowest).map_or(MOST_ITERATIONS, |at| at.index) as f64,
            costs: costs(estimate.history()),
        };
        Ok((summary(&transformed), summary(&untransformed)))
    })?;
    let (transformed, untransformed) = runs.into_iter().unzip();
    Ok(Speed { correlation_length, transformed, untransformed })
}

/// A frequency α, and the cost there.
#[derive(Clone, Copy)]
pub struct Point {
    pub frequency: f64,
    pub cost: f64,
}

/// Where descent ends over a long window of the pendulum.
pub struct Minima {
    pub direct: Point,
    /// Whether the direct descent stopped because it was at a minimum.
    pub direct_converged: bool,
    pub grown: Point,
    pub cost_of_truth: f64,
    /// The cost along α, at the true initial state.
    pub section: Vec<Point>,
}

/// Descent from α = 2.5 where the truth has 2, over `times` observations: at once, and in
/// `growth_steps`.
pub fn minima<T: Real>(times: usize, growth_steps: usize, seed: Seed) -> Result<Minima> {
    let truth = cast::<f64, T>(&[1.0, 0.0, 2.0]);
    let prior = diagonal::<T>(&[0.9, 0.0, 2.5], &[0.3, 0.3, 0.5])?;
    let problem = twin(swing(Pendulum::unknown_frequency(), times)?, &truth, 0.05, prior, seed)?;

    let direct = FourDVar::default().solve(&problem)?;
    let grown = WindowGrowth::new(FourDVar::default()).with_steps(growth_steps).solve(&problem)?;
    let end = |estimate: &Estimate<T>| Point {
        frequency: estimate.mean()[2].as_f64(),
        cost: estimate.cost().as_f64(),
    };

    let mut section = Vec::new();
    for step in 0..=300 {
        let frequency = 1.0 + 0.007 * f64::from(step);
        let cost = problem.cost(&[truth[0], truth[1], T::of(frequency)])?.as_f64();
        section.push(Point { frequency, cost });
    }
    Ok(Minima {
        direct: end(&direct),
        direct_converged: direct.converged(),
        grown: end(&grown),
        cost_of_truth: problem.cost(&truth)?.as_f64(),
        section,
    })
}
