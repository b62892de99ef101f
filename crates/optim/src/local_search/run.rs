//! A search under way: its proposals, their acceptance, and the verdict at its end.

use super::slope::{Slope, Step};
use super::{LocalSearch, Proposal};
use crate::evidence::Evidence;
use crate::iterate::{Method, Progress};
use crate::linearized::Trials;
use varda_core::internal::vector;
use varda_core::{Differentiable, ErrorKind, FiniteDifference, Real, Result, Stop, Stream};

/// Where annealing ends, unless the user sets the temperatures.
const COLD: f64 = 1e-3;

pub(super) struct Run<'a, T> {
    settings: &'a LocalSearch,
    /// The residuals with their derivatives. A random walk has none.
    operator: Option<&'a dyn Differentiable<T>>,
    trials: Trials<'a, T>,
    /// The linear model, which holds until the point moves.
    slope: Option<Slope<T>>,
    stream: Stream,
    /// The cap on the random share of a step.
    reach: f64,
    /// There is none in tabu search, or once annealing has ended.
    annealing: Option<Annealing<T>>,
    /// The iterations since the cost last changed.
    idle: usize,
    /// How many times the proposals were found to understate what is left to gain.
    understatement: f64,
}

struct Annealing<T> {
    temperature: f64,
    last_temperature: f64,
    cooling: f64,
    /// The best point so far, which the search may have left.
    best: Vec<T>,
    lowest: T,
}

impl<'a, T: Real> Run<'a, T> {
    pub fn new(
        settings: &'a LocalSearch,
        trials: Trials<'a, T>,
        operator: Option<&'a dyn Differentiable<T>>,
    ) -> Self {
        let first_cost = trials.cost.as_f64();
        let given = settings.temperatures;
        let annealing = settings.cooling.map(|cooling| Annealing {
            temperature: given.map_or(first_cost.max(10.0 * COLD), |given| given.first),
            last_temperature: given.map_or(COLD, |given| given.last),
            cooling,
            best: trials.point.clone(),
            lowest: trials.cost,
        });

        // Each problem gets a stream of its own, so that a filter's cycles do not repeat one
        // another's draws.
        let stream = settings.seed.split(first_cost.to_bits() as usize).stream();
        Self {
            settings,
            operator,
            trials,
            slope: None,
            stream,
            reach: 1.0,
            annealing,
            idle: 0,
            understatement: 1.0,
        }
    }

    /// A uniformly random share α of the longest step that the gradients offer.
    fn gradient_step(&mut self, operator: &dyn Differentiable<T>) -> Result<Step<T>> {
        let LocalSearch { proposal, scaled, dense, .. } = *self.settings;
        let slope = match &mut self.slope {
            Some(slope) => slope,
            stale => stale.insert(Slope::at(&mut self.trials, operator, scaled)?),
        };
        let mut step = match proposal {
            Proposal::MultipleGradients(count) => {
                slope.multiple_step(count, dense, &mut self.stream)?
            }
            _ => slope.single_step()?,
        };
        vector::scale(&mut step.change, self.stream.uniform());
        Ok(step)
    }

    /// How far the cost may rise in this iteration. By the Metropolis rule a rise Δ is accepted
    /// with probability exp(−Δ/T), which is when Δ ≤ −T·ln u for a uniform u. Then T cools.
    fn allowed_rise(&mut self) -> f64 {
        let Some(annealing) = &mut self.annealing else { return 0.0 };
        let allowed = -annealing.temperature * self.stream.uniform::<f64>().ln();
        annealing.temperature *= annealing.cooling;
        allowed
    }

    fn accept(&mut self) {
        self.trials.accept(0);
        self.slope = None;
        if let Some(annealing) = &mut self.annealing
            && self.trials.cost <= annealing.lowest
        {
            annealing.best.copy_from_slice(&self.trials.point);
            annealing.lowest = self.trials.cost;
        }
    }

    fn adapt_reach(&mut self, accepted: bool) {
        let factor = if accepted {
            4.0
        } else if self.operator.is_some() {
            0.25
        } else {
            // A walk is accepted at most half the time, so it must shrink more slowly than it
            // grows.
            0.7
        };
        self.reach = (self.reach * factor).clamp(T::epsilon().as_f64(), 1.0);
    }

    /// Whether the steps have had time to shrink to rounding, and none has changed the cost.
    fn is_stuck(&self) -> bool {
        let long_enough = if self.operator.is_some() { 50 } else { 200 };
        self.settings.shrinking && self.idle >= long_enough
    }

    /// Moves to the best point, which is the one that the search returns, and so must judge.
    fn return_to_best(&mut self) -> Result<()> {
        if let Some(annealing) = &self.annealing
            && annealing.lowest < self.trials.cost
        {
            self.trials.move_to(&annealing.best)?;
            self.slope = None;
            self.idle = 0;
        }
        Ok(())
    }

    /// The linear model of a random walk, from differences. There is none if a run fails, or if an
    /// unknown seems to change nothing: its effect may be lost in rounding.
    fn slope_by_differences(&mut self) -> Result<Option<Slope<T>>> {
        let mut differences = FiniteDifference::new(self.trials.operator);
        if let Some(bounds) = self.trials.bounds {
            differences = differences.with_bounds(bounds.clone())?;
        }

        // That takes n + 1 runs, of which the slope counts two.
        self.trials.count_runs(self.trials.point.len() - 1, 0);
        match Slope::at(&mut self.trials, &differences, true) {
            Err(error) if error.kind() == ErrorKind::Run => {
                self.trials.count_runs(0, 1);
                Ok(None)
            }
            outcome => Ok(Some(outcome?).filter(Slope::sees_every_unknown)),
        }
    }

    /// Whether the current point is a minimum, where a fall of `floor` counts for nothing.
    fn judge(&mut self, floor: f64) -> Result<Stop> {
        let slope = match (self.slope.take(), self.operator) {
            (Some(slope), _) => Some(slope),
            (None, Some(operator)) => {
                Some(Slope::at(&mut self.trials, operator, self.settings.scaled)?)
            }
            (None, None) => self.slope_by_differences()?,
        };
        let Some(slope) = slope else { return Ok(Stop::Stalled) };

        let cost = self.trials.cost.as_f64();
        let resolution = self.trials.operator.resolution();
        let tolerated = self.settings.stopping.cost_tolerance().unwrap_or(0.0) * cost;
        let evidence = Evidence {
            floor: floor + tolerated + slope.rounding(&self.trials),
            ..Evidence::new(cost, slope.promise(Evidence::excusable_share(resolution))?, resolution)
        };
        self.slope = Some(slope);
        if evidence.verdict() == Stop::Stalled {
            self.understatement *= (evidence.promised / evidence.excusable()).max(2.0);
            return Ok(Stop::Stalled);
        }

        // A wrong derivative may promise nothing, so the values get a say too.
        let can_fall = self.trials.can_fall(evidence.excusable())?;
        Ok(if can_fall { Stop::Stalled } else { Stop::Converged })
    }

    /// The verdict on the best point, when the search cannot go on.
    fn last_verdict(&mut self) -> Result<Stop> {
        self.return_to_best()?;
        self.judge(Evidence::whitened_floor(self.trials.operator.resolution()))
    }

    /// Why the search ends before its next step, if it does.
    fn ending(&mut self) -> Result<Option<Stop>> {
        let Some(annealing) = &self.annealing else {
            return self.is_stuck().then(|| self.last_verdict()).transpose();
        };
        if annealing.temperature > annealing.last_temperature {
            return Ok(None);
        }
        if self.settings.temperatures.is_some() {
            let is_minimum = self.last_verdict()? == Stop::Converged;
            return Ok(Some(if is_minimum { Stop::Finished } else { Stop::IterationLimit }));
        }

        // Tabu search takes over.
        self.return_to_best()?;
        self.annealing = None;
        Ok(None)
    }
}

impl<T: Real> Method<T> for Run<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn defaults(&self) -> (usize, f64) {
        (5000, (10.0 * self.trials.operator.resolution()).max(1e-9))
    }

    fn patience(&self) -> usize {
        if self.operator.is_some() { 5 } else { 50 }
    }

    fn step(&mut self) -> Result<Progress> {
        if let Some(stop) = self.ending()? {
            return Ok(Progress::Ended(stop));
        }

        let (mut change, promised) = match self.operator {
            None => (self.stream.normals(self.trials.point.len()), None),
            Some(operator) => {
                let Step { change, fall } = self.gradient_step(operator)?;
                (change, Some(fall.as_f64()))
            }
        };
        vector::scale(&mut change, T::of(self.reach));

        let trial_cost = self.trials.try_steps(vec![(change, T::zero())])?[0].cost;
        let rise = (trial_cost - self.trials.cost).as_f64();
        let accepted = rise <= self.allowed_rise();
        if accepted {
            self.accept();
        }
        if self.settings.shrinking {
            self.adapt_reach(accepted);
        }
        self.idle = if accepted && rise != 0.0 { 0 } else { self.idle + 1 };
        Ok(Progress::Remaining(self.understatement * promised.unwrap_or(rise.abs())))
    }

    /// A proposal sees a few directions only, and in a narrow valley they promise little. So the
    /// search goes on, unless all directions together promise little too.
    fn confirm(&mut self) -> Result<Progress> {
        self.return_to_best()?;
        Ok(match self.judge(0.0)? {
            Stop::Converged => Progress::Ended(Stop::Converged),
            _ => Progress::Remaining(f64::INFINITY),
        })
    }
}
