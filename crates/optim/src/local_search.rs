use crate::iterate::{Method, Progress, iterate, unwatched};
use crate::linearized::Trials;
use crate::{LeastSquares, Stopping};
use varda_core::internal::{require, vector};
use varda_core::{
    Bounds, Differentiable, Error, Estimate, LinearOperator, Matrix, Monitor, Operator,
};
use varda_core::{Real, Result, Seed, SparseMatrix, Stop, Stream};
use varda_linalg::internal::{Cholesky, gram, orthonormalize};

/// Where a [`LocalSearch`] looks next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Proposal {
    /// A standard normal step. It needs no derivatives.
    RandomWalk,
    /// SGA: a random distance down the gradient.
    SingleGradient,
    /// MGA: a random part of the Gauss-Newton step within this many randomly reweighted gradients.
    MultipleGradients(usize),
}

/// Tabu search and simulated annealing for ½|r(x)|² (Nino-Ruiz and Yang 2019). Both return the best point seen.
///
/// The paper's steps are never accepted when the observations are precise. So by default the gradient is scaled by the
/// diagonal of the Gauss-Newton Hessian, and steps shrink fourfold after a rejection and regrow after an acceptance.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LocalSearch {
    proposal: Proposal,
    cooling: Option<f64>,
    scaled: bool,
    shrinking: bool,
    seed: Seed,
    stopping: Stopping,
}

/// Tabu search with 30 gradients.
impl Default for LocalSearch {
    fn default() -> Self {
        Self::tabu(Proposal::MultipleGradients(30))
    }
}

/// Annealing starts at the first cost, and ends at this temperature.
const COLD: f64 = 1e-3;

impl LocalSearch {
    /// Accepts only what does not raise the cost. As in the paper, it keeps no tabu list.
    pub fn tabu(proposal: Proposal) -> Self {
        Self {
            proposal,
            cooling: None,
            scaled: true,
            shrinking: true,
            seed: Seed::default(),
            stopping: Stopping::default(),
        }
    }

    /// Accepts by the Metropolis rule, at a temperature that falls by the factor `cooling` each iteration.
    pub fn annealing(proposal: Proposal, cooling: f64) -> Self {
        Self { cooling: Some(cooling), ..Self::tabu(proposal) }
    }

    /// Without scaling, directions are the paper's: the raw gradient (its Eq. 17b), or raw reweightings of it.
    #[must_use]
    pub fn with_scaling(self, scaled: bool) -> Self {
        Self { scaled, ..self }
    }

    /// Without shrinking, each step is drawn at full length, as in the paper.
    #[must_use]
    pub fn with_shrinking(self, shrinking: bool) -> Self {
        Self { shrinking, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Sets the stopping rules. The default allows 5,000 iterations.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises without bounds.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
    ) -> Result<Estimate<T>> {
        self.minimize_squares(residuals, start, None, &mut unwatched)
    }

    /// Searches by random walk, whatever the proposal, on residuals that have no derivatives.
    pub fn walk<T: Real>(
        &self,
        residuals: &dyn Operator<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
    ) -> Result<Estimate<T>> {
        self.search(Trials::start(residuals, start, bounds)?, None, &mut unwatched)
    }

    fn search<'a, T: Real>(
        &'a self,
        trials: Trials<'a, T>,
        operator: Option<&'a dyn Differentiable<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        if let Some(cooling) = self.cooling.filter(|cooling| !(*cooling > 0.0 && *cooling < 1.0)) {
            return Err(Error::input(
                format!("the cooling factor is {cooling}"),
                "Give a number between 0 and 1, such as 0.9.",
            ));
        }
        if let Proposal::MultipleGradients(count) = self.proposal {
            require::at_least("the number of gradients", count, 1)?;
        }
        // Each problem gets a stream of its own, so that a filter's cycles do not repeat one another's draws.
        let stream = self.seed.split(trials.cost.as_f64().to_bits() as usize).stream();
        let temperature = trials.cost.as_f64().max(10.0 * COLD);
        iterate(
            &mut Run {
                settings: self,
                operator,
                trials,
                slope: None,
                stream,
                reach: 1.0,
                temperature,
            },
            self.stopping,
            monitor,
        )
    }
}

impl<T: Real> LeastSquares<T> for LocalSearch {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let operator = (self.proposal != Proposal::RandomWalk).then_some(residuals);
        self.search(Trials::start(residuals, start, bounds)?, operator, monitor)
    }
}

/// The linear model at the current point.
struct Slope<T> {
    jacobian: SparseMatrix<T>,
    gradient: Vec<T>,
    /// Minus the gradient, scaled, and zero for unknowns that press on a bound.
    downhill: Vec<T>,
}

struct Run<'a, T> {
    settings: &'a LocalSearch,
    operator: Option<&'a dyn Differentiable<T>>,
    trials: Trials<'a, T>,
    slope: Option<Slope<T>>,
    stream: Stream,
    /// The cap on the random share of a step.
    reach: f64,
    temperature: f64,
}

impl<T: Real> Run<'_, T> {
    fn linearize(&mut self, operator: &dyn Differentiable<T>) -> Result<Slope<T>> {
        let trials = &mut self.trials;
        trials.runs.0 += 2;
        let jacobian =
            operator.linearize(&trials.point, &mut trials.residuals.clone())?.to_sparse()?;
        let (mut gradient, mut downhill) =
            (trials.point.clone(), vec![T::zero(); trials.point.len()]);
        jacobian.adjoint(&trials.residuals, &mut gradient)?;
        jacobian.each_row().flatten().for_each(|&(col, value)| downhill[col] += value * value);
        for (k, (entry, &slope)) in downhill.iter_mut().zip(&gradient).enumerate() {
            let step = if self.settings.scaled { -slope / *entry } else { -slope };
            *entry =
                if step.is_finite() && !trials.is_blocked(k, slope) { step } else { T::zero() };
        }
        Ok(Slope { jacobian, gradient, downhill })
    }

    /// The longest step, and the fall that the quadratic model sees along it.
    fn direction(&mut self, slope: &Slope<T>) -> Result<(Vec<T>, T)> {
        let (size, rows) = (slope.downhill.len(), slope.jacobian.rows());
        let mut step = slope.downhill.clone();
        if let Proposal::MultipleGradients(count) = self.settings.proposal {
            let mut basis = Matrix::from_fn(size, count.min(size), |row, _| {
                slope.downhill[row] * self.stream.uniform()
            });
            let independent = orthonormalize(basis.view_mut());
            basis.retain_columns(|col| independent[col]);
            let (mut images, mut weights) =
                (Matrix::zeros(rows, basis.cols()), vec![T::zero(); basis.cols()]);
            slope.jacobian.tangent_many(basis.view(), images.view_mut())?;
            // Where rounding leaves the small system singular, the single gradient serves.
            if let Some(system) = Cholesky::new(gram(images.view()).view()) {
                basis.adjoint(&slope.gradient, &mut weights)?;
                system.solve(&mut weights);
                vector::scale(&mut weights, -T::one());
                basis.tangent(&weights, &mut step)?;
                let fall = -vector::dot(&step, &slope.gradient) * T::of(0.5);
                return Ok((step, fall));
            }
        }
        let mut image = vec![T::zero(); rows];
        slope.jacobian.tangent(&step, &mut image)?;
        let descent = -vector::dot(&step, &slope.gradient);
        let best =
            if descent > T::zero() { descent / vector::dot(&image, &image) } else { T::zero() };
        if self.settings.scaled {
            vector::scale(&mut step, best + best);
        }
        Ok((step, best * descent * T::of(0.5)))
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
        if self.settings.cooling.is_some() && self.temperature <= COLD {
            return Ok(Progress::Ended(Stop::Finished));
        }
        let (mut step, fall) = match self.operator {
            None => (self.stream.normals(self.trials.point.len()), None),
            Some(operator) => {
                let slope = self.slope.take().map_or_else(|| self.linearize(operator), Ok)?;
                let (mut step, fall) = self.direction(&slope)?;
                vector::scale(&mut step, self.stream.uniform());
                self.slope = Some(slope);
                (step, Some(fall.as_f64()))
            }
        };
        vector::scale(&mut step, T::of(self.reach));
        let rise =
            (self.trials.try_steps(vec![(step, T::zero())])?[0].cost - self.trials.cost).as_f64();
        let allowed = self
            .settings
            .cooling
            .map_or(0.0, |_| -self.temperature * self.stream.uniform::<f64>().ln());
        self.temperature *= self.settings.cooling.unwrap_or(1.0);
        if rise <= allowed {
            self.trials.accept(0);
            self.slope = None;
        }
        if self.settings.shrinking {
            // A walk is accepted at most half the time, so it must shrink more slowly than it grows.
            let shrink = if self.operator.is_some() { 0.25 } else { 0.7 };
            self.reach = (self.reach * if rise <= allowed { 4.0 } else { shrink })
                .clamp(T::epsilon().as_f64(), 1.0);
        }
        Ok(Progress::Remaining(fall.unwrap_or(rise.abs())))
    }
}
