use crate::internal::{require, vector};
use crate::{LinearOperator, Matrix, MatrixRef, Real, Result};
use std::fmt;
use std::ops::ControlFlow;

/// A callback that sees each iteration and the point there. It stops the run by returning `Break`.
pub type Monitor<'a, T> = dyn FnMut(&Iteration, &[T]) -> ControlFlow<()> + 'a;

/// The state of a solver after an iteration. Iteration 0 is the start.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Iteration {
    /// The number of iterations so far.
    pub index: usize,
    /// The cost.
    pub cost: f64,
    /// The length of the gradient, if the method has one.
    pub gradient_norm: Option<f64>,
    /// The number of model runs so far. A tangent or an adjoint counts as a run.
    pub evaluations: usize,
}

impl Iteration {
    /// A record of one iteration.
    pub fn new(index: usize, cost: f64, gradient_norm: Option<f64>, evaluations: usize) -> Self {
        Self { index, cost, gradient_norm, evaluations }
    }
}

/// Why a solver stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// It reached a minimum, to its tolerance.
    Converged,
    /// It took the fixed steps that the method consists of.
    Finished,
    /// It reached its limit of iterations.
    IterationLimit,
    /// It reached its limit of model runs.
    EvaluationLimit,
    /// No step lowered the cost, though the slope says that one should.
    Stalled,
    /// The monitor stopped it.
    Monitor,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "the cost stopped falling",
            Self::Finished => "all steps of the method were taken",
            Self::IterationLimit => "the limit of iterations was reached",
            Self::EvaluationLimit => "the limit of model runs was reached",
            Self::Stalled => "no step lowered the cost, though the slope is not zero",
            Self::Monitor => "the monitor stopped the run",
        })
    }
}

/// What every solver and minimiser returns: the best point, how it got there, and error bars if it has them.
#[derive(Clone, Debug, PartialEq)]
pub struct Estimate<T> {
    pub(crate) mean: Vec<T>,
    cost: T,
    pub(crate) stop: Stop,
    pub(crate) history: Vec<Iteration>,
    pub(crate) evaluations: usize,
    pub(crate) failed_runs: usize,
    pub(crate) uncertainty: Option<Uncertainty<T>>,
}

impl<T: Real> Estimate<T> {
    /// An estimate without error bars. For those who write solvers.
    pub fn new(mean: Vec<T>, cost: T, stop: Stop, history: Vec<Iteration>) -> Self {
        let evaluations = history.last().map_or(0, |last| last.evaluations);
        Self { mean, cost, stop, history, evaluations, failed_runs: 0, uncertainty: None }
    }

    /// Replaces the point, as after a change of variables.
    #[must_use]
    pub fn with_mean(self, mean: Vec<T>) -> Self {
        Self { mean, ..self }
    }

    /// Sets the error bars.
    #[must_use]
    pub fn with_uncertainty(self, uncertainty: Uncertainty<T>) -> Self {
        Self { uncertainty: Some(uncertainty), ..self }
    }

    /// Sets the number of model runs, and how many of them failed.
    #[must_use]
    pub fn with_runs(self, evaluations: usize, failed_runs: usize) -> Self {
        Self { evaluations, failed_runs, ..self }
    }

    /// The estimate: the best point found, or the mean of the final ensemble.
    pub fn mean(&self) -> &[T] {
        &self.mean
    }

    /// The cost there.
    pub fn cost(&self) -> T {
        self.cost
    }

    /// Why the solver stopped.
    pub fn stop(&self) -> Stop {
        self.stop
    }

    /// Whether the solver ended as it is meant to.
    pub fn converged(&self) -> bool {
        matches!(self.stop, Stop::Converged | Stop::Finished)
    }

    /// The start, and then every iteration.
    pub fn history(&self) -> &[Iteration] {
        &self.history
    }

    /// The number of iterations.
    pub fn iterations(&self) -> usize {
        self.history.last().map_or(0, |last| last.index)
    }

    /// The number of model runs, those for error bars included.
    pub fn evaluations(&self) -> usize {
        self.evaluations
    }

    /// The number of runs that failed and were dropped.
    pub fn failed_runs(&self) -> usize {
        self.failed_runs
    }

    /// The posterior covariance, if the solver worked it out.
    pub fn uncertainty(&self) -> Option<&Uncertainty<T>> {
        self.uncertainty.as_ref()
    }

    /// The sd of each unknown: `None` if the data leave it undetermined, or the solver gave no error bars.
    pub fn sd(&self) -> Vec<Option<T>> {
        self.uncertainty.as_ref().map_or_else(|| vec![None; self.mean.len()], Uncertainty::sd)
    }
}

/// A posterior covariance F·Fᵀ, and the directions along which the cost is flat.
#[derive(Clone, Debug, PartialEq)]
pub struct Uncertainty<T> {
    pub(crate) factor: Matrix<T>,
    pub(crate) flat: Matrix<T>,
    pub(crate) undetermined: Vec<bool>,
    pub(crate) sampled: bool,
}

/// A share of a flat direction above this is real, not rounding.
const INVOLVED: f64 = 1e-3;

impl<T: Real> Uncertainty<T> {
    /// The covariance `factor`·`factor`ᵀ.
    pub fn new(factor: Matrix<T>) -> Self {
        Self { flat: Matrix::zeros(factor.rows(), 0), undetermined: vec![false; factor.rows()], factor, sampled: false }
    }

    /// Adds directions, one a column, along which the cost does not change. Any unknown that takes part in one is
    /// undetermined. `sensitivities` says how strongly the cost responds to each unknown, to compare their parts.
    pub fn with_flat_directions(mut self, flat: Matrix<T>, sensitivities: &[T]) -> Result<Self> {
        require::length("a flat direction", flat.rows(), self.factor.rows())?;
        require::length("the list of sensitivities", sensitivities.len(), flat.rows())?;
        for direction in flat.columns() {
            let parts: Vec<T> = direction.iter().zip(sensitivities).map(|(&d, &s)| (d * s).abs()).collect();
            let least = vector::norm(&parts) * T::of(INVOLVED);
            self.undetermined.iter_mut().zip(parts).for_each(|(flag, part)| *flag |= part > least);
        }
        Ok(Self { flat, ..self })
    }

    /// Marks the covariance as a sample's, which has sampling noise and may miss directions.
    #[must_use]
    pub fn sampled(self) -> Self {
        Self { sampled: true, ..self }
    }

    /// Whether it comes from a sample, and not from the whole Hessian.
    pub fn is_sampled(&self) -> bool {
        self.sampled
    }

    /// F, with a row for each unknown.
    pub fn factor(&self) -> MatrixRef<'_, T> {
        self.factor.view()
    }

    /// The sd of each unknown, or `None` if the data leave it undetermined.
    pub fn sd(&self) -> Vec<Option<T>> {
        let sd = row_lengths(&self.factor);
        sd.into_iter().zip(&self.undetermined).map(|(sd, &undetermined)| (!undetermined).then_some(sd)).collect()
    }

    /// The correlation of two unknowns, or `None` if either is out of range, undetermined or certain.
    pub fn correlation(&self, first: usize, second: usize) -> Option<T> {
        if *self.undetermined.get(first)? || *self.undetermined.get(second)? {
            return None;
        }
        let (a, b) = (self.factor().row(first), self.factor().row(second));
        Some(vector::dot(&a, &b) / (vector::norm(&a) * vector::norm(&b))).filter(|value| value.is_finite())
    }

    /// The sd of each output of a linear map of the unknowns, such as a total or a linearised forecast. It is `None`
    /// for an output that moves along a flat direction.
    pub fn sd_of(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>> {
        let lengths = |directions: MatrixRef<T>| -> Result<Vec<T>> {
            let mut sums = vec![T::zero(); map.dimensions().outputs];
            for block in directions.blocks(32) {
                let mut mapped = Matrix::zeros(sums.len(), block.cols());
                map.tangent_many(block, mapped.view_mut())?;
                mapped.columns().for_each(|column| vector::update(&mut sums, column, |sum, x| sum + x * x));
            }
            Ok(sums.into_iter().map(T::sqrt).collect())
        };
        let (sd, drift) = (lengths(self.factor.view())?, lengths(self.flat.view())?);
        Ok(sd.into_iter().zip(drift).map(|(sd, drift)| (drift <= sd * T::of(INVOLVED)).then_some(sd)).collect())
    }
}

fn row_lengths<T: Real>(matrix: &Matrix<T>) -> Vec<T> {
    let mut sums = vec![T::zero(); matrix.rows()];
    matrix.columns().for_each(|column| vector::update(&mut sums, column, |sum, x| sum + x * x));
    sums.into_iter().map(T::sqrt).collect()
}
