//! 3D-Var and 4D-Var: a problem's cost, handed to a least-squares minimiser.

use crate::error_bars::{ErrorBars, error_bars};
use varda_core::internal::require;
use varda_core::{
    Bounds, Differentiable, ErrorKind, Estimate, Monitor, Problem, Real, Residuals, Result, Solver,
    Stop,
};
use varda_optim::{Descent, LeastSquares, LevenbergMarquardt, LimitedMemory};

/// Variational estimation with the adjoint, by any [`LeastSquares`] minimiser.
///
/// It minimises J(x) = ½(x − xb)ᵀB⁻¹(x − xb) + ½(y − G(x))ᵀR⁻¹(y − G(x)). On a
/// [`Window`](varda_core::Window) this is strong-constraint 4D-Var (Le Dimet and Talagrand 1986),
/// and on a problem from [`weak_constraint`](crate::weak_constraint) it is the weak form.
///
/// # Error bars
///
/// They are the inverse of the Gauss-Newton Hessian at the estimate, whatever the minimiser. They
/// are exact for up to 3,000 unknowns, or for few enough observations: 1,400 with 10,000 unknowns,
/// 440 with 100,000 and 50 with a million. Beyond both they are exact for as many combinations of
/// the observations as can be afforded, those that tell the most, and so are never too narrow. See
/// [`Uncertainty::narrowed`](varda_core::Uncertainty::narrowed).
///
/// There are none if the monitor stops the run, if the derivative fails at the estimate, or if a
/// problem of more than 3,000 unknowns lacks a prior for one of them.
///
/// # Cost
///
/// That of the minimiser. An iteration of L-BFGS takes about one run and one adjoint. One of
/// Levenberg-Marquardt takes a tangent for each unknown. Exact error bars take a run for each
/// unknown or each observation, whichever are fewer, and others take two for each combination.
/// Those runs come on top of the minimiser's limit: [`with_error_bars`](Self::with_error_bars)
/// saves them.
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
    #[cfg_attr(feature = "serde", serde(default))]
    skip_error_bars: bool,
    #[cfg_attr(feature = "serde", serde(default))]
    error_directions: Option<usize>,
}

/// 3D-Var is 4D-Var whose operator has no model in it.
pub type ThreeDVar<M = DefaultMinimizer> = FourDVar<M>;

/// The default minimiser: Levenberg-Marquardt for up to 1,000 unknowns or wherever there are
/// bounds, and L-BFGS otherwise.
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
        Self { minimizer, transform: true, skip_error_bars: false, error_directions: None }
    }

    /// Whether to minimise over v in x = xb + S·v, which is the default, or over x itself.
    #[must_use]
    pub fn with_control_transform(self, transform: bool) -> Self {
        Self { transform, ..self }
    }

    /// Whether to spend runs on error bars that the minimiser does not bring, which is the default.
    /// Levenberg-Marquardt brings its own wherever it forms the Jacobian.
    #[must_use]
    pub fn with_error_bars(self, wanted: bool) -> Self {
        Self { skip_error_bars: !wanted, ..self }
    }

    /// Lets those error bars take up to this many directions, in place of what the size affords.
    /// They are exact if there are no more unknowns than that, or no more observations.
    #[must_use]
    pub fn with_error_directions(self, directions: usize) -> Self {
        Self { error_directions: Some(directions), ..self }
    }
}

impl<T: Real, G: Differentiable<T>, M: LeastSquares<T>> Solver<T, G> for FourDVar<M> {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let directions = self.error_directions;
        require::at_least("the number of directions for error bars", directions.unwrap_or(1), 1)?;

        let residuals = if self.transform {
            Residuals::new(problem)?
        } else {
            Residuals::untransformed(problem)?
        };
        let start = residuals.start();
        let bounds = residuals.bounds();

        let estimate = residuals.minimize_with(monitor, |monitor| {
            self.minimizer.minimize_squares(&residuals, start, bounds, monitor)
        })?;

        let is_done = estimate.uncertainty().is_some() || estimate.stop() == Stop::Monitor;
        if is_done || self.skip_error_bars {
            return Ok(estimate);
        }
        let operator: &dyn Differentiable<T> = problem.operator();
        let problem = problem.with_data(operator, problem.observations().clone())?;
        add_error_bars(problem, estimate, directions)
    }
}

fn add_error_bars<T: Real>(
    problem: Problem<T, &dyn Differentiable<T>>,
    estimate: Estimate<T>,
    directions: Option<usize>,
) -> Result<Estimate<T>> {
    let problem = problem.with_start(estimate.mean().to_vec())?;
    let ErrorBars { uncertainty, runs } = match error_bars(&problem, directions) {
        Ok(found) => found,
        // A search that needs no derivative may end where there is none. Its estimate stands.
        Err(error) if matches!(error.kind(), ErrorKind::Run | ErrorKind::Numerical) => {
            return Ok(estimate);
        }
        Err(error) => return Err(error),
    };

    let runs = estimate.runs() + runs;
    let failed = estimate.failed_runs();
    let estimate = estimate.with_runs(runs, failed);
    Ok(match uncertainty {
        Some(uncertainty) => estimate.with_uncertainty(uncertainty),
        None => estimate,
    })
}
