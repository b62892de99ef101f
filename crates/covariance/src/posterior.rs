use crate::form::{Form, Variances};
use crate::hessian::{narrow, widen};
use varda_core::internal::{require, vector};
use varda_core::{Gaussian, MatrixRef, Real, Result};

/// Above this estimated error in the sd, a posterior warns.
const TOLERATED: f64 = 0.1;

/// A posterior covariance that is never formed as a matrix. Every estimator of [`Hessian`](crate::Hessian) returns one.
pub struct Posterior<T> {
    pub(crate) prior: Gaussian<T>,
    pub(crate) form: Form<T>,
    pub(crate) estimated_error: Option<f64>,
    method: &'static str,
    variances: Vec<T>,
    trace: T,
}

varda_core::opaque_debug!(Posterior<T>);

impl<T: Real> Posterior<T> {
    pub(crate) fn new(method: &'static str, prior: &Gaussian<T>, form: Form<T>) -> Result<Self> {
        let Variances { of_unknowns: mut variances, trace } = form.variances(prior)?;
        require::finite("the list of posterior variances", &variances)?;
        variances.iter_mut().for_each(|variance| *variance = variance.max(T::zero()));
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
        let controls = self
            .form
            .apply(&self.prior, narrow(&self.prior, MatrixRef::from_column(vector)).view())?;
        Ok(widen(&self.prior, controls.view()).into_vec())
    }

    /// The solution of the problem that this posterior is of, xb + P·HᵀR⁻¹(y − g(xb)), if its operator is linear.
    /// It is as exact as the posterior is, and takes no account of bounds.
    pub fn linear_mean<G: varda_core::Differentiable<T>>(
        &self,
        problem: &varda_core::Problem<T, G>,
    ) -> Result<Vec<T>> {
        let (observations, mut pull) = (problem.observations(), self.prior.mean().to_vec());
        let mut work = observations.mean().to_vec();
        let linear = problem.operator().linearize(self.prior.mean(), &mut work)?;
        let mut misfit = vector::difference(observations.mean(), &work);
        observations.covariance().whiten(&misfit, &mut work);
        observations.covariance().whiten_transpose(&work, &mut misfit);
        linear.adjoint(&misfit, &mut pull)?;
        let mut mean = self.apply(&pull)?;
        vector::add_scaled(&mut mean, T::one(), self.prior.mean());
        Ok(mean)
    }

    /// The covariance of every unknown with one.
    pub fn column(&self, index: usize) -> Result<Vec<T>> {
        require::at_least("the number of unknowns", self.prior.size(), index.saturating_add(1))?;
        self.apply(
            &(0..self.prior.size()).map(|k| T::of(f64::from(k == index))).collect::<Vec<_>>(),
        )
    }

    /// The covariance of two unknowns.
    pub fn covariance(&self, first: usize, second: usize) -> Result<T> {
        Ok(self.column(first.max(second))?[first.min(second)])
    }

    /// The correlation of two unknowns, or `None` if either is out of range or certain.
    pub fn correlation(&self, first: usize, second: usize) -> Option<T> {
        let covariance = self.covariance(first, second).ok()?;
        Some(covariance / self.variances[first].sqrt() / self.variances[second].sqrt())
            .filter(|value| value.is_finite())
    }

    /// The sd of the total Σ weight·x, such as a country's emissions.
    pub fn sd_of_total(&self, weights: &[T]) -> Result<T> {
        Ok(vector::dot(&self.apply(weights)?, weights).max(T::zero()).sqrt())
    }

    /// 1 − sd/(the prior's sd), for each unknown.
    pub fn error_reduction(&self) -> Vec<T> {
        self.sd()
            .into_iter()
            .zip(self.prior.sd())
            .map(|(sd, prior)| if prior > T::zero() { T::one() - sd / prior } else { T::zero() })
            .collect()
    }

    /// The degrees of freedom for signal: how many independent things the observations tell.
    pub fn degrees_of_freedom(&self) -> T {
        T::of(self.prior.covariance().rank() as f64) - self.trace
    }

    /// The RMS relative error of the sds, as [`Hessian::posterior`](crate::Hessian::posterior) measured it on a few.
    /// A few can miss the worst ones, so it may be over ten times too low.
    pub fn estimated_error(&self) -> Option<f64> {
        self.estimated_error
    }

    /// What to tell the user, if that error is above 10%.
    pub fn warning(&self) -> Option<String> {
        let error = self.estimated_error.filter(|error| !(*error <= TOLERATED))?;
        Some(format!(
            "The error bars from {} are off by about {:.0}% in spot checks. Raise the budget, or use Monte-Carlo inversions.",
            self.method,
            100.0 * error
        ))
    }
}
