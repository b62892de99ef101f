//! What every estimator returns.

use crate::form::{Form, Variances};
use crate::hessian::{narrow, unit_columns, widen};
use varda_core::internal::{require, vector};
use varda_core::{Differentiable, Gaussian, MatrixRef, Problem, Real, Result};

/// Above this estimated error in the sd, a posterior warns.
const TOLERATED: f64 = 0.1;

/// A posterior covariance that is never formed as a matrix. Every estimator of
/// [`Hessian`](crate::Hessian) returns one.
///
/// As [`PosteriorErrors`](varda_core::PosteriorErrors) it also gives draws, and the sds of
/// predictions.
///
/// ```
/// use varda_core::{Gaussian, Matrix, PosteriorErrors, Problem, Seed};
/// use varda_covariance::Hessian;
///
/// // Two sources, each known to ±1, and one precise measurement of their sum.
/// let sum = Matrix::from_columns(&[[1.0f64], [1.0]])?;
/// let problem = Problem::new(sum, Gaussian::isotropic(vec![3.0], 0.01)?)?
///     .with_prior(Gaussian::isotropic(vec![1.0, 1.0], 1.0)?)?;
/// let posterior = Hessian::at(&problem, &[1.0, 1.0])?.exact()?;
///
/// // The sum is known well, and how it is shared is not.
/// assert!(posterior.sd_of_total(&[1.0, 1.0])? < 0.01);
/// assert!(posterior.correlation(0, 1) < Some(-0.99));
/// assert!((posterior.degrees_of_freedom() - 1.0).abs() < 1e-3);
/// for draw in posterior.draws(20, Seed::new(1))?.columns() {
///     assert!((draw[0] + draw[1]).abs() < 0.05);
/// }
/// # Ok::<(), varda_core::Error>(())
/// ```
pub struct Posterior<T> {
    pub(crate) prior: Gaussian<T>,
    pub(crate) form: Form<T>,
    pub(crate) estimated_error: Option<f64>,
    method: &'static str,
    variances: Vec<T>,
    /// The trace of the covariance in the prior's units.
    trace: T,
}

varda_core::opaque_debug!(Posterior<T>);

impl<T: Real> Posterior<T> {
    pub(crate) fn new(method: &'static str, prior: &Gaussian<T>, form: Form<T>) -> Result<Self> {
        let Variances { of_unknowns, trace } = form.variances(prior)?;
        require::finite("the list of posterior variances", &of_unknowns)?;

        // Rounding can leave a tiny variance below zero.
        let variances = of_unknowns.into_iter().map(|variance| variance.max(T::zero())).collect();
        Ok(Self { prior: prior.clone(), form, estimated_error: None, method, variances, trace })
    }

    /// The estimator's name.
    pub fn method(&self) -> &str {
        self.method
    }

    /// The variance of each unknown. None is negative.
    pub fn variances(&self) -> &[T] {
        &self.variances
    }

    /// The sd of each unknown.
    pub fn sd(&self) -> Vec<T> {
        self.variances.iter().map(|variance| variance.sqrt()).collect()
    }

    /// The covariance times `vector`.
    pub fn apply(&self, vector: &[T]) -> Result<Vec<T>> {
        require::length("the vector", vector.len(), self.prior.size())?;
        require::finite("the vector", vector)?;

        // S·P·Sᵀ, where P is the covariance in the prior's units.
        let narrowed = narrow(&self.prior, MatrixRef::from_column(vector));
        let controls = self.form.apply(&self.prior, narrowed.view())?;
        Ok(widen(&self.prior, controls.view()).into_vec())
    }

    /// The solution of the problem that this posterior is of, xb + P·HᵀR⁻¹(y − g(xb)), if its
    /// operator is linear. It is as exact as the posterior is, and takes no account of bounds.
    pub fn linear_mean<G: Differentiable<T>>(&self, problem: &Problem<T, G>) -> Result<Vec<T>> {
        let observations = problem.observations();
        let background = self.prior.mean();
        let mut predicted = vec![T::zero(); observations.size()];
        let linear = problem.operator().linearize(background, &mut predicted)?;

        // R⁻¹(y − g(xb)).
        let innovation = vector::difference(observations.mean(), &predicted);
        let mut whitened = vec![T::zero(); observations.size()];
        let mut weighted = vec![T::zero(); observations.size()];
        observations.covariance().whiten(&innovation, &mut whitened);
        observations.covariance().whiten_transpose(&whitened, &mut weighted);

        let mut downhill = vec![T::zero(); background.len()];
        linear.adjoint(&weighted, &mut downhill)?;
        let mut mean = self.apply(&downhill)?;
        vector::add_scaled(&mut mean, T::one(), background);
        Ok(mean)
    }

    /// The covariance of every unknown with one.
    pub fn column(&self, index: usize) -> Result<Vec<T>> {
        require::at_least("the number of unknowns", self.prior.size(), index.saturating_add(1))?;
        self.apply(unit_columns(self.prior.size(), &[index]).as_slice())
    }

    /// The covariance of two unknowns.
    pub fn covariance(&self, first: usize, second: usize) -> Result<T> {
        Ok(self.column(first.max(second))?[first.min(second)])
    }

    /// The correlation of two unknowns, or `None` if either is out of range or certain.
    pub fn correlation(&self, first: usize, second: usize) -> Option<T> {
        let covariance = self.covariance(first, second).ok()?;
        let correlation = covariance / self.variances[first].sqrt() / self.variances[second].sqrt();
        correlation.is_finite().then_some(correlation)
    }

    /// The sd of the total Σ weight·x, such as a country's emissions.
    pub fn sd_of_total(&self, weights: &[T]) -> Result<T> {
        let variance = vector::dot(&self.apply(weights)?, weights);
        Ok(variance.max(T::zero()).sqrt())
    }

    /// 1 − sd/(the prior's sd), for each unknown. It is 0 for one that the prior holds fixed.
    pub fn error_reduction(&self) -> Vec<T> {
        let reduction = |(sd, prior_sd): (T, T)| {
            if prior_sd > T::zero() { T::one() - sd / prior_sd } else { T::zero() }
        };
        self.sd().into_iter().zip(self.prior.sd()).map(reduction).collect()
    }

    /// The degrees of freedom for signal, tr(I − P·B⁻¹): how many independent things the
    /// observations tell.
    pub fn degrees_of_freedom(&self) -> T {
        T::of(self.prior.covariance().rank() as f64) - self.trace
    }

    /// The RMS relative error of the sds, as [`Hessian::posterior`](crate::Hessian::posterior)
    /// measured it on a few. A few can miss the worst ones, so it may be over ten times too low.
    pub fn estimated_error(&self) -> Option<f64> {
        self.estimated_error
    }

    /// What to tell the user, if that error is above 10%.
    pub fn warning(&self) -> Option<String> {
        let error = self.estimated_error?;
        if error <= TOLERATED {
            return None;
        }
        Some(format!(
            "The error bars from {} are off by about {:.0}% in spot checks. Raise the budget, or \
             use Monte-Carlo inversions.",
            self.method,
            100.0 * error
        ))
    }
}
