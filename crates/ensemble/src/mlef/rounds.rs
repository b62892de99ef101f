//! MLEF as a minimiser in its own right (Sect. 3).

use super::Mlef;
use super::cost::{Generalized, Increments};
use super::span::Span;
use varda_core::internal::require;
use varda_core::{Estimate, MatrixRef, Operator, Real, Result, Stop};
use varda_optim::internal::{Evidence, Method, Progress, Trials, iterate, unwatched};
use varda_optim::{Descent, Direction, Stopping};

impl Mlef {
    /// Minimises ½|r(x)|² over `start` plus the span of `directions`, or over the full space.
    /// Differences are taken over the whole length of each direction, so long ones step over jumps
    /// and noise. Without directions they are as small as the operator resolves.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        directions: Option<MatrixRef<T>>,
    ) -> Result<Estimate<T>> {
        let stopping = self.stopping.unwrap_or_default();
        let Some(directions) = directions else {
            let at = Trials::start(residuals, start, None)?;
            let mut rounds = Rounds::new(self, at, Increments::SmallDifferences);
            return iterate(&mut rounds, stopping, &mut unwatched);
        };
        require::length("each direction", directions.rows(), start.len())?;

        let span = Span { operator: residuals, origin: start, directions };
        let at = Trials::start(&span, &vec![T::zero(); directions.cols()], None)?;
        let mut rounds = Rounds::new(self, at, Increments::Differences(T::one()));
        let found = iterate(&mut rounds, stopping, &mut unwatched)?;
        let state = span.state(found.mean());
        Ok(found.with_mean(state))
    }
}

/// Far from the minimum a preconditioner goes stale, so a solver renews it every few iterations.
pub(super) struct Rounds<'a, T> {
    /// The few iterations of one round.
    descent: Descent,
    pub cost: Generalized<'a, T>,
    best: Vec<T>,
    /// The cost at `best`.
    lowest: T,
    /// Whether failed runs hid a direction from the latest round.
    is_blind: bool,
}

impl<'a, T: Real> Rounds<'a, T> {
    pub fn new(settings: &Mlef, at: Trials<'a, T>, increments: Increments<'a, T>) -> Self {
        let iterations = if settings.direction == Direction::Newton { 1 } else { 5 };
        Self {
            descent: settings.descent(Stopping::after(iterations)),
            best: at.point.clone(),
            lowest: at.cost,
            cost: Generalized::new(at, increments, None),
            is_blind: false,
        }
    }

    /// The best point, from which other kinds of step may start.
    pub fn at_best(&mut self) -> Result<&mut Trials<'a, T>> {
        self.cost.at.move_to(&self.best)?;
        Ok(&mut self.cost.at)
    }

    /// Keeps the point that was run last, if it is the best.
    pub fn keep_latest(&mut self) {
        if self.cost.at.cost < self.lowest {
            self.best.clone_from(&self.cost.at.point);
            self.lowest = self.cost.at.cost;
        }
    }

    /// The weights to which none of the first `observed` residuals responds at the best point.
    pub fn flat_weights(&mut self, observed: usize) -> Result<Vec<usize>> {
        let derivatives = self.cost.derivatives(&self.best)?;
        let is_flat = |&weight: &usize| {
            derivatives.increments.column(weight)[..observed].iter().all(|slope| slope.is_zero())
        };
        Ok((0..self.best.len()).filter(is_flat).collect())
    }
}

impl<T: Real> Method<T> for Rounds<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.best, self.lowest)
    }

    fn gradient_norm(&self) -> Option<T> {
        None
    }

    fn runs(&self) -> (usize, usize) {
        self.cost.at.runs
    }

    fn defaults(&self) -> (usize, f64) {
        (500, self.cost.at.operator.resolution().max(1e-12))
    }

    fn patience(&self) -> usize {
        let (_, failed) = self.runs();
        if failed == 0 { 1 } else { 3 }
    }

    fn step(&mut self) -> Result<Progress> {
        let promised = self.cost.precondition(&self.best)?.as_f64();
        self.is_blind = !self.cost.derivatives(&self.best)?.is_whole;

        let found = self.cost.descend(self.descent)?;
        if found.cost() < self.lowest {
            let fall = (self.lowest - found.cost()).as_f64();
            self.best = found.mean().to_vec();
            self.lowest = found.cost();
            return Ok(Progress::Remaining(promised.max(fall)));
        }

        let resolution = self.cost.at.operator.resolution();
        let evidence = Evidence {
            floor: Evidence::whitened_floor(resolution),
            blind: self.is_blind,
            ..Evidence::new(self.lowest.as_f64(), promised, resolution)
        };
        Ok(Progress::Ended(evidence.verdict()))
    }

    fn confirm(&mut self) -> Result<Progress> {
        Ok(Progress::Ended(if self.is_blind { Stop::Stalled } else { Stop::Converged }))
    }
}
