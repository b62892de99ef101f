//! The search for a penalty by pilot runs, within a limit of runs.

use varda_core::{Real, Result};
use varda_optim::internal::Trials;
use varda_optim::{Candidate, Stopping};

/// The ratio of one rung's penalty to the next.
const RUNG: f64 = 5.0;

/// Penalties σ² to try together, as shares of the surrogate's curvature.
#[derive(Clone, Copy)]
pub(crate) struct Ladder {
    pub middle: f64,
}

impl Default for Ladder {
    fn default() -> Self {
        Self { middle: 1e-2 }
    }
}

impl Ladder {
    /// The next ladder after a step with this share fell by `gain` times what it promised. The
    /// penalty shrinks where the surrogate was right, and grows where it was not (Nielsen's rule).
    pub fn after_step(share: f64, gain: f64) -> Self {
        let error = 1.0 - (2.0 * gain.clamp(0.0, 1.0) - 1.0).powi(3);
        Self { middle: (share * error.max(1.0 / RUNG)).max(1e-40) }
    }

    /// The ladder that begins where this one ends.
    #[must_use]
    pub fn above(self, rungs: usize) -> Self {
        Self { middle: self.middle * RUNG.powi(rungs as i32) }
    }

    /// The rungs, from the lowest up.
    pub fn shares(self, rungs: usize) -> Vec<f64> {
        let lowest = self.middle / RUNG.powf((rungs as f64 - 1.0) / 2.0);
        (0..rungs).map(|rung| lowest * RUNG.powi(rung as i32)).collect()
    }
}

/// The runs that the stopping rules still allow.
pub(crate) fn runs_left<T>(at: &Trials<T>, stopping: Stopping) -> usize {
    let (runs, _) = at.runs;
    stopping.runs_left(runs)
}

/// What came of some pilot runs.
pub(crate) struct Pilots {
    /// For each step, its fall over the fall that it promised. It is not positive if the cost did
    /// not fall.
    pub gains: Vec<f64>,
    /// The step that was taken.
    pub taken: Option<usize>,
}

/// Runs each step, which comes with the fall that it promises, and takes the best if it lowers the
/// cost. That is the rule that keeps every method here monotone.
pub(crate) fn take_best<T: Real>(at: &mut Trials<T>, steps: Vec<(Vec<T>, T)>) -> Result<Pilots> {
    let candidates = if steps.is_empty() { Vec::new() } else { at.try_steps(steps)? };
    let gain = |candidate: &Candidate<T>| {
        ((at.cost - candidate.cost) / candidate.promised.max(T::min_positive_value())).as_f64()
    };
    let gains = candidates.iter().map(gain).collect();

    let mut taken = None;
    let mut lowest = at.cost;
    for (index, candidate) in candidates.iter().enumerate() {
        if candidate.cost < lowest {
            taken = Some(index);
            lowest = candidate.cost;
        }
    }
    if let Some(index) = taken {
        at.accept(index);
    }
    Ok(Pilots { gains, taken })
}
