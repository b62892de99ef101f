use crate::iterate::{Method, Progress, iterate, unwatched};
use crate::line_search::{Counted, Line, Point};
use crate::objective::{SumOfSquares, checked_start, first_cost};
use crate::preconditioner::Scalar;
use crate::{LeastSquares, LineSearch, Objective, Pairs, Preconditioner, Stopping};
use varda_core::internal::{require, vector};
use varda_core::{
    Bounds, Differentiable, Error, ErrorKind, Estimate, MatrixMut, MatrixRef, Monitor, Real,
    Result, Stop,
};
use varda_linalg::internal::conjugate_gradient;

/// How a [`Descent`] chooses its next direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Direction {
    /// Against the gradient.
    Steepest,
    /// Nonlinear conjugate gradients, with the Fletcher-Reeves coefficient.
    FletcherReeves,
    /// Nonlinear conjugate gradients, with the Polak-Ribière coefficient, never negative.
    PolakRibiere,
    /// BFGS, with every pair kept.
    Bfgs,
    /// L-BFGS, with this many pairs kept.
    Lbfgs(usize),
    /// Newton's step, by conjugate gradients on [`Objective::hessian_product`].
    Newton,
}

/// The line-search minimisers. A direction that is not downhill, or that finds no lower cost, restarts the method.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Descent {
    direction: Direction,
    line_search: LineSearch,
    stopping: Stopping,
}

/// L-BFGS with 10 pairs and a Wolfe search.
impl Default for Descent {
    fn default() -> Self {
        Self::new(Direction::Lbfgs(10))
    }
}

impl Descent {
    /// A minimiser with a Wolfe search, for up to 10,000 iterations.
    pub fn new(direction: Direction) -> Self {
        Self { direction, line_search: LineSearch::default(), stopping: Stopping::default() }
    }

    /// Sets the line search.
    #[must_use]
    pub fn with_line_search(self, line_search: LineSearch) -> Self {
        Self { line_search, ..self }
    }

    /// Sets the stopping rules.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises a closure `|x, gradient| cost`.
    pub fn minimize<T: Real>(
        &self,
        mut cost: impl FnMut(&[T], &mut [T]) -> T,
        start: &[T],
    ) -> Result<Estimate<T>> {
        self.minimize_monitored(&mut cost, start, &mut unwatched)
    }

    /// Minimises any objective, and shows each iteration to `monitor`.
    pub fn minimize_monitored<T: Real>(
        &self,
        objective: &mut dyn Objective<T>,
        start: &[T],
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let mut scalar = Scalar { value: T::one(), once: self.direction == Direction::Bfgs };
        Ok(self.minimize_preconditioned(objective, start, &mut scalar, monitor)?.0)
    }

    /// Minimises with a preconditioner, which every direction but Newton's uses. BFGS and L-BFGS return their pairs.
    pub fn minimize_preconditioned<T: Real>(
        &self,
        objective: &mut dyn Objective<T>,
        start: &[T],
        preconditioner: &mut dyn Preconditioner<T>,
        monitor: &mut Monitor<T>,
    ) -> Result<(Estimate<T>, Pairs<T>)> {
        if let Direction::Lbfgs(memory) = self.direction {
            require::at_least("the memory of L-BFGS", memory, 1)?;
        }
        let (x, mut gradient) =
            (checked_start(start, start.len(), None)?, vec![T::zero(); start.len()]);
        let outcome = objective.evaluate(&x, &mut gradient);
        let cost = first_cost(
            outcome.map(|cost| if vector::all_finite(&gradient) { cost } else { T::nan() }),
        )?;
        let point = Point { x, gradient, cost };
        let mut run = Run {
            settings: self,
            objective: Counted { objective, calls: 1, failed: 0 },
            preconditioner,
            pairs: Pairs::default(),
            direction: vec![T::zero(); start.len()],
            last: None,
            first_gradient: vector::norm(&point.gradient),
            previous: point.clone(),
            point,
        };
        Ok((iterate(&mut run, self.stopping, monitor)?, run.pairs))
    }
}

impl<T: Real> LeastSquares<T> for Descent {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        if bounds.is_some() {
            return Err(Error::input(
                "the line-search minimisers cannot keep to bounds",
                "Use `LevenbergMarquardt`.",
            ));
        }
        self.minimize_monitored(&mut SumOfSquares::new(residuals), start, monitor)
    }
}

/// What the next iteration remembers of the last.
#[derive(Clone, Copy)]
struct Last<T> {
    /// The step times the slope.
    linear_fall: f64,
    /// gᵀH₀g at its start.
    gradient_square: T,
}

struct Run<'a, T> {
    settings: &'a Descent,
    objective: Counted<'a, T>,
    preconditioner: &'a mut dyn Preconditioner<T>,
    pairs: Pairs<T>,
    point: Point<T>,
    /// The point before; during a search, the trial.
    previous: Point<T>,
    direction: Vec<T>,
    last: Option<Last<T>>,
    first_gradient: T,
}

impl<T: Real> Run<'_, T> {
    /// Sets the direction. Returns gᵀH₀g, and whether the direction has a natural length.
    fn aim(&mut self, restart: bool) -> Result<(T, bool)> {
        let (kind, gradient) = (self.settings.direction, &self.point.gradient);
        if !restart && !self.pairs.is_empty() {
            vector::update(&mut self.direction, gradient, |_, g| -g);
            self.pairs.apply(self.preconditioner, &mut self.direction)?;
            return Ok((T::one(), true));
        }
        let mut downhill: Vec<T> = gradient.iter().map(|&g| -g).collect();
        if !restart && kind == Direction::Newton {
            let (objective, x) = (&mut self.objective, &self.point.x);
            let mut hessian = |v: MatrixRef<T>, mut product: MatrixMut<T>| {
                objective.calls += 1;
                objective.objective.hessian_product(
                    x,
                    gradient,
                    v.as_slice(),
                    product.as_mut_slice(),
                )
            };
            let (tolerance, most) = (T::epsilon().powf(T::of(0.4)), (2 * x.len() + 5).min(500));
            match conjugate_gradient(
                &mut hessian,
                None,
                MatrixRef::from_column(&downhill),
                tolerance,
                most,
            ) {
                Ok(solution) => self.direction = solution.x.into_vec(),
                Err(error) if error.kind() == ErrorKind::Run => self.direction.fill(T::zero()),
                Err(error) => return Err(error),
            }
            return Ok((T::one(), true));
        }
        self.preconditioner.apply(&mut downhill);
        let square = -vector::dot(&downhill, gradient);
        let keep = match (self.last.filter(|_| !restart), kind) {
            (Some(last), Direction::FletcherReeves) => square / last.gradient_square,
            (Some(last), Direction::PolakRibiere) => {
                ((square + vector::dot(&downhill, &self.previous.gradient)) / last.gradient_square)
                    .max(T::zero())
            }
            _ => T::zero(),
        };
        vector::update(&mut self.direction, &downhill, |old, new| {
            if keep.is_zero() { new } else { new + keep * old }
        });
        Ok((square, false))
    }

    fn remember_pair(&mut self) -> Result<()> {
        let recycled = match self.settings.direction {
            Direction::Lbfgs(memory) if self.pairs.len() >= memory => self.pairs.pop_oldest(),
            Direction::Lbfgs(_) | Direction::Bfgs => None,
            _ => return Ok(()),
        };
        let (mut step, mut change) =
            recycled.unwrap_or_else(|| (self.direction.clone(), self.direction.clone()));
        vector::combine(&mut step, &self.point.x, &self.previous.x, |new, old| new - old);
        vector::combine(&mut change, &self.point.gradient, &self.previous.gradient, |new, old| {
            new - old
        });
        if self.pairs.push(step, change)? {
            self.preconditioner.update(&self.pairs)
        } else {
            Ok(())
        }
    }
}

impl<T: Real> Method<T> for Run<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.point.x, self.point.cost)
    }

    fn gradient_norm(&self) -> Option<T> {
        Some(vector::norm(&self.point.gradient))
    }

    fn runs(&self) -> (usize, usize) {
        (self.objective.objective.runs().unwrap_or(self.objective.calls), self.objective.failed)
    }

    fn defaults(&self) -> (usize, f64) {
        (10_000, 10.0 * self.objective.objective.resolution())
    }

    fn patience(&self) -> usize {
        3
    }

    fn step(&mut self) -> Result<Progress> {
        let kind = self.settings.direction;
        for restart in [false, true] {
            let (gradient_square, natural) = self.aim(restart)?;
            let slope = vector::dot(&self.point.gradient, &self.direction).as_f64();
            if !(slope < 0.0) {
                continue;
            }
            let first = match self.last {
                _ if natural => 1.0,
                _ if self.settings.line_search != LineSearch::Wolfe => 1.0,
                Some(last) => last.linear_fall / slope,
                None => vector::norm(&self.direction).as_f64().recip().min(1.0),
            };
            let longest = self.objective.objective.longest_step(&self.direction);
            let conjugate = matches!(
                kind,
                Direction::FletcherReeves | Direction::PolakRibiere | Direction::Steepest
            );
            let (objective, origin, direction) =
                (&mut self.objective, &self.point, &self.direction[..]);
            let mut line =
                Line { objective, origin, direction, slope, longest, trial: &mut self.previous };
            if let Some(step) =
                line.search(self.settings.line_search, first, if conjugate { 0.1 } else { 0.9 })?
            {
                std::mem::swap(&mut self.point, &mut self.previous);
                self.last = Some(Last { linear_fall: step * slope, gradient_square });
                self.remember_pair()?;
                return Ok(Progress::Remaining(
                    (self.previous.cost - self.point.cost).abs().as_f64(),
                ));
            }
        }
        // No step helps. That is convergence if the gradient, or the last step's gain, is down to the noise.
        let noise = self.objective.objective.resolution();
        let flat = vector::norm(&self.point.gradient) <= self.first_gradient * T::of(noise.cbrt());
        let spent = self
            .last
            .is_some_and(|last| -last.linear_fall <= noise.sqrt() * self.point.cost.abs().as_f64());
        Ok(Progress::Ended(if flat || spent { Stop::Converged } else { Stop::Stalled }))
    }
}
