//! The settings of Levenberg-Marquardt, and the choice between its dense and matrix-free forms.

use crate::gauss_newton::GaussNewton;
use crate::iterate::unwatched;
use crate::trials::Trials;
use crate::{LeastSquares, LimitedMemory, MajorizeMinimize, Stopping, Surrogate};
use varda_core::internal::require;
use varda_core::{Bounds, Differentiable, Estimate, Monitor, Real, Result, Shape};
use varda_linalg::internal::Spectral;

/// Levenberg-Marquardt for ½|r(x)|², with bounds: the MM driver on the Gauss-Newton surrogate.
///
/// A step s solves (JᵀJ + λ·D²)·s = −Jᵀr, where J is the Jacobian (Levenberg 1944, Marquardt 1963,
/// Moré 1978). A small problem forms J, and gets the error bars (JᵀJ)⁻¹ from it. A large one solves
/// each step by conjugate gradients, on tangents and adjoints alone: in 4D-Var that is the
/// incremental form.
///
/// # Cost
///
/// With n unknowns and m residuals, an iteration that forms J takes min(m, n) tangents or adjoints
/// and O(m·n²) operations. Otherwise each inner iteration takes one tangent and one adjoint.
/// One more run checks a minimum. Where that leaves a doubt, or J is not formed, the point is
/// probed as by [`Descent`](crate::Descent).
///
/// # Errors
///
/// - [`Input`](varda_core::ErrorKind::Input) if the start or the bounds have the wrong size, if
///   the start or the residuals there are not finite, or if a setting is out of range.
/// - [`Numerical`](varda_core::ErrorKind::Numerical) if a derivative is NaN or infinite.
///
/// A trial run that fails only shortens the step. Any other error of the operator is passed on.
///
/// # Example
///
/// The Michaelis-Menten constants of an enzyme, from rates that each have an sd of 0.01:
///
/// ```
/// use varda_optim::LevenbergMarquardt;
/// use varda_optim::varda_core::{FiniteDifference, FnOperator};
///
/// let assays = [(0.5, 0.41), (1.0, 0.66), (2.0, 1.00), (4.0, 1.34), (8.0, 1.60)];
/// let residuals = FnOperator::new(2, 5, |x: &[f64], r: &mut [f64]| {
///     for (r, (substrate, rate)) in r.iter_mut().zip(assays) {
///         *r = (x[0] * substrate / (x[1] + substrate) - rate) / 0.01;
///     }
/// });
/// let residuals = FiniteDifference::new(residuals);
/// let found = LevenbergMarquardt::default().minimize(&residuals, &[1.0, 1.0])?;
///
/// assert!(found.converged() && (found.mean()[1] - 2.0).abs() < 0.05);
/// assert!(found.sd()[1].is_some_and(|sd| sd < 0.1));
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LevenbergMarquardt {
    pub(crate) undamped: bool,
    pub(crate) scaled: bool,
    inner_iterations: Option<usize>,
    pub(crate) preconditioner: Option<LimitedMemory>,
    pub(crate) stopping: Stopping,
}

impl LevenbergMarquardt {
    /// Gauss-Newton: the undamped step, shortened until the cost falls.
    pub fn gauss_newton() -> Self {
        Self { undamped: true, ..Self::default() }
    }

    /// Damps each unknown by the length of its column of the Jacobian (Moré 1978), so that units do
    /// not matter. Without it all are damped alike, which suits the controls of a problem. A
    /// matrix-free solve has no scaling.
    #[must_use]
    pub fn with_scaling(self, scaled: bool) -> Self {
        Self { scaled, ..self }
    }

    /// Never forms the Jacobian, and takes at most this many conjugate-gradient iterations for a
    /// step. Otherwise it is formed for up to 3,000 unknowns and 100 million entries, and a step
    /// beyond that takes at most 200.
    #[must_use]
    pub fn with_inner_iterations(self, iterations: usize) -> Self {
        Self { inner_iterations: Some(iterations), ..self }
    }

    /// Preconditions the conjugate gradients for each undamped step with what the earlier ones
    /// learnt. It has no effect where the Jacobian is formed.
    #[must_use]
    pub fn with_preconditioner(self, preconditioner: LimitedMemory) -> Self {
        Self { preconditioner: Some(preconditioner), ..self }
    }

    /// Sets the stopping rules.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises without bounds. [`FiniteDifference`](varda_core::FiniteDifference) makes a closure
    /// differentiable.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
    ) -> Result<Estimate<T>> {
        self.minimize_squares(residuals, start, None, &mut unwatched)
    }

    /// The limit of conjugate-gradient iterations for a step, or `None` to form the Jacobian.
    fn inner_limit(&self, shape: Shape) -> Option<usize> {
        let entries = shape.inputs.saturating_mul(shape.outputs);
        let large = shape.inputs > 3000 || entries > 100_000_000;
        self.inner_iterations.or(large.then_some(200))
    }
}

impl<T: Real> LeastSquares<T> for LevenbergMarquardt {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let inner_limit = self.inner_limit(residuals.shape());
        require::at_least("the number of inner iterations", inner_limit.unwrap_or(1), 1)?;

        let trials = Trials::start(residuals, start, bounds)?;
        let mut surrogate = GaussNewton::new(self, residuals, trials, inner_limit)?;
        let driver = MajorizeMinimize::default().with_stopping(self.stopping);
        let mut estimate = driver.minimize(&mut surrogate, monitor)?;
        if inner_limit.is_some() {
            return Ok(estimate);
        }

        if estimate.converged() {
            estimate = surrogate.polish(estimate)?;
        }

        let jacobian = surrogate.jacobian()?;
        let uncertainty = Spectral::uncertainty(&jacobian, residuals.derivative_resolution())?;
        let (runs, failed) = surrogate.runs();
        Ok(estimate.with_uncertainty(uncertainty).with_runs(runs, failed))
    }
}
