//! The adjoint method's gradient: as the lecture prints it, and as varda has it.

use super::{INTERVAL, diagonal, swing};
use crate::reproduce::experiment::{observe, rms_gap};
use varda_core::check::{self, Taylor};
use varda_core::internal::vector::{cast, scale};
use varda_core::{
    AdjointModel, Differentiable, Identity, Operator, Problem, Real, Residuals, Result, Schedule,
    Seed, Window,
};
use varda_models::{Burgers, Lorenz63, Lorenz96, Pendulum};

const ALPHA: f64 = 2.0;
const DT: f64 = 0.01;
const TIMES: usize = 12;
const NOISE: f64 = 0.05;
const BACKGROUND: [f64; 2] = [1.2, 0.0];
const BACKGROUND_SD: f64 = 0.4;

/// The angle φ and its rate, or the Lagrange multipliers λ of the two.
type Pair = [f64; 2];

/// Eq. 51.
fn forward_step([angle, rate]: Pair) -> Pair {
    let stiffness = ALPHA * ALPHA;
    [
        angle - 0.5 * stiffness * DT * DT * angle.sin() + rate * DT,
        rate - stiffness * DT * (angle + 0.5 * DT * rate).sin(),
    ]
}

/// Eq. 53: Fᵀ·λ, for the step from this state.
pub fn adjoint_step([angle, rate]: Pair, lambda: Pair) -> Pair {
    let at_start = ALPHA * ALPHA * DT * angle.cos();
    let at_midpoint = ALPHA * ALPHA * DT * (angle + 0.5 * DT * rate).cos();
    [
        (1.0 - 0.5 * DT * at_start) * lambda[0] - at_midpoint * lambda[1],
        DT * lambda[0] + (1.0 - 0.5 * DT * at_midpoint) * lambda[1],
    ]
}

/// ∇J by Eqs. 32-34, with nothing of varda in it.
fn printed_gradient(start: Pair, observed: &[f64], adjoint: fn(Pair, Pair) -> Pair) -> Pair {
    let stride = (INTERVAL / DT).round() as usize;
    let mut states = vec![start];
    for step in 0..stride * observed.len() {
        states.push(forward_step(states[step]));
    }

    // λ_k = Hᵀ·R⁻¹·(y_k − h(x_k)) + Fᵀ·λ_{k+1}.
    let mut lambda = [0.0; 2];
    for step in (1..states.len()).rev() {
        if step % stride == 0 {
            let [angle, _] = states[step];
            lambda[0] += (observed[step / stride - 1] - angle) / (NOISE * NOISE);
        }
        lambda = adjoint(states[step - 1], lambda);
    }

    // ∇J = Pb⁻¹·(x₀ − xb) − F₁ᵀ·λ₁.
    [0, 1].map(|i| (start[i] - BACKGROUND[i]) / (BACKGROUND_SD * BACKGROUND_SD) - lambda[i])
}

/// How far two other gradients lie from the printed recursion's, relative to its size.
pub struct Gradients {
    /// Central differences of the cost, in f64.
    pub differences: f64,
    /// varda's adjoint.
    pub varda: f64,
    /// The ε of the precision that varda's was taken in.
    pub epsilon: f64,
}

/// The gradient of a pendulum's cost, with `adjoint` as the step of the printed recursion.
pub fn pendulum<T: Real>(adjoint: fn(Pair, Pair) -> Pair, seed: Seed) -> Result<Gradients> {
    let point = [1.5, -0.25];
    let seen = observe(&swing(Pendulum::new(ALPHA)?, TIMES)?, &[1.8, 0.3], NOISE, seed)?;
    let printed = printed_gradient(point, seen.mean(), adjoint);

    let exact = problem::<f64>(seen.mean())?;
    let mut differences = [0.0; 2];
    for i in 0..2 {
        const STEP: f64 = 1e-5;
        let cost_after = |step: f64| {
            let mut moved = point;
            moved[i] += step;
            exact.cost(&moved)
        };
        differences[i] = (cost_after(STEP)? - cost_after(-STEP)?) / (2.0 * STEP);
    }

    // J = ½|r|², so ∇J is the adjoint of the residuals applied to themselves.
    let problem = problem::<T>(seen.mean())?;
    let residuals = Residuals::untransformed(&problem)?;
    let mut r = vec![T::zero(); residuals.shape().outputs];
    let mut varda = [T::zero(); 2];
    residuals.linearize(&cast(&point), &mut r)?.adjoint(&r, &mut varda)?;

    let gap = |other: &[f64]| rms_gap(other, &printed) / rms_gap(&printed, &[0.0; 2]);
    Ok(Gradients {
        differences: gap(&differences),
        varda: gap(&cast(&varda)),
        epsilon: T::epsilon().as_f64(),
    })
}

fn problem<T: Real>(observed: &[f64]) -> Result<Problem<T, super::Swing<T>>> {
    let window = swing(Pendulum::new(ALPHA)?, TIMES)?;
    let prior = diagonal(&BACKGROUND, &[BACKGROUND_SD; 2])?;
    Problem::new(window, diagonal(observed, &[NOISE; TIMES])?)?.with_prior(prior)
}

/// One model's dot-product test and Taylor test.
pub struct Checked {
    pub name: &'static str,
    pub error_in_epsilons: f64,
    pub taylor: Taylor,
}

pub fn check_model<T: Real>(
    name: &'static str,
    model: &dyn AdjointModel<T>,
    x: &[T],
    seed: Seed,
) -> Result<Checked> {
    let window = Window::new(model, Schedule::every(0.1, 5)?, Identity::new(x.len()))?;
    let mut direction = seed.stream().normals(x.len());
    scale(&mut direction, T::of(0.5));
    Ok(Checked {
        name,
        error_in_epsilons: check::dot_product(&window, x, seed)?.error_in_epsilons,
        taylor: check::taylor(&window, x, &direction)?,
    })
}

pub fn all_models<T: Real>(seed: Seed) -> Result<Vec<Checked>> {
    let lorenz96 = Lorenz96::new(40)?;
    let burgers = Burgers::new(81, 0.02)?;
    Ok(vec![
        check_model::<T>("Lorenz-96", &lorenz96, &lorenz96.spun_up(seed)?, seed)?,
        check_model::<T>("Lorenz-63", &Lorenz63::default(), &cast(&[1.5, -1.5, 25.0]), seed)?,
        check_model::<T>(
            "pendulum",
            &Pendulum::unknown_frequency(),
            &cast(&[1.0, 0.0, 2.0]),
            seed,
        )?,
        check_model::<T>("Burgers", &burgers, &burgers.front(0.3, 0.0), seed)?,
    ])
}
