//! The stiff step: linearly implicit Euler, extrapolated to order 6 (Deuflhard 1985).
//!
//! Each level crosses the step in more substeps of (I − h·J)·Δy = h·f(y, t + h), where J is the
//! Jacobian at the step's start. The levels' results are then extrapolated to h = 0.

use crate::integrate::{Integrator, Trial};
use crate::lu::Lu;
use varda_core::internal::simd::Lanes;

/// The number of substeps at each level.
const SUBSTEPS: [usize; 6] = [2, 3, 4, 5, 6, 7];

/// One variable's change over the step, at each level. Changes lose fewer digits in the
/// extrapolation than the state itself would.
type Changes<L> = [L; SUBSTEPS.len()];

/// Fills the integrator's `trial` with the state after `step`, and its error.
#[inline(always)]
pub(crate) fn step<L: Lanes<f64>>(integrator: &mut Integrator<L>, time: f64, step: f64) {
    let size = integrator.state.len();
    let zero = integrator.state[0].splat(0.0);
    let outputs = &integrator.system.jacobian().outputs;
    let jacobian = run_jacobian(integrator, time);

    let mut table = vec![[zero; SUBSTEPS.len()]; size];
    let mut column = vec![0.0; size];
    for (level, count) in SUBSTEPS.into_iter().enumerate() {
        let short = step / count as f64;
        let factorise = |lane| {
            let entries = outputs.iter().map(|&output| jacobian[output].values()[lane]);
            factorise(entries, short, size)
        };
        let factors: Vec<Lu> = (0..L::COUNT).map(factorise).collect();

        for substep in 1..=count {
            for k in 0..size {
                integrator.registers[k] = integrator.state[k] + table[k][level];
            }
            integrator.evaluate(time + substep as f64 * short);
            for (lane, factors) in factors.iter().enumerate() {
                for (entry, &slope) in column.iter_mut().zip(&integrator.system.program.outputs) {
                    *entry = short * integrator.registers[slope].values()[lane];
                }
                factors.solve(&mut column);
                for (changes, change) in table.iter_mut().zip(&column) {
                    changes[level].values_mut()[lane] += change;
                }
            }
        }

        for changes in &mut table {
            extrapolate(changes, level);
        }
    }

    // The two highest orders differ by about the error.
    for k in 0..size {
        let [best, next_best, ..] = table[k];
        integrator.trial[k] = Trial { end: integrator.state[k] + best, error: best - next_best };
    }
}

/// The registers of the Jacobian's program, run at the integrator's state.
#[inline(always)]
fn run_jacobian<L: Lanes<f64>>(integrator: &Integrator<L>, time: f64) -> Vec<L> {
    let Integrator { system, state, .. } = integrator;
    let zero = state[0].splat(0.0);
    let inputs = system.inputs();
    let jacobian = system.jacobian();

    let mut registers = jacobian.registers(zero);
    registers[..inputs].copy_from_slice(&integrator.registers[..inputs]);
    registers[..state.len()].copy_from_slice(state);
    registers[inputs - 1] = zero.splat(time);
    jacobian.run(&mut registers);
    registers
}

/// The factors of I − h·J, from J's entries column by column.
#[inline(always)]
fn factorise(jacobian: impl Iterator<Item = f64>, substep: f64, size: usize) -> Lu {
    let entry = |(place, slope): (usize, f64)| {
        // The method keeps its order with any matrix, so an infinite slope may be left out.
        let slope = if slope.is_finite() { slope } else { 0.0 };
        let is_on_diagonal = place % (size + 1) == 0;
        f64::from(is_on_diagonal) - substep * slope
    };
    Lu::new(jacobian.enumerate().map(entry).collect(), size)
}

/// Takes a new level into the Aitken-Neville tableau. Entry k then draws on the levels from k up.
#[inline(always)]
fn extrapolate<L: Lanes<f64>>(changes: &mut Changes<L>, level: usize) {
    for earlier in (0..level).rev() {
        let finer = changes[earlier + 1];
        let weight = SUBSTEPS[earlier] as f64 / (SUBSTEPS[level] - SUBSTEPS[earlier]) as f64;
        changes[earlier] = finer.splat(weight).mul_add(finer - changes[earlier], finer);
    }
}
