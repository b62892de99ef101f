use varda_core::{
    Bounds, Differentiable, Estimate, Monitor, Problem, Real, Residuals, Result, Solver,
};
use varda_optim::{Descent, LeastSquares, LevenbergMarquardt};

/// Variational estimation with the adjoint, by any [`LeastSquares`] minimiser.
///
/// On a [`Window`](varda_core::Window) this is strong-constraint 4D-Var, and on a problem from
/// [`weak_constraint`](crate::weak_constraint) it is the weak form.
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

/// The default minimiser: Levenberg-Marquardt, with error bars, for up to 1,000 unknowns or wherever there are bounds,
/// and L-BFGS otherwise.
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
    /// Incremental 4D-Var: Gauss-Newton outer loops, each of at most `inner_iterations` of conjugate gradients.
    pub fn incremental(inner_iterations: usize) -> Self {
        Self::new(LevenbergMarquardt::gauss_newton().with_inner_iterations(inner_iterations))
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
        residuals.minimize_with(monitor, |monitor| {
            self.minimizer.minimize_squares(
                &residuals,
                residuals.start(),
                residuals.bounds(),
                monitor,
            )
        })
    }
}
