use varda_core::internal::require;
use varda_core::{Covariance, Gaussian, Model, Operator, Problem, Real, Result, Window};
use varda_linalg::BlockDiagonal;

/// The weak-constraint problem: the unknowns are the initial state, and the model's error up to
/// each observation time.
///
/// `model_error` is the covariance of the error that builds up in unit time. The window's
/// [`trajectory`](Window::trajectory) turns an estimate into states.
///
/// J = ½|x₀ − xb|²_B + ½Σ|w_k|² + ½Σ|y_k − h(x_k)|²_R, where x_k = M(x_{k−1}) + Q_k^½·w_k.
///
/// # Cost
/// A run costs one more product with Q^½ for each time. Each time adds Q's rank to the unknowns.
///
/// # Errors
/// An input error if `initial` or `model_error` does not have the model's size, or `observations`
/// the window's.
///
/// # Example
/// A pendulum that is damped, fitted by a model that is not.
/// ```
/// use varda_core::{Diagonal, Gaussian, Identity, Operator, Schedule, Solver, Window};
/// use varda_models::Pendulum;
/// use varda_variational::{FourDVar, weak_constraint};
///
/// let window = |model| Window::new(model, Schedule::every(0.25, 20)?, Identity::new(2));
/// let mut seen = vec![0.0f64; 40];
/// window(Pendulum::new(2.0)?.with_damping(0.5)?)?.apply(&[1.0, 0.0], &mut seen)?;
///
/// let observations = Gaussian::isotropic(seen.clone(), 0.01)?;
/// let initial = Gaussian::isotropic(vec![0.8, 0.0], 0.5)?;
/// let error = Diagonal::isotropic(2, 0.3)?;
/// let problem = weak_constraint(window(Pendulum::new(2.0)?)?, observations, initial, error)?;
/// let estimate = FourDVar::default().solve(&problem)?;
///
/// let states = problem.operator().trajectory(estimate.mean())?;
/// assert!((states[(0, 19)] - seen[38]).abs() < 0.01);
/// # Ok::<(), varda_core::Error>(())
/// ```
pub fn weak_constraint<T: Real, M: Model<T>, H: Operator<T>>(
    window: Window<T, M, H>,
    observations: Gaussian<T>,
    initial: Gaussian<T>,
    model_error: impl Covariance<T> + 'static,
) -> Result<Problem<T, Window<T, M, H>>> {
    require::length("the prior of the initial state", initial.size(), window.model().size())?;
    let window = window.with_model_error(model_error)?;

    let error_count = window.shape().inputs - initial.size();
    let errors = Gaussian::isotropic(vec![T::zero(); error_count], T::one())?;
    Problem::new(window, observations)?.with_prior(BlockDiagonal::join(vec![initial, errors])?)
}
