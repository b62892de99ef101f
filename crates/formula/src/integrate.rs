//! Adaptive integration, with a member or a direction in each lane. The lanes share their steps.
//!
//! The explicit method runs until its steps are far shorter than the time that is left. The stiff
//! method then gets a trial, and stays if its steps are much longer.

use crate::explicit::{self, STAGES};
use crate::stiff;
use crate::system::System;
use varda_core::internal::simd::Lanes;

/// The most steps from one observation or driver time to the next.
pub(crate) const MOST_STEPS: usize = 1_000_000;

/// One variable at the end of the step in hand.
#[derive(Clone, Copy)]
pub(crate) struct Trial<L> {
    pub end: L,
    pub error: L,
}

#[derive(Clone, Copy)]
enum Method {
    Explicit {
        /// The count of steps from which the stiff method may be tried.
        next_trial: usize,
    },
    Stiff {
        /// The explicit step that it has to beat.
        rival_step: f64,
        /// The count of steps at which it took over.
        began: usize,
    },
}

impl Method {
    const FIRST: Self = Self::Explicit { next_trial: 60 };

    /// The method for the next `step`, with `taken` steps behind and the time `left` ahead.
    #[inline(always)]
    fn next(self, taken: usize, step: f64, left: f64) -> Self {
        match self {
            Self::Explicit { next_trial } if taken >= next_trial && left > 100.0 * step => {
                Self::Stiff { rival_step: step, began: taken }
            }
            // A stiff step costs several explicit ones. Failed trials grow ever rarer.
            Self::Stiff { rival_step, began }
                if (taken - began).is_multiple_of(12) && step < 4.0 * rival_step =>
            {
                Self::Explicit { next_trial: 3 * taken }
            }
            _ => self,
        }
    }
}

pub(crate) struct Integrator<'a, L> {
    pub system: &'a System,
    tolerance: f64,
    /// The caller sets the fixed values here.
    pub registers: Vec<L>,
    pub state: Vec<L>,
    pub trial: Vec<Trial<L>>,
    /// Each variable's slope at each stage of the explicit method.
    pub slopes: Vec<[L; STAGES]>,
    /// Each variable's largest size in this call of `advance`.
    peaks: Vec<L>,
    /// Which lanes have failed.
    pub failed: Vec<bool>,
}

impl<'a, L: Lanes<f64>> Integrator<'a, L> {
    #[inline(always)]
    pub fn new(system: &'a System, tolerance: f64, zero: L) -> Self {
        let size = system.size();
        Self {
            system,
            tolerance,
            registers: system.program.registers(zero),
            state: vec![zero; size],
            trial: vec![Trial { end: zero, error: zero }; size],
            slopes: vec![[zero; STAGES]; size],
            peaks: vec![zero; size],
            failed: vec![false; L::COUNT],
        }
    }

    /// Runs the program on the y that is in the registers.
    #[inline(always)]
    pub fn evaluate(&mut self, time: f64) {
        self.registers[self.system.inputs() - 1] = self.registers[0].splat(time);
        self.system.program.run(&mut self.registers);
    }

    /// Each lane's squared error, in units of what is allowed.
    ///
    /// A variable is held to the tolerance of its own size; of a ten-thousandth of its peak once it
    /// has decayed; and never to less than the rounding of the largest variable.
    #[inline(always)]
    fn errors(&self) -> L {
        let zero = self.state[0].splat(0.0);
        let mut total = zero;
        for first in (0..self.state.len()).step_by(self.system.group) {
            let group = first..first + self.system.group;
            // Sensitivities steer a search but do not set its answer, so they need fewer digits.
            let tolerance = self.tolerance * if first == 0 { 1.0 } else { 100.0 };

            let mut largest = zero;
            for k in group.clone() {
                largest = largest.max(self.trial[k].end.abs());
            }
            let floor = zero.splat(1e-15).mul_add(largest, zero.splat(1e-290));

            for k in group {
                let Trial { end, error } = self.trial[k];
                let size = self.state[k].abs().max(end.abs()).max(zero.splat(1e-4) * self.peaks[k]);
                let ratio = error / zero.splat(tolerance).mul_add(size, floor);
                // Adding 0·end turns the error of an infinite end into NaN.
                total = end.mul_add(zero, ratio.mul_add(ratio, total));
            }
        }
        total
    }

    /// The largest error of a lane that has not failed. NaN counts as infinite.
    #[inline(always)]
    fn worst(&self, errors: &L) -> f64 {
        let mut worst = 0.0f64;
        for (&error, &failed) in errors.values().iter().zip(&self.failed) {
            if !failed {
                worst = if error.is_nan() { f64::INFINITY } else { worst.max(error) };
            }
        }
        worst
    }

    #[inline(always)]
    fn accept_trial(&mut self) {
        for k in 0..self.state.len() {
            self.state[k] = self.trial[k].end;
            self.slopes[k][0] = self.slopes[k][STAGES - 1];
            self.peaks[k] = self.peaks[k].abs().max(self.state[k].abs());
        }
    }

    /// Advances the state. A lane that blows up, or needs too many steps, is marked as failed, and
    /// the rest go on.
    #[inline(always)]
    pub fn advance(&mut self, from: f64, to: f64) {
        // Time is counted from `from`, so that short first steps are not lost in a large clock.
        let span = to - from;
        let mut done = 0.0;
        let mut step = span;
        let mut taken = 0;
        let mut method = Method::FIRST;
        let mut slope_is_known = false;
        self.peaks.copy_from_slice(&self.state);

        while done < span && self.failed.contains(&false) {
            let is_last = done + 1.01 * step >= span;
            if is_last {
                step = span - done;
            }
            match method {
                Method::Explicit { .. } => explicit::step(self, from + done, step, slope_is_known),
                Method::Stiff { .. } => stiff::step(self, from + done, step),
            }
            slope_is_known = matches!(method, Method::Explicit { .. });
            taken += 1;

            let errors = self.errors();
            let worst = self.worst(&errors);
            if worst <= 1.0 {
                done = if is_last { span } else { done + step };
                self.accept_trial();
            }
            // The error goes as the fifth or sixth power of the step, and `worst` is its square.
            step *= (0.9 * (worst as f32).powf(-0.095)).clamp(0.1, 5.0) as f64;

            let is_stuck = step < 1e-14 * done + 1e-30 * span || taken > MOST_STEPS;
            if done < span && is_stuck {
                // Give up the worst lanes, and start afresh from here with the others.
                for (failed, error) in self.failed.iter_mut().zip(errors.values()) {
                    *failed |= !(*error < worst);
                }
                step = span - done;
                taken = 0;
                method = Method::FIRST;
            }
            method = method.next(taken, step, span - done);
        }
    }
}
