//! 3D-Var and 4D-Var: a problem's cost, handed to a least-squares minimiser.

use varda_core::{
    Bounds, Differentiable, Estimate, Monitor, Problem, Real, Residuals, Result, Solver,
};
use varda_optim::{Descent, LeastSquares, LevenbergMarquardt, LimitedMemory};

/// Variational estimation with the adjoint, by any [`LeastSquares`] minimiser.
///
/// It minimises J(x) = ½(x − xb)ᵀB⁻¹(x − xb) + ½(y − G(x))ᵀR⁻¹(y − G(x)). On a
/// [`Window`](varda_core::Window) this is strong-constraint 4D-Var (Le Dimet and Talagrand 1986),
/// and on a problem from [`weak_constraint`](crate::weak_constraint) it is the weak form.
///
/// # Cost
///
/// That of the minimiser. An iteration of L-BFGS takes about one run and one adjoint. One of
/// Levenberg-Marquardt takes a tangent for each unknown.
///
/// # Errors
///
/// - [`Input`](varda_core::ErrorKind::Input) if the problem has neither a prior nor a start, if
///   the model cannot run at the start, or if the minimiser or the prior cannot keep to bounds.
/// - [`Numerical`](varda_core::ErrorKind::Numerical) if Levenberg-Marquardt meets a derivative that
///   is NaN or infinite.
///
/// # Example
///
/// The state of Lorenz's 1996 model, from four observations of every second variable:
///
/// ```
/// use varda_models::{Lorenz96, Pointwise, Response};
/// use varda_variational::FourDVar;
/// use varda_variational::varda_core::{Gaussian, Operator, Problem, Schedule, Solver, Window};
///
/// let model = Lorenz96::new(12)?;
/// let truth = model.spun_up::<f64>(1)?;
/// let seen = Pointwise::new(12, vec![0, 2, 4, 6, 8, 10], Response::Linear)?;
/// let window = Window::new(model, Schedule::every(0.05, 4)?, seen)?;
///
/// let mut readings = vec![0.0; 24];
/// window.apply(&truth, &mut readings)?;
/// let background = truth.iter().map(|x| x + 0.5).collect();
/// let problem = Problem::new(window, Gaussian::isotropic(readings, 0.01)?)?
///     .with_prior(Gaussian::isotropic(background, 0.5)?)?;
///
/// let estimate = FourDVar::default().solve(&problem)?;
///
/// // The dynamics tell of the variables that were not seen.
/// assert!(estimate.converged() && (estimate.mean()[1] - truth[1]).abs() < 0.1);
/// # Ok::<(), varda_variational::varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct FourDVar<M = DefaultMinimizer> {
    minimizer: M,
    transform: bool,
}

/// 3D-Var is 4D-Var whose operator has no model in it.
pub type ThreeDVar<M = DefaultMinimizer> = FourDVar<M>;

/// The default minimiser: Levenberg-Marquardt, with error bars, for up to 1,000 unknowns or
/// wherever there are bounds, and L-BFGS otherwise.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct DefaultMinimizer {}

impl<T: Real> LeastSquares<T> for DefaultMinimizer {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        if start.len() <= 1000 || bounds.is_some() {
            LevenbergMarquardt::default().minimize_squares(residuals, start, bounds, monitor)
        } else {
            Descent::default().minimize_squares(residuals, start, bounds, monitor)
        }
    }
}

impl Default for FourDVar {
    fn default() -> Self {
        Self::new(DefaultMinimizer {})
    }
}

impl FourDVar<LevenbergMarquardt> {
    /// Incremental 4D-Var: Gauss-Newton outer loops, each of at most `inner_iterations` of
    /// conjugate gradients (Courtier, Thépaut and Hollingsworth 1994).
    pub fn incremental(inner_iterations: usize) -> Self {
        Self::new(LevenbergMarquardt::gauss_newton().with_inner_iterations(inner_iterations))
    }

    /// Preconditions each inner loop with what the earlier ones learnt of the Hessian.
    #[must_use]
    pub fn with_preconditioner(self, preconditioner: LimitedMemory) -> Self {
        Self { minimizer: self.minimizer.with_preconditioner(preconditioner), ..self }
    }
}

impl<M> FourDVar<M> {
    /// 4D-Var with this minimiser.
    pub fn new(minimizer: M) -> Self {
        Self { minimizer, transform: true }
    }

    /// Whether to minimise over v in x = xb + S·v, which is the default, or over x itself.
    #[must_use]
    pub fn with_control_transform(self, transform: bool) -> Self {
        Self { transform, ..self }
    }
}

impl<T: Real, G: Differentiable<T>, M: LeastSquares<T>> Solver<T, G> for FourDVar<M> {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let residuals = if self.transform {
            Residuals::new(problem)?
        } else {
            Residuals::untransformed(problem)?
        };
        let start = residuals.start();
        let bounds = residuals.bounds();

        residuals.minimize_with(monitor, |monitor| {
            self.minimizer.minimize_squares(&residuals, start, bounds, monitor)
        })
    }
}
