//! The explicit step: the Runge-Kutta pair of orders 5 and 4 of Dormand and Prince (1980).

use crate::integrate::{Integrator, Trial};
use varda_core::internal::simd::Lanes;

/// The last stage is the slope at the step's end, and serves as the next step's first.
pub(crate) const STAGES: usize = 7;

/// The times of the stages after the first, as shares of the step.
const NODES: [f64; 6] = [0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0];
/// Those stages' weights on the earlier slopes. The last row gives the solution of order 5.
const WEIGHTS: [[f64; 6]; 6] = [
    [0.2, 0.0, 0.0, 0.0, 0.0, 0.0],
    [3.0 / 40.0, 9.0 / 40.0, 0.0, 0.0, 0.0, 0.0],
    [44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0, 0.0, 0.0, 0.0],
    [19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0, 0.0, 0.0],
    [9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0, 0.0],
    [35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];
/// The weights of order 5, less those of order 4.
const ERROR: [f64; STAGES] = [
    71.0 / 57600.0,
    0.0,
    -71.0 / 16695.0,
    71.0 / 1920.0,
    -17253.0 / 339200.0,
    22.0 / 525.0,
    -0.025,
];

/// Fills the integrator's `trial` with the state after `step`, and its error. The first stage is
/// left out if the integrator's `slopes` hold it.
#[inline(always)]
pub(crate) fn step<L: Lanes<f64>>(
    integrator: &mut Integrator<L>,
    time: f64,
    step: f64,
    slope_is_known: bool,
) {
    let zero = integrator.state[0].splat(0.0);

    // kᵢ = f(y + h·Σ aᵢⱼ·kⱼ, t + cᵢ·h).
    for stage in usize::from(slope_is_known)..STAGES {
        let weights = &WEIGHTS[stage.max(1) - 1][..stage];
        let Integrator { registers, state, slopes, .. } = integrator;
        for ((register, &y), slopes) in registers.iter_mut().zip(&*state).zip(&*slopes) {
            let mut sum = zero;
            for (&weight, &slope) in weights.iter().zip(slopes) {
                sum = zero.splat(weight).mul_add(slope, sum);
            }
            *register = zero.splat(step).mul_add(sum, y);
        }

        integrator.evaluate(if stage == 0 { time } else { time + NODES[stage - 1] * step });
        let outputs = &integrator.system.program.outputs;
        for (slopes, &output) in integrator.slopes.iter_mut().zip(outputs) {
            slopes[stage] = integrator.registers[output];
        }
    }

    // The last stage's y, still in the registers, is the solution.
    let Integrator { trial, registers, slopes, .. } = integrator;
    for ((trial, &end), slopes) in trial.iter_mut().zip(&*registers).zip(&*slopes) {
        let mut error = zero;
        for (&weight, &slope) in ERROR.iter().zip(slopes) {
            error = zero.splat(weight * step).mul_add(slope, error);
        }
        *trial = Trial { end, error };
    }
}
