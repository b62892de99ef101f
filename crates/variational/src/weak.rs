use varda_core::{Covariance, Gaussian, Model, Operator, Problem, Real, Result, Window};
use varda_linalg::BlockDiagonal;

/// The weak-constraint problem: the unknowns are the initial state, and the model's error up to each observation time.
///
/// `model_error` is the covariance of the error that builds up in unit time. The window's
/// [`trajectory`](Window::trajectory) turns an estimate into states.
pub fn weak_constraint<T: Real, M: Model<T>, H: Operator<T>>(
    window: Window<T, M, H>,
    observations: Gaussian<T>,
    initial: Gaussian<T>,
    model_error: impl Covariance<T> + 'static,
) -> Result<Problem<T, Window<T, M, H>>> {
    varda_core::internal::require::length(
        "the prior of the initial state",
        initial.size(),
        window.model().size(),
    )?;
    let window = window.with_model_error(model_error)?;
    let errors =
        Gaussian::isotropic(vec![T::zero(); window.shape().inputs - initial.size()], T::one())?;
    Problem::new(window, observations)?.with_prior(BlockDiagonal::join(vec![initial, errors])?)
}
