//! The minimisers that choose a direction and then search along it.

use crate::iterate::{Method, Progress, iterate, unwatched};
use crate::line_search::{Counted, Line, Point};
use crate::objective::{SumOfSquares, checked_start, first_cost};
use crate::preconditioner::Scalar;
use crate::survey::{Finding, Surveyor};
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

/// The line-search minimisers: x ← x + α·d, where a [`Direction`] gives d and a [`LineSearch`] α.
///
/// A direction that is not downhill, or that finds no lower cost, restarts the method from the
/// gradient. The methods follow Nocedal and Wright (2006), *Numerical Optimization*.
///
/// # Cost
///
/// An iteration of BFGS or L-BFGS mostly takes one cost and gradient, and one of conjugate
/// gradients a few. Newton's adds up to 500 Hessian products. With n unknowns and m pairs, the
/// arithmetic of an iteration and the memory are both O(m·n). Before it says `Converged` it probes
/// the point, at about two gradients a direction: in every direction for up to 20 unknowns, and
/// beyond that in 4 to 20, one for every ten gradients that it has taken.
///
/// # Errors
///
/// [`ErrorKind::Input`] if the start is empty or not finite, if the cost or its gradient cannot be
/// computed there, if a tolerance is negative, if L-BFGS has no memory, or if there are bounds.
/// A run that fails later only shortens the step. Any other error of the objective is passed on.
///
/// # Example
///
/// A logistic regression of whether a part failed on the load that it bore:
///
/// ```
/// use varda_optim::Descent;
///
/// let tests = [(-2.0, 0.0), (-1.0, 0.0), (-0.5, 1.0), (0.5, 0.0), (1.0, 1.0), (2.0, 1.0)];
/// let minus_log_likelihood = |x: &[f64], gradient: &mut [f64]| {
///     let mut cost = 0.0;
///     gradient.fill(0.0);
///     for (load, failed) in tests {
///         let log_odds = x[0] + x[1] * load;
///         let excess = 1.0 / (1.0 + (-log_odds).exp()) - failed;
///         gradient[0] += excess;
///         gradient[1] += excess * load;
///         cost += log_odds.exp().ln_1p() - failed * log_odds;
///     }
///     cost
/// };
/// let found = Descent::default().minimize(minus_log_likelihood, &[1.0, 0.0])?;
///
/// // The data are symmetric, so the odds are even at no load.
/// assert!(found.converged() && found.mean()[0].abs() < 1e-6 && found.mean()[1] > 1.0);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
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
    #[cfg_attr(feature = "serde", serde(skip))]
    is_inner_loop: bool,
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
        Self {
            direction,
            line_search: LineSearch::default(),
            stopping: Stopping::default(),
            is_inner_loop: false,
        }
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

    /// For a caller that judges the point itself: no run is spent on whether it is a minimum, and
    /// a run that meets its cost tolerance ends as `Finished`.
    #[doc(hidden)]
    #[must_use]
    pub fn as_inner_loop(self) -> Self {
        Self { is_inner_loop: true, ..self }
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
        let (estimate, _) = self.minimize_preconditioned(objective, start, &mut scalar, monitor)?;
        Ok(estimate)
    }

    /// Minimises with a preconditioner, which every direction but Newton's uses. BFGS and L-BFGS
    /// return their pairs.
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
        let point = first_point(objective, start)?;

        let mut run = Run {
            settings: self,
            objective: Counted { inner: objective, calls: 1, failed: 0 },
            preconditioner,
            pairs: Pairs::default(),
            direction: vec![T::zero(); start.len()],
            last: None,
            surveyor: Surveyor::new(start, None, self.stopping.cost_tolerance()),
            previous: point.clone(),
            point,
        };
        let estimate = iterate(&mut run, self.stopping, monitor)?;
        Ok((estimate, run.pairs))
    }
}

/// The start, with a cost and a gradient that are both finite.
fn first_point<T: Real>(objective: &mut dyn Objective<T>, start: &[T]) -> Result<Point<T>> {
    let x = checked_start(start, start.len(), None)?;
    let mut gradient = vec![T::zero(); x.len()];

    let outcome = objective.evaluate(&x, &mut gradient);
    let outcome = outcome.map(|cost| if vector::all_finite(&gradient) { cost } else { T::nan() });
    Ok(Point { cost: first_cost(outcome)?, x, gradient })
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
    /// α·gᵀd: the change in the cost that the slope promised.
    linear_change: f64,
    /// gᵀH₀g at its start.
    gradient_square: T,
}

/// What is known of a direction, beside the vector itself.
#[derive(Clone, Copy)]
struct Aim<T> {
    /// gᵀH₀g, which conjugate gradients need at their next iteration.
    gradient_square: T,
    /// Whether α = 1 is the minimum of a quadratic model of the cost.
    has_length: bool,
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
    surveyor: Surveyor<'a, T>,
}

impl<T: Real> Run<'_, T> {
    /// Sets the direction. A restart forgets the past, and goes down the gradient.
    fn aim(&mut self, restart: bool) -> Result<Aim<T>> {
        if restart {
            return Ok(self.aim_conjugate(None));
        }
        if !self.pairs.is_empty() {
            self.aim_quasi_newton()?;
        } else if self.settings.direction == Direction::Newton {
            self.aim_newton()?;
        } else {
            return Ok(self.aim_conjugate(self.last));
        }
        Ok(Aim { gradient_square: T::one(), has_length: true })
    }

    /// d = −H·g, where the pairs define H.
    fn aim_quasi_newton(&mut self) -> Result<()> {
        vector::update(&mut self.direction, &self.point.gradient, |_, slope| -slope);
        self.pairs.apply(self.preconditioner, &mut self.direction)
    }

    /// Solves ∇²f·d = −g by conjugate gradients. A run that fails leaves d = 0, and so a restart.
    fn aim_newton(&mut self) -> Result<()> {
        let Point { x, gradient, .. } = &self.point;
        let objective = &mut self.objective;
        let mut hessian = |v: MatrixRef<T>, mut product: MatrixMut<T>| {
            objective.calls += 1;
            objective.inner.hessian_product(x, gradient, v.as_slice(), product.as_mut_slice())
        };

        let downhill = negated(gradient);
        let right = MatrixRef::from_column(&downhill);
        let tolerance = T::epsilon().powf(T::of(0.4));
        let most_products = (2 * x.len() + 5).min(500);

        match conjugate_gradient(&mut hessian, None, right, tolerance, most_products) {
            Ok(solution) => self.direction = solution.x.into_vec(),
            Err(error) if error.kind() == ErrorKind::Run => self.direction.fill(T::zero()),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// d ← −H₀·g + β·d. With no `last` iteration, and in steepest descent, β = 0.
    fn aim_conjugate(&mut self, last: Option<Last<T>>) -> Aim<T> {
        let mut downhill = negated(&self.point.gradient);
        self.preconditioner.apply(&mut downhill);
        let gradient_square = -vector::dot(&downhill, &self.point.gradient);

        let beta = match (last, self.settings.direction) {
            // β = gᵀH₀g / g₋ᵀH₀g₋, where g₋ is the gradient before.
            (Some(last), Direction::FletcherReeves) => gradient_square / last.gradient_square,
            // β = gᵀH₀(g − g₋) / g₋ᵀH₀g₋.
            (Some(last), Direction::PolakRibiere) => {
                let change = gradient_square + vector::dot(&downhill, &self.previous.gradient);
                (change / last.gradient_square).max(T::zero())
            }
            _ => T::zero(),
        };

        if beta.is_zero() {
            self.direction = downhill;
        } else {
            vector::update(&mut self.direction, &downhill, |old, new| new + beta * old);
        }
        Aim { gradient_square, has_length: false }
    }

    /// The first α to try.
    fn first_step(&self, aim: Aim<T>, slope: f64) -> f64 {
        if aim.has_length || self.settings.line_search != LineSearch::Wolfe {
            return 1.0;
        }
        match self.last {
            // Expect the same first-order change as in the last iteration.
            Some(last) => last.linear_change / slope,
            None => vector::norm(&self.direction).as_f64().recip().min(1.0),
        }
    }

    /// Searches along the direction, and moves if the search finds a step. Says whether it did.
    fn advance(&mut self, aim: Aim<T>) -> Result<bool> {
        let slope = vector::dot(&self.point.gradient, &self.direction).as_f64();
        if !(slope < 0.0) {
            return Ok(false);
        }

        let first = self.first_step(aim, slope);
        // Directions stay conjugate only if each search is close to exact.
        let flatness = match self.settings.direction {
            Direction::Steepest | Direction::FletcherReeves | Direction::PolakRibiere => 0.1,
            Direction::Bfgs | Direction::Lbfgs(_) | Direction::Newton => 0.9,
        };
        let mut line = Line {
            longest: self.objective.inner.longest_step(&self.direction),
            objective: &mut self.objective,
            origin: &self.point,
            direction: &self.direction,
            slope,
            trial: &mut self.previous,
        };
        let Some(step) = line.search(self.settings.line_search, first, flatness)? else {
            return Ok(false);
        };

        std::mem::swap(&mut self.point, &mut self.previous);
        self.last =
            Some(Last { linear_change: step * slope, gradient_square: aim.gradient_square });
        self.remember_pair()?;
        Ok(true)
    }

    /// Gives BFGS and L-BFGS the pair s = x − x₋ and y = g − g₋.
    fn remember_pair(&mut self) -> Result<()> {
        let recycled = match self.settings.direction {
            Direction::Lbfgs(memory) if self.pairs.len() >= memory => self.pairs.pop_oldest(),
            Direction::Lbfgs(_) | Direction::Bfgs => None,
            _ => return Ok(()),
        };
        let zeros = || vec![T::zero(); self.direction.len()];
        let (mut step, mut change) = recycled.unwrap_or_else(|| (zeros(), zeros()));

        let difference = |new, old| new - old;
        vector::combine(&mut step, &self.point.x, &self.previous.x, difference);
        vector::combine(&mut change, &self.point.gradient, &self.previous.gradient, difference);

        if self.pairs.push(step, change)? {
            self.preconditioner.update(&self.pairs)?;
        }
        Ok(())
    }

    /// Looks for a lower point that the searches missed. If there is none, it judges this one.
    fn survey(&mut self) -> Result<Progress> {
        let Self { surveyor, objective, point, preconditioner, .. } = self;
        let gradients = objective.calls;
        match surveyor.survey(objective, point, &**preconditioner, gradients)? {
            Finding::Verdict(stop) => Ok(Progress::Ended(stop)),
            Finding::Lower(lower) => {
                self.previous = std::mem::replace(&mut self.point, lower);
                self.last = None;
                self.remember_pair()?;
                Ok(self.last_gain())
            }
        }
    }

    fn last_gain(&self) -> Progress {
        Progress::Remaining((self.previous.cost - self.point.cost).abs().as_f64())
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
        (self.objective.runs(), self.objective.failed)
    }

    fn defaults(&self) -> (usize, f64) {
        (10_000, 10.0 * self.objective.inner.resolution())
    }

    fn patience(&self) -> usize {
        3
    }

    fn step(&mut self) -> Result<Progress> {
        for restart in [false, true] {
            let aim = self.aim(restart)?;
            if self.advance(aim)? {
                return Ok(self.last_gain());
            }
        }
        if self.settings.is_inner_loop { Ok(Progress::Ended(Stop::Stalled)) } else { self.survey() }
    }

    fn confirm(&mut self) -> Result<Progress> {
        if self.settings.is_inner_loop {
            Ok(Progress::Ended(Stop::Finished))
        } else if self.settings.stopping.runs_left(self.objective.runs()) == 0 {
            Ok(Progress::Ended(Stop::RunLimit))
        } else {
            self.survey()
        }
    }
}

fn negated<T: Real>(values: &[T]) -> Vec<T> {
    values.iter().map(|&value| -value).collect()
}
