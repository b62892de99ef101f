//! The stiff step: linearly implicit Euler, extrapolated to order 6 (Deuflhard 1985).

use crate::integrate::Integrator;
use varda_core::internal::simd::Lanes;

const SUBSTEPS: [usize; 6] = [2, 3, 4, 5, 6, 7];

/// An LU factorisation with row exchanges. A singular matrix gives NaN, and the step is then shortened.
struct Factors {
    entries: Vec<f64>,
    pivots: Vec<usize>,
}

impl Factors {
    /// `entries` holds the matrix column by column.
    fn new(mut entries: Vec<f64>, size: usize) -> Self {
        let mut pivots = Vec::with_capacity(size);
        for k in 0..size {
            let pivot = (k..size)
                .max_by(|&a, &b| {
                    entries[k * size + a].abs().total_cmp(&entries[k * size + b].abs())
                })
                .unwrap_or(k);
            pivots.push(pivot);
            entries.chunks_mut(size).for_each(|column| column.swap(k, pivot));
            let (done, rest) = entries.split_at_mut((k + 1) * size);
            let (head, below) = done[k * size..].split_at_mut(k + 1);
            below.iter_mut().for_each(|entry| *entry /= head[k]);
            for column in rest.chunks_mut(size) {
                let top = column[k];
                column[k + 1..]
                    .iter_mut()
                    .zip(&*below)
                    .for_each(|(entry, factor)| *entry -= factor * top);
            }
        }
        Self { entries, pivots }
    }

    fn solve(&self, x: &mut [f64]) {
        let size = x.len();
        self.pivots.iter().enumerate().for_each(|(k, &pivot)| x.swap(k, pivot));
        for (k, column) in self.entries.chunks(size).enumerate() {
            (k + 1..size).for_each(|row| x[row] -= column[row] * x[k]);
        }
        for (k, column) in self.entries.chunks(size).enumerate().rev() {
            x[k] /= column[k];
            (0..k).for_each(|row| x[row] -= column[row] * x[k]);
        }
    }
}

/// Fills the integrator's `trial` with the state after `step`, and its error.
#[inline(always)]
pub(crate) fn step<L: Lanes<f64>>(integrator: &mut Integrator<L>, time: f64, step: f64) {
    let (system, size, zero) =
        (integrator.system, integrator.state.len(), integrator.state[0].splat(0.0));
    let (jacobian, inputs) = (system.jacobian(), system.inputs());
    let mut registers = jacobian.registers(zero);
    registers[..inputs].copy_from_slice(&integrator.registers[..inputs]);
    registers[..size].copy_from_slice(&integrator.state);
    registers[inputs - 1] = zero.splat(time);
    jacobian.run(&mut registers);

    // The table holds changes of the state, which lose fewer digits in the extrapolation than the state would.
    let (mut table, mut column) = (vec![[zero; SUBSTEPS.len()]; size], vec![0.0; size]);
    for (level, count) in SUBSTEPS.into_iter().enumerate() {
        let short = step / count as f64;
        let factorise = |lane: usize| {
            // The method keeps its order with any matrix, so an infinite slope may be left out.
            let slope = |output: usize| {
                Some(registers[output].values()[lane])
                    .filter(|slope| slope.is_finite())
                    .unwrap_or(0.0)
            };
            let entries = jacobian
                .outputs
                .iter()
                .enumerate()
                .map(|(k, &output)| f64::from(k % (size + 1) == 0) - short * slope(output));
            Factors::new(entries.collect(), size)
        };
        let factors: Vec<Factors> = (0..L::COUNT).map(factorise).collect();
        for substep in 1..=count {
            for k in 0..size {
                integrator.registers[k] = integrator.state[k] + table[k][level];
            }
            integrator.evaluate(time + substep as f64 * short);
            for (lane, factors) in factors.iter().enumerate() {
                let slopes = system
                    .program
                    .outputs
                    .iter()
                    .map(|&output| integrator.registers[output].values()[lane]);
                column.iter_mut().zip(slopes).for_each(|(entry, slope)| *entry = short * slope);
                factors.solve(&mut column);
                table
                    .iter_mut()
                    .zip(&column)
                    .for_each(|(changes, change)| changes[level].values_mut()[lane] += change);
            }
        }
        for changes in &mut table {
            for earlier in (0..level).rev() {
                let weight =
                    zero.splat(SUBSTEPS[earlier] as f64 / (count - SUBSTEPS[earlier]) as f64);
                changes[earlier] =
                    weight.mul_add(changes[earlier + 1] - changes[earlier], changes[earlier + 1]);
            }
        }
    }
    for k in 0..size {
        integrator.trial[k] = (integrator.state[k] + table[k][0], table[k][0] - table[k][1]);
    }
}
