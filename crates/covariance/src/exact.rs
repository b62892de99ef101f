use crate::form::Form;
use crate::hessian::prior_of;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, spread, vector};
use varda_core::{
    Differentiable, Error, Gaussian, Matrix, Operator, Problem, Real, Residuals, Result,
};
use varda_linalg::internal::Cholesky;

/// The most unknowns of a dense solve: its four matrices then take 2 GiB in `f64`.
pub(crate) const DENSE_LIMIT: usize = 8192;

fn fits(size: usize) -> Result<()> {
    if size <= DENSE_LIMIT {
        return Ok(());
    }
    Err(Error::input(
        format!("the exact posterior of {size} unknowns is too large: the limit is {DENSE_LIMIT}"),
        "Use `Hessian::posterior` with a budget.",
    ))
}

fn inverted<T: Real>(
    method: &'static str,
    prior: &Gaussian<T>,
    hessian: Matrix<T>,
) -> Result<Posterior<T>> {
    let indefinite = || {
        Error::numerical(
            "the Hessian is not positive definite",
            "Take it at the minimum, or use f64.",
        )
    };
    let factor = Cholesky::new(hessian.view()).ok_or_else(indefinite)?.inverse_factor();
    Posterior::new(method, prior, Form::Factor(factor))
}

impl<T: Real> Hessian<'_, T> {
    /// The exact inverse, from one product for each unknown. More than 8,192 unknowns are refused.
    pub fn exact(&self) -> Result<Posterior<T>> {
        fits(self.size())?;
        let mut hessian = Matrix::zeros(self.size(), self.size());
        self.apply(Matrix::identity(self.size()).view(), hessian.view_mut())?;
        inverted("the exact Hessian", self.prior, hessian)
    }
}

impl<T: Real> Posterior<T> {
    /// The inverse of the full Hessian at `x`, by differences of gradients that lie `step` prior sds apart
    /// (Bousserez et al. 2015, Eq. 26). More than 8,192 unknowns are refused.
    pub fn by_differences<G: Differentiable<T>>(
        problem: &Problem<T, G>,
        x: &[T],
        step: f64,
    ) -> Result<Self> {
        require::positive("the step", step)?;
        let prior = prior_of(problem)?;
        let unbounded = Problem::new(problem.operator(), problem.observations().clone())?
            .with_prior(prior.clone())?
            .with_start(x.to_vec())?;
        let (residuals, size) = (Residuals::new(&unbounded)?, prior.covariance().rank());
        fits(size)?;
        let gradients = spread((0..=size).collect(), true, |moved| {
            let (mut v, mut r) =
                (residuals.start().to_vec(), vec![T::zero(); residuals.shape().outputs]);
            if let Some(value) = v.get_mut(moved) {
                *value += T::of(step);
            }
            residuals.linearize(&v, &mut r)?.adjoint(&r, &mut v).map(|()| v)
        });
        let mut gradients = gradients.into_iter().collect::<Result<Vec<_>>>()?;
        let here = gradients.pop().unwrap_or_default();
        gradients.iter_mut().for_each(|gradient| {
            vector::update(gradient, &here, |there, here| (there - here) / T::of(step))
        });
        inverted(
            "differences of gradients",
            prior,
            Matrix::from_fn(size, size, |a, b| (gradients[a][b] + gradients[b][a]) * T::of(0.5)),
        )
    }
}
