//! What every least-squares surrogate needs: the linear model of the residuals, and the runs that test its steps.

use crate::objective::{checked_start, first_cost};
use crate::{Candidate, SurrogateFit};
use varda_core::internal::vector;
use varda_core::{Bounds, LinearOperator, Matrix, Operator, Real, Result};
use varda_linalg::internal::DampedSystem;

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
    latest: (Matrix<T>, Matrix<T>),
}

impl<'a, T: Real> Trials<'a, T> {
    /// Runs the start. If that run fails, up to four points close by are tried in its place.
    pub fn start(
        operator: &'a dyn Operator<T>,
        start: &[T],
        bounds: Option<&'a Bounds<T>>,
    ) -> Result<Self> {
        let mut point = checked_start(start, operator.shape().inputs, bounds)?;
        let (mut residuals, mut failed) = (vec![T::zero(); operator.shape().outputs], 0);
        let run = |point: &[T], residuals: &mut [T]| {
            operator
                .apply(point, residuals)
                .and_then(|()| varda_core::internal::finite_run(residuals))
        };
        let mut outcome = run(&point, &mut residuals);
        while failed < 4
            && outcome.as_ref().is_err_and(|error| error.kind() == varda_core::ErrorKind::Run)
        {
            failed += 1;
            point
                .iter_mut()
                .for_each(|x| *x += T::of(operator.resolution().sqrt()) * x.abs().max(T::one()));
            bounds.inspect(|bounds| bounds.clamp(&mut point));
            outcome = run(&point, &mut residuals);
        }
        let cost = first_cost(outcome.map(|()| vector::half_square(&residuals)))?;
        Ok(Self {
            operator,
            bounds,
            point,
            residuals,
            cost,
            runs: (failed + 1, failed),
            latest: Default::default(),
        })
    }

    /// Runs the point after each step, kept inside the bounds. Each step comes with the fall that it promises.
    pub fn try_steps(&mut self, steps: Vec<(Vec<T>, T)>) -> Result<Vec<Candidate<T>>> {
        let (points, residuals) = &mut self.latest;
        *points = Matrix::from_fn(self.point.len(), steps.len(), |row, col| {
            let moved = self.point[row] + steps[col].0[row];
            if moved.is_finite() { moved } else { self.point[row] }
        });
        self.bounds.inspect(|bounds| points.columns_mut().for_each(|point| bounds.clamp(point)));
        if residuals.cols() != steps.len() {
            *residuals = Matrix::zeros(self.residuals.len(), steps.len());
        }
        let failures = self.operator.apply_many(points.view(), residuals.view_mut())?;
        self.runs = (self.runs.0 + steps.len(), self.runs.1 + failures.len());
        let cost = |k: usize| {
            failures
                .reason(k)
                .map_or_else(|| vector::half_square(residuals.column(k)), |_| T::infinity())
        };
        Ok(steps.iter().enumerate().map(|(k, step)| Candidate::new(cost(k), step.1)).collect())
    }

    /// Runs `point`, unless that is the current one, and moves there if the run succeeds.
    pub fn move_to(&mut self, point: &[T]) -> Result<()> {
        if point != self.point {
            let mut residuals = self.residuals.clone();
            let outcome = self
                .operator
                .apply(point, &mut residuals)
                .and_then(|()| varda_core::internal::finite_run(&residuals));
            self.runs = (self.runs.0 + 1, self.runs.1 + usize::from(outcome.is_err()));
            outcome?;
            (self.point, self.cost, self.residuals) =
                (point.to_vec(), vector::half_square(&residuals), residuals);
        }
        Ok(())
    }

    /// Moves to one of the latest trials.
    pub fn accept(&mut self, trial: usize) {
        self.point.copy_from_slice(self.latest.0.column(trial));
        self.residuals.copy_from_slice(self.latest.1.column(trial));
        self.cost = vector::half_square(&self.residuals);
    }

    /// Whether `unknown` presses on a bound, given the cost's slope by it.
    pub fn is_blocked(&self, unknown: usize, slope: T) -> bool {
        self.bounds.is_some_and(|bounds| bounds.blocks(unknown, self.point[unknown], slope))
    }
}

/// r + A·w over the columns of A that are free to move.
pub struct Linearized<T> {
    /// The decomposed system.
    pub system: DampedSystem<T>,
    free: Vec<bool>,
}

impl<T: Real> Linearized<T> {
    /// `blocked(column, slope)` says which columns press on a bound; those are dropped from `responses`.
    pub fn new(
        responses: &mut Matrix<T>,
        residuals: &[T],
        scales: &[T],
        blocked: Option<&dyn Fn(usize, T) -> bool>,
    ) -> Result<Self> {
        let mut free = vec![true; responses.cols()];
        if let Some(blocked) = blocked {
            let mut slopes = vec![T::zero(); free.len()];
            responses.adjoint(residuals, &mut slopes)?;
            free.iter_mut()
                .zip(slopes)
                .enumerate()
                .for_each(|(column, (free, slope))| *free = !blocked(column, slope));
            responses.retain_columns(|column| free[column]);
        }
        let scales =
            scales.iter().zip(&free).filter(|(_, free)| **free).map(|(&scale, _)| scale).collect();
        Ok(Self { system: DampedSystem::new(responses, residuals, scales)?, free })
    }

    /// What the driver needs to know.
    pub fn fit(&self) -> SurrogateFit {
        let fit = SurrogateFit::new(
            self.system.curvature().as_f64(),
            self.system.solve(T::zero()).1.as_f64(),
        );
        SurrogateFit { gradient_norm: Some(self.system.gradient_norm().as_f64()), ..fit }
    }

    /// The weight of every column, and the fall that they promise.
    pub fn solve(&self, penalty: f64) -> (Vec<T>, T) {
        let (solved, fall) = self.system.solve(T::of(penalty));
        let mut solved = solved.into_iter();
        let weights =
            self.free.iter().map(|&free| free.then(|| solved.next()).flatten().unwrap_or_default());
        (weights.collect(), fall)
    }

    /// Moré's scaling: each unknown's scale is the longest that its column has been, and fades slowly.
    pub fn update_scales(scales: &mut [T], responses: &Matrix<T>) {
        for (scale, column) in scales.iter_mut().zip(responses.columns()) {
            *scale =
                (*scale * T::of(0.9)).max(vector::norm(column)).max(T::min_positive_value().sqrt());
        }
    }
}
