//! The steps of one iteration, and the pilot runs that test them.

use super::Remembering;
use super::subspace::{Step, Subspace};
use crate::envar::ladder::{Ladder, Pilots, take_best};
use varda_core::internal::vector;
use varda_core::{Real, Result};

/// After a step, the same memory may serve for so many more.
const FURTHER_STEPS: usize = 2;
/// The most ladders that one iteration climbs.
const MOST_LADDERS: usize = 8;

impl<T: Real> Remembering<'_, T> {
    /// Tries these steps, as far as the runs allow, and takes the best if it lowers the cost.
    fn try_steps(&mut self, mut steps: Vec<(Vec<T>, T)>) -> Result<Pilots> {
        let excess = steps.len().saturating_sub(self.runs_left());
        steps.drain(..excess);
        let mut pilots = take_best(&mut self.trials, steps)?;
        pilots.gains.splice(0..0, vec![0.0; excess]);
        pilots.taken = pilots.taken.map(|step| step + excess);
        Ok(pilots)
    }

    fn subspace(&self, count: usize, ladder: Ladder) -> Result<Subspace<'_, T>> {
        Subspace::new(self.frame, &self.memory, count, &self.trials, ladder.middle)
    }

    /// Lowers the cost if it can, and returns the whole memory's step with no penalty.
    pub(super) fn descend(&mut self) -> Result<Step<T>> {
        let start = self.trials.point.clone();
        let first_cost = self.trials.cost.as_f64();
        let shares = self.whole_ladder.shares(self.pilots());
        let mut whole = self.subspace(self.memory.len(), self.whole_ladder)?;
        let promised = whole.step(0.0)?;
        if promised.fall.as_f64() <= self.trials.operator.resolution() * first_cost {
            return Ok(promised);
        }

        // One more pilot keeps to the last ensemble, in case the memory misleads.
        let mut steps = whole.steps(&shares)?;
        let bold = whole.step(self.whole_ladder.middle)?.change;
        if self.memory.fresh < self.memory.len() {
            let mut fresh = self.subspace(self.memory.fresh, self.fresh_ladder)?;
            steps.extend(fresh.steps(&[self.fresh_ladder.middle])?);
        }
        let pilots = self.try_steps(steps)?;
        self.adapt_ladders(&shares, &pilots);

        match pilots.taken {
            Some(step) if step < shares.len() => self.step_further(first_cost)?,
            taken => {
                // The next ensemble runs along the step that misled, which corrects it.
                self.explorer.remember_step(&bold);
                if taken.is_none() {
                    self.climb()?;
                }
            }
        }
        if self.trials.point != start {
            self.explorer.remember_step(&vector::difference(&self.trials.point, &start));
        }
        Ok(promised)
    }

    /// `pilots` holds a step over the whole memory for each of `shares`, and then perhaps one over
    /// the last ensemble.
    fn adapt_ladders(&mut self, shares: &[f64], pilots: &Pilots) {
        let (whole, fresh) = pilots.gains.split_at(shares.len());
        let best = pilots.taken.filter(|&step| step < shares.len());
        self.whole_ladder = match best.or(whole.iter().position(|&gain| gain > 0.0)) {
            Some(rung) => Ladder::after_step(shares[rung], whole[rung]),
            // Staleness may be to blame, so the penalty does not rise without end.
            None => Ladder { middle: self.whole_ladder.above(2).middle.min(1.0) },
        };
        self.fresh_ladder = match fresh.first() {
            Some(&gain) if gain > 0.0 => Ladder::after_step(self.fresh_ladder.middle, gain),
            Some(_) => Ladder { middle: self.fresh_ladder.above(1).middle.min(1.0) },
            None => self.whole_ladder,
        };
    }

    /// Steps again with the same memory while that pays: two pilots cost far less than an ensemble.
    fn step_further(&mut self, first_cost: f64) -> Result<()> {
        if self.members <= 8 {
            return Ok(());
        }
        for _ in 0..FURTHER_STEPS {
            let shares = self.whole_ladder.shares(2);
            let mut whole = self.subspace(self.memory.len(), self.whole_ladder)?;
            if whole.step(0.0)?.fall.as_f64() < 0.01 * (first_cost - self.trials.cost.as_f64()) {
                break;
            }
            let steps = whole.steps(&shares)?;
            let pilots = self.try_steps(steps)?;
            let Some(rung) = pilots.taken else { break };
            self.whole_ladder = Ladder::after_step(shares[rung], pilots.gains[rung]);
        }
        Ok(())
    }

    /// Raises the penalty on the step over the last ensemble until the cost falls (Eq. 64), or the
    /// step promises less than the noise could show.
    fn climb(&mut self) -> Result<()> {
        let noise = T::of(self.trials.operator.resolution()) * self.trials.cost;
        let mut ladder = self.fresh_ladder.above(self.pilots() / 2);
        for _ in 0..MOST_LADDERS {
            let shares = ladder.shares(self.pilots());
            let steps = self.subspace(self.memory.fresh, ladder)?.steps(&shares)?;
            if self.runs_left() == 0 || steps.iter().all(|&(_, promised)| promised <= noise) {
                break;
            }
            let pilots = self.try_steps(steps)?;
            if let Some(rung) = pilots.taken {
                self.fresh_ladder = Ladder::after_step(shares[rung], pilots.gains[rung]);
                return Ok(());
            }
            ladder = ladder.above(self.pilots() + 1);
        }
        // A penalty that grew in vain could hide a real fall in a flat valley.
        self.whole_ladder.middle = self.whole_ladder.middle.min(Ladder::default().middle);
        self.fresh_ladder = Ladder::default();
        Ok(())
    }
}
