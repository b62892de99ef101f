//! The twin experiments, and the pendulum that most of them share.

pub mod descent;
pub mod ensembles;
pub mod gradient;
pub mod inner_loops;
pub mod weak;

use varda_core::internal::vector::cast;
use varda_core::{
    Estimate, Gaussian, Iteration, Model, Problem, Real, Result, Schedule, Solver, Window,
};
use varda_models::{Pendulum, Pointwise, Response};
use varda_variational::FourDVar;

/// The time between two observations of the pendulum.
pub const INTERVAL: f64 = 0.25;

/// A pendulum whose angle is observed.
type Swing<T> = Window<T, Pendulum, Pointwise>;

fn swing<T: Real>(model: Pendulum, times: usize) -> Result<Swing<T>> {
    let angle = Pointwise::new(Model::<T>::size(&model), vec![0], Response::Linear)?;
    Window::new(model, Schedule::every(INTERVAL, times)?, angle)
}

fn diagonal<T: Real>(mean: &[f64], sd: &[f64]) -> Result<Gaussian<T>> {
    Gaussian::diagonal(cast(mean), cast(sd))
}

/// The angle at each observation time, for the window's inputs `x`.
fn angles<T: Real>(window: &Swing<T>, x: &[T]) -> Result<Vec<f64>> {
    Ok(cast(&window.trajectory(x)?.view().row(0)))
}

/// The angles of 4D-Var's estimate.
fn fitted_angles<T: Real>(problem: &Problem<T, Swing<T>>) -> Result<Vec<f64>> {
    angles(problem.operator(), FourDVar::default().solve(problem)?.mean())
}

/// Whether a cost is within 0.1% of the lowest.
fn has_arrived<T: Real>(iteration: &Iteration, lowest: T) -> bool {
    iteration.cost <= 1.001 * lowest.as_f64()
}

/// The first iteration whose cost is.
fn arrival<T: Real>(estimate: &Estimate<T>, lowest: T) -> Option<&Iteration> {
    estimate.history().iter().find(|iteration| has_arrived(iteration, lowest))
}
