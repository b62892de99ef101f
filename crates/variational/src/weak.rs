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
    with_priors(window.with_model_error(model_error)?, observations, initial)
}

/// The weak-constraint problem with a model error that varies in time (Eq. 7 of the lecture notes
/// on 4D-Var).
///
/// `model_errors` has the covariance Q_k of the whole error that builds up on the way to each
/// observation time, as for [`Window::with_model_error_per_time`]. The unknowns and the cost are
/// those of [`weak_constraint`].
///
/// # Errors
/// As for [`weak_constraint`], and an input error unless there is one covariance for each time.
///
/// # Example
/// A pendulum is pushed between the fourth and the fifth observation. The model is trusted at all
/// other times, so the push is the only unknown beside the initial state.
/// ```
/// use varda_core::{Covariance, Diagonal, Gaussian, Identity, Model, Schedule, Solver, Window};
/// use varda_models::Pendulum;
/// use varda_variational::{FourDVar, weak_constraint_per_time};
///
/// let model = Pendulum::new(2.0)?;
/// let schedule = Schedule::every(0.25, 10)?;
/// let mut truth = [1.0f64, 0.0];
/// let mut seen = Vec::new();
/// let mut errors: Vec<Box<dyn Covariance<f64>>> = Vec::new();
/// for (time, (from, to)) in schedule.legs().enumerate() {
///     model.advance(&mut truth, from, to)?;
///     if time == 4 {
///         truth[1] += 0.7;
///     }
///     seen.extend(truth);
///     errors.push(Box::new(Diagonal::new(vec![0.0, if time == 4 { 1.0 } else { 0.0 }])?));
/// }
///
/// let window = Window::new(model, schedule, Identity::new(2))?;
/// let observations = Gaussian::isotropic(seen, 0.01)?;
/// let initial = Gaussian::isotropic(vec![0.8, 0.0], 0.5)?;
/// let problem = weak_constraint_per_time(window, observations, initial, errors)?;
/// let push = FourDVar::default().solve(&problem)?.mean()[2];
/// assert!((push - 0.7).abs() < 0.01);
/// # Ok::<(), varda_core::Error>(())
/// ```
pub fn weak_constraint_per_time<T: Real, M: Model<T>, H: Operator<T>>(
    window: Window<T, M, H>,
    observations: Gaussian<T>,
    initial: Gaussian<T>,
    model_errors: Vec<Box<dyn Covariance<T>>>,
) -> Result<Problem<T, Window<T, M, H>>> {
    with_priors(window.with_model_error_per_time(model_errors)?, observations, initial)
}

/// The problem of a window with model error: `initial` for the state, and a standard normal prior
/// for the errors' values w.
fn with_priors<T: Real, M: Model<T>, H: Operator<T>>(
    window: Window<T, M, H>,
    observations: Gaussian<T>,
    initial: Gaussian<T>,
) -> Result<Problem<T, Window<T, M, H>>> {
    require::length("the prior of the initial state", initial.size(), window.model().size())?;
    let error_count = window.shape().inputs - initial.size();
    let errors = Gaussian::isotropic(vec![T::zero(); error_count], T::one())?;
    Problem::new(window, observations)?.with_prior(BlockDiagonal::join(vec![initial, errors])?)
}
