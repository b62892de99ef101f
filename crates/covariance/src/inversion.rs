//! One perturbed inversion by BFGS, for the pairs that it leaves.

use crate::Hessian;
use varda_core::internal::vector;
use varda_core::{Estimate, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_optim::internal::unwatched;
use varda_optim::{Descent, Direction, Objective, Pairs, Preconditioner, Stopping};

/// ½·dᵀA·d − bᵀd: the cost at a departure d from the start, less the cost there.
struct Quadratic<'a, 'b, T> {
    /// A.
    hessian: &'a Hessian<'b, T>,
    /// b, the negative of the gradient at the start.
    downhill: Vec<T>,
}

impl<T: Real> Objective<T> for Quadratic<'_, '_, T> {
    fn evaluate(&mut self, departure: &[T], gradient: &mut [T]) -> Result<T> {
        self.hessian.apply(MatrixRef::from_column(departure), MatrixMut::from_column(gradient))?;
        let cost =
            T::of(0.5) * vector::dot(departure, gradient) - vector::dot(departure, &self.downhill);
        vector::add_scaled(gradient, -T::one(), &self.downhill);
        Ok(cost)
    }
}

impl<T: Real> Hessian<'_, T> {
    /// Runs BFGS on the linearised problem with a perturbed prior and observations, from that prior
    /// (Bousserez et al. 2015, Eqs. 12-14 and 23-25).
    ///
    /// It returns the run and its pairs, in the prior's units, for a
    /// [`BfgsEstimator`](crate::BfgsEstimator). Append the pairs of several for BFGS_HYBRID. Each
    /// trial of the line search takes a product.
    ///
    /// # Errors
    /// If the model's tangent or adjoint fails.
    pub fn inversion(
        &self,
        iterations: usize,
        seed: impl Into<Seed>,
    ) -> Result<(Estimate<T>, Pairs<T>)> {
        // The minimiser starts from the prior covariance, which in these units is I.
        self.preconditioned_inversion(iterations, &mut |_: &mut [T]| (), seed)
    }

    /// As [`Self::inversion`], with another starting matrix for BFGS than the prior covariance
    /// (section 3.2). It acts in the prior's units.
    ///
    /// # Errors
    /// If the model's tangent or adjoint fails, or the preconditioner does.
    pub fn preconditioned_inversion(
        &self,
        iterations: usize,
        preconditioner: &mut dyn Preconditioner<T>,
        seed: impl Into<Seed>,
    ) -> Result<(Estimate<T>, Pairs<T>)> {
        let seed = seed.into();

        // With the errors ξ in the observations and q in the prior, b = SᵀHᵀR⁻¹ξ − (A − I)·q.
        let mut downhill = self.noise_gradients(1, seed.split(0))?.into_vec();
        let prior_error = seed.split(1).normal_matrix::<T>(self.size(), 1);
        let mut product = vec![T::zero(); self.size()];
        self.apply(prior_error.view(), MatrixMut::from_column(&mut product))?;
        let from_prior = vector::difference(prior_error.as_slice(), &product);
        vector::add_scaled(&mut downhill, T::one(), &from_prior);

        let mut cost = Quadratic { hessian: self, downhill };
        let start = vec![T::zero(); self.size()];
        let descent = Descent::new(Direction::Bfgs).with_stopping(Stopping::after(iterations));
        descent.minimize_preconditioned(&mut cost, &start, preconditioner, &mut unwatched)
    }
}
