//! Adaptive integration, with a member or a direction in each lane. The lanes share their steps.
//!
//! Dormand-Prince 5(4) runs until its steps are far shorter than the time that is left. The stiff method then gets a
//! trial, and stays if its steps are much longer.

use crate::graph::{Graph, Id};
use crate::program::Program;
use crate::stiff;
use std::sync::OnceLock;
use varda_core::internal::simd::Lanes;

/// The most steps from one observation or driver time to the next.
pub(crate) const MOST_STEPS: usize = 1_000_000;

/// dy/dt = f(y, fixed values, t). The registers hold y, then the fixed values, then t.
#[derive(Debug)]
pub(crate) struct System {
    graph: Graph,
    slopes: Vec<Id>,
    /// The register of each of the graph's inputs.
    places: Vec<usize>,
    /// y is cut into groups of this size: the states, and then perhaps their sensitivities.
    group: usize,
    pub program: Program,
    jacobian: OnceLock<Program>,
}

impl System {
    pub fn new(graph: Graph, slopes: Vec<Id>, places: Vec<usize>, group: usize) -> Self {
        let program = Program::new(&graph, &slopes, places.len(), |input| places[input]);
        Self { graph, slopes, places, group, program, jacobian: OnceLock::new() }
    }

    pub fn size(&self) -> usize {
        self.slopes.len()
    }

    /// The number of registers before the constants.
    pub fn inputs(&self) -> usize {
        self.places.len()
    }

    /// ∂f/∂y, column by column.
    pub fn jacobian(&self) -> &Program {
        self.jacobian.get_or_init(|| {
            let (mut graph, mut entries) = (self.graph.clone(), Vec::new());
            let mut moving: Vec<usize> =
                (0..self.inputs()).filter(|&input| self.places[input] < self.size()).collect();
            moving.sort_by_key(|&input| self.places[input]);
            for input in moving {
                let change = (graph.input(input), graph.constant(1.0));
                entries.extend(graph.forward(&self.slopes, &[change]));
            }
            Program::new(&graph, &entries, self.inputs(), |input| self.places[input])
        })
    }
}

const NODES: [f64; 6] = [0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0];
const WEIGHTS: [[f64; 6]; 6] = [
    [0.2, 0.0, 0.0, 0.0, 0.0, 0.0],
    [3.0 / 40.0, 9.0 / 40.0, 0.0, 0.0, 0.0, 0.0],
    [44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0, 0.0, 0.0, 0.0],
    [19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0, 0.0, 0.0],
    [9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0, 0.0],
    [35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];
const ERROR: [f64; 7] = [
    71.0 / 57600.0,
    0.0,
    -71.0 / 16695.0,
    71.0 / 1920.0,
    -17253.0 / 339200.0,
    22.0 / 525.0,
    -0.025,
];

pub(crate) struct Integrator<'a, L> {
    pub system: &'a System,
    tolerance: f64,
    /// The caller sets the fixed values here.
    pub registers: Vec<L>,
    pub state: Vec<L>,
    /// The end of the step in hand, and its error.
    pub trial: Vec<(L, L)>,
    slopes: Vec<[L; 7]>,
    peaks: Vec<L>,
    /// Which lanes have failed.
    pub failed: Vec<bool>,
}

impl<'a, L: Lanes<f64>> Integrator<'a, L> {
    #[inline(always)]
    pub fn new(system: &'a System, tolerance: f64, zero: L) -> Self {
        let (size, registers) = (system.size(), system.program.registers(zero));
        let (state, peaks, failed) = (vec![zero; size], vec![zero; size], vec![false; L::COUNT]);
        Self {
            system,
            tolerance,
            registers,
            state,
            trial: vec![(zero, zero); size],
            slopes: vec![[zero; 7]; size],
            peaks,
            failed,
        }
    }

    /// Runs the program on the y that is in the registers.
    #[inline(always)]
    pub fn evaluate(&mut self, time: f64) {
        self.registers[self.system.inputs() - 1] = self.registers[0].splat(time);
        self.system.program.run(&mut self.registers);
    }

    #[inline(always)]
    fn explicit_step(&mut self, time: f64, step: f64, slope_is_known: bool) {
        let zero = self.state[0].splat(0.0);
        for stage in usize::from(slope_is_known)..7 {
            let weights = &WEIGHTS[stage.max(1) - 1][..stage];
            for ((register, &y), slopes) in
                self.registers.iter_mut().zip(&self.state).zip(&self.slopes)
            {
                let mut sum = zero;
                for (&weight, &slope) in weights.iter().zip(slopes) {
                    sum = zero.splat(weight).mul_add(slope, sum);
                }
                *register = zero.splat(step).mul_add(sum, y);
            }
            self.evaluate(if stage == 0 { time } else { time + NODES[stage - 1] * step });
            for (slopes, &output) in self.slopes.iter_mut().zip(&self.system.program.outputs) {
                slopes[stage] = self.registers[output];
            }
        }
        for ((trial, &end), slopes) in self.trial.iter_mut().zip(&self.registers).zip(&self.slopes)
        {
            let mut sum = zero;
            for (&weight, &slope) in ERROR.iter().zip(slopes) {
                sum = zero.splat(weight * step).mul_add(slope, sum);
            }
            *trial = (end, sum);
        }
    }

    /// Each lane's squared error, in units of what is allowed. A variable is held to the tolerance of its own size; of
    /// a ten-thousandth of its peak once it has decayed; and never to less than the rounding of the largest variable.
    #[inline(always)]
    fn errors(&self) -> L {
        let zero = self.state[0].splat(0.0);
        let mut total = zero;
        for first in (0..self.state.len()).step_by(self.system.group) {
            // Sensitivities steer a search but do not set its answer, so they need fewer digits.
            let (group, tolerance) = (
                first..first + self.system.group,
                self.tolerance * if first == 0 { 1.0 } else { 100.0 },
            );
            let mut largest = zero;
            for k in group.clone() {
                largest = largest.max(self.trial[k].0.abs());
            }
            let floor = zero.splat(1e-15).mul_add(largest, zero.splat(1e-290));
            for k in group {
                let size = self.state[k]
                    .abs()
                    .max(self.trial[k].0.abs())
                    .max(zero.splat(1e-4) * self.peaks[k]);
                let ratio = self.trial[k].1 / zero.splat(tolerance).mul_add(size, floor);
                total = self.trial[k].0.mul_add(zero, ratio.mul_add(ratio, total));
            }
        }
        total
    }

    /// Advances the state. A lane that blows up, or needs too many steps, is marked as failed, and the rest go on.
    #[inline(always)]
    pub fn advance(&mut self, from: f64, to: f64) {
        // Time is counted from `from`, so that very short first steps are not lost in a large clock.
        let (span, mut done) = (to - from, 0.0);
        let (mut step, mut slope_is_known, mut taken, mut next_trial) = (span, false, 0, 60);
        // While the stiff method runs: the explicit step that it has to beat, and when it began.
        let mut implicit: Option<(f64, usize)> = None;
        self.peaks.copy_from_slice(&self.state);
        while done < span && self.failed.contains(&false) {
            let is_last = done + 1.01 * step >= span;
            step = if is_last { span - done } else { step };
            match implicit {
                None => self.explicit_step(from + done, step, slope_is_known),
                Some(_) => stiff::step(self, from + done, step),
            }
            let errors = self.errors();
            let live = errors.values().iter().zip(&self.failed).filter(|(_, failed)| !**failed);
            let worst =
                live.fold(
                    0.0,
                    |worst: f64, (&error, _)| {
                        if error.is_nan() { f64::INFINITY } else { worst.max(error) }
                    },
                );
            taken += 1;
            if worst <= 1.0 {
                done = if is_last { span } else { done + step };
                for k in 0..self.state.len() {
                    (self.state[k], self.slopes[k][0]) = (self.trial[k].0, self.slopes[k][6]);
                    self.peaks[k] = self.peaks[k].abs().max(self.state[k].abs());
                }
            }
            slope_is_known = implicit.is_none();
            // The error goes as the fifth or sixth power of the step, and `worst` is its square.
            step *= (0.9 * (worst as f32).powf(-0.095)).clamp(0.1, 5.0) as f64;
            if done < span && (step < 1e-14 * done + 1e-30 * span || taken > MOST_STEPS) {
                for (failed, error) in self.failed.iter_mut().zip(errors.values()) {
                    *failed |= !(*error < worst);
                }
                (step, taken, next_trial, implicit) = (span - done, 0, 60, None);
            }
            match implicit {
                None if taken >= next_trial && span - done > 100.0 * step => {
                    implicit = Some((step, taken))
                }
                Some((rival, began)) if (taken - began) % 12 == 0 && step < 4.0 * rival => {
                    (implicit, next_trial) = (None, 3 * taken);
                }
                _ => {}
            }
        }
    }
}
