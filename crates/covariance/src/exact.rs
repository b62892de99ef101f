//! The whole Hessian, inverted by Cholesky's method.

use crate::form::Form;
use crate::hessian::prior_of;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, spread, vector};
use varda_core::{Differentiable, Error, Gaussian, Matrix, Operator, Problem, Real};
use varda_core::{Residuals, Result};
use varda_linalg::internal::Cholesky;

/// The most unknowns of a dense solve: its four matrices then take 2 GiB in `f64`.
pub(crate) const DENSE_LIMIT: usize = 8192;

impl<T: Real> Hessian<'_, T> {
    /// The exact inverse (Bousserez et al. 2015, Eq. 3), from one product for each unknown and
    /// O(n³) operations.
    ///
    /// ```
    /// use varda_core::{Gaussian, Matrix, Problem};
    /// use varda_covariance::Hessian;
    ///
    /// // Only the first of two unknowns is measured. Its sd falls from 4 to 1/√(1/4² + 1/3²).
    /// let first = Matrix::from_columns(&[[1.0f64], [0.0]])?;
    /// let problem = Problem::new(first, Gaussian::isotropic(vec![0.0], 3.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 2], 4.0)?)?;
    /// let sd = Hessian::at(&problem, &[0.0; 2])?.exact()?.sd();
    /// assert!((sd[0] - 2.4).abs() < 1e-12 && sd[1] == 4.0);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If there are more than 8,192 unknowns, the model's tangent or adjoint fails, or rounding
    /// leaves the Hessian not positive definite.
    pub fn exact(&self) -> Result<Posterior<T>> {
        require_dense(self.size())?;
        let mut hessian = Matrix::zeros(self.size(), self.size());
        self.apply(Matrix::identity(self.size()).view(), hessian.view_mut())?;
        invert("the exact Hessian", self.prior, hessian)
    }
}

impl<T: Real> Posterior<T> {
    /// The inverse of the full Hessian at `x`, by differences of gradients that lie `step` prior
    /// sds apart (Bousserez et al. 2015, Eq. 26).
    ///
    /// Unlike [`Hessian::exact`] it includes the model's second derivatives. It takes n + 1
    /// gradients, which need not wait for each other, and O(n³) operations.
    ///
    /// ```
    /// use varda_core::{Gaussian, Matrix, Problem};
    /// use varda_covariance::Posterior;
    ///
    /// // A measurement of the sum of two unknowns makes their errors opposed.
    /// let sum = Matrix::from_columns(&[[1.0f64], [1.0]])?;
    /// let problem = Problem::new(sum, Gaussian::isotropic(vec![0.0], 1.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 2], 1.0)?)?;
    /// let posterior = Posterior::by_differences(&problem, &[0.0; 2], 0.05)?;
    /// assert!((posterior.covariance(0, 1)? + 1.0 / 3.0).abs() < 1e-12);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `step` is not positive, there is no prior, there are more than 8,192 unknowns, the model
    /// fails, or the Hessian is not positive definite, as it may be away from a minimum.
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
        let residuals = Residuals::new(&unbounded)?;
        let size = residuals.start().len();
        require_dense(size)?;

        // ∇J = (∂r/∂v)ᵀ·r, after a step along one control or along none.
        let gradient = |moved: Option<usize>| -> Result<Vec<T>> {
            let mut controls = residuals.start().to_vec();
            if let Some(moved) = moved {
                controls[moved] += T::of(step);
            }
            let mut misfits = vec![T::zero(); residuals.shape().outputs];
            let mut gradient = vec![T::zero(); size];
            residuals.linearize(&controls, &mut misfits)?.adjoint(&misfits, &mut gradient)?;
            Ok(gradient)
        };
        let here = gradient(None)?;
        let columns = spread((0..size).collect(), true, |moved| {
            let mut column = gradient(Some(moved))?;
            vector::update(&mut column, &here, |there, here| (there - here) / T::of(step));
            Ok(column)
        });
        let columns = columns.into_iter().collect::<Result<Vec<_>>>()?;

        let symmetric =
            |row: usize, col: usize| (columns[row][col] + columns[col][row]) * T::of(0.5);
        invert("differences of gradients", prior, Matrix::from_fn(size, size, symmetric))
    }
}

fn require_dense(size: usize) -> Result<()> {
    if size <= DENSE_LIMIT {
        return Ok(());
    }
    Err(Error::input(
        format!("the exact posterior of {size} unknowns is too large: the limit is {DENSE_LIMIT}"),
        "Use `Hessian::posterior` with a budget.",
    ))
}

/// If the Hessian is L·Lᵀ, then L⁻ᵀ is a root of the covariance.
fn invert<T: Real>(
    method: &'static str,
    prior: &Gaussian<T>,
    hessian: Matrix<T>,
) -> Result<Posterior<T>> {
    let Some(cholesky) = Cholesky::new(hessian.view()) else {
        return Err(Error::numerical(
            "the Hessian is not positive definite",
            "Take it at the minimum, or use f64.",
        ));
    };
    Posterior::new(method, prior, Form::Factor(cholesky.inverse_factor()))
}
