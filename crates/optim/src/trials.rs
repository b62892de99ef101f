//! The model runs with which a least-squares method tests its steps.

use crate::Candidate;
use crate::objective::{checked_start, first_cost};
use varda_core::internal::{finite_run, vector};
use varda_core::{Bounds, ErrorKind, Matrix, Operator, Real, Result, Seed};

/// How many points close by are tried, if the run at the start fails.
const MOST_NUDGES: usize = 4;

/// How many steps [`Trials::can_fall`] tries, each a quarter of the last.
const MOST_SHORTENINGS: usize = 6;

/// The current point of a least-squares problem, and the latest trial points.
pub struct Trials<'a, T> {
    /// The residuals as a function of the point.
    pub operator: &'a dyn Operator<T>,
    /// The bounds.
    pub bounds: Option<&'a Bounds<T>>,
    /// The current point.
    pub point: Vec<T>,
    /// The residuals there.
    pub residuals: Vec<T>,
    /// The cost there.
    pub cost: T,
    /// The model runs so far, and how many of them failed.
    pub runs: (usize, usize),
    /// The latest trial points, one a column.
    trial_points: Matrix<T>,
    /// The residuals at each of them.
    trial_residuals: Matrix<T>,
}

impl<'a, T: Real> Trials<'a, T> {
    /// Runs the start. If that run fails, up to four points close by are tried in its place.
    pub fn start(
        operator: &'a dyn Operator<T>,
        start: &[T],
        bounds: Option<&'a Bounds<T>>,
    ) -> Result<Self> {
        let mut point = checked_start(start, operator.shape().inputs, bounds)?;
        let mut residuals = vec![T::zero(); operator.shape().outputs];
        let mut outcome = run(operator, &point, &mut residuals);

        let mut failed = 0;
        let nudge = T::of(operator.resolution().sqrt());
        while failed < MOST_NUDGES && matches!(&outcome, Err(e) if e.kind() == ErrorKind::Run) {
            failed += 1;
            for x in &mut point {
                *x += nudge * x.abs().max(T::one());
            }
            if let Some(bounds) = bounds {
                bounds.clamp(&mut point);
            }
            outcome = run(operator, &point, &mut residuals);
        }

        let cost = first_cost(outcome.map(|()| vector::half_square(&residuals)))?;
        Ok(Self {
            operator,
            bounds,
            point,
            residuals,
            cost,
            runs: (failed + 1, failed),
            trial_points: Matrix::default(),
            trial_residuals: Matrix::default(),
        })
    }

    /// Adds to the count of model runs, and to that of the failed ones among them.
    pub fn count_runs(&mut self, runs: usize, failed: usize) {
        let (all_runs, all_failed) = &mut self.runs;
        *all_runs += runs;
        *all_failed += failed;
    }

    /// Runs the point after each step, kept inside the bounds. Each step comes with the fall that
    /// it promises.
    pub fn try_steps(&mut self, steps: Vec<(Vec<T>, T)>) -> Result<Vec<Candidate<T>>> {
        self.trial_points = Matrix::zeros(self.point.len(), steps.len());
        for (trial, (step, _)) in self.trial_points.columns_mut().zip(&steps) {
            let moved = |x: T, step: T| if (x + step).is_finite() { x + step } else { x };
            vector::combine(trial, &self.point, step, moved);
            if let Some(bounds) = self.bounds {
                bounds.clamp(trial);
            }
        }

        if self.trial_residuals.cols() != steps.len() {
            self.trial_residuals = Matrix::zeros(self.residuals.len(), steps.len());
        }
        let failures =
            self.operator.apply_many(self.trial_points.view(), self.trial_residuals.view_mut())?;
        self.count_runs(steps.len(), failures.len());

        let mut candidates = Vec::with_capacity(steps.len());
        for (trial, &(_, promised)) in steps.iter().enumerate() {
            let cost = match failures.reason(trial) {
                Some(_) => T::infinity(),
                None => vector::half_square(self.trial_residuals.column(trial)),
            };
            candidates.push(Candidate::new(cost, promised));
        }
        Ok(candidates)
    }

    /// Runs `point`, unless that is the current one, and moves there if the run succeeds.
    pub fn move_to(&mut self, point: &[T]) -> Result<()> {
        if point == self.point {
            return Ok(());
        }
        let mut residuals = self.residuals.clone();
        let outcome = run(self.operator, point, &mut residuals);
        self.count_runs(1, usize::from(outcome.is_err()));
        outcome?;

        self.point = point.to_vec();
        self.cost = vector::half_square(&residuals);
        self.residuals = residuals;
        Ok(())
    }

    /// Moves to one of the latest trials.
    pub fn accept(&mut self, trial: usize) {
        self.point.copy_from_slice(self.trial_points.column(trial));
        self.residuals.copy_from_slice(self.trial_residuals.column(trial));
        self.cost = vector::half_square(&self.residuals);
    }

    /// Whether a run finds a cost that is lower by more than `least_fall`, along one direction that
    /// moves every unknown not at a bound. It needs no derivative, so it shows up a wrong one. At a
    /// smooth minimum it takes one run. The point stays where it is.
    pub fn can_fall(&mut self, least_fall: f64) -> Result<bool> {
        let share = self.operator.resolution().sqrt();
        let nudge = self.nudge(T::of(share));
        let low_enough = self.cost - T::of(least_fall);

        let cost = self.try_multiple(&nudge, T::one())?;
        if cost < low_enough || !cost.is_finite() {
            return Ok(cost < low_enough);
        }

        // Along the nudge the residuals are r + t·Δr, whose cost falls by (rᵀΔr)²/2|Δr|².
        let response = vector::difference(self.trial_residuals.column(0), &self.residuals);
        let length = vector::norm(&response).as_f64();
        let along = vector::dot(&response, &self.residuals).as_f64() / length;
        if !(0.5 * along * along > least_fall) {
            return Ok(false);
        }

        // No unknown moves by much more than its own size.
        let mut multiple = (-along / length).clamp(-share.recip(), share.recip());
        for _ in 0..MOST_SHORTENINGS {
            if self.try_multiple(&nudge, T::of(multiple))? < low_enough {
                return Ok(true);
            }
            multiple /= 4.0;
        }
        Ok(false)
    }

    /// A random step of about `share` of each unknown, or of 1 where that is more.
    fn nudge(&self, share: T) -> Vec<T> {
        let mut nudge = Seed::new(0).stream().normals::<T>(self.point.len());
        for (unknown, entry) in nudge.iter_mut().enumerate() {
            let size = self.point[unknown].abs().max(T::one());
            *entry = if self.is_at_bound(unknown) { T::zero() } else { *entry * share * size };
        }
        nudge
    }

    /// The cost after a multiple of `step`.
    fn try_multiple(&mut self, step: &[T], multiple: T) -> Result<T> {
        let step = step.iter().map(|&entry| entry * multiple).collect();
        Ok(self.try_steps(vec![(step, T::zero())])?[0].cost)
    }

    fn is_at_bound(&self, unknown: usize) -> bool {
        self.is_blocked(unknown, T::one()) || self.is_blocked(unknown, -T::one())
    }

    /// Whether `unknown` presses on a bound, given the cost's slope by it.
    pub fn is_blocked(&self, unknown: usize, slope: T) -> bool {
        self.bounds.is_some_and(|bounds| bounds.blocks(unknown, self.point[unknown], slope))
    }
}

/// One run, which fails if a residual is not finite.
fn run<T: Real>(operator: &dyn Operator<T>, point: &[T], residuals: &mut [T]) -> Result<()> {
    operator.apply(point, residuals)?;
    finite_run(residuals)
}
