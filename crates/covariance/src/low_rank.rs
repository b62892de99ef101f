//! The estimators that sample, and the one that follows the leading eigenvectors.
use crate::form::Form;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Error, Real, Result, Seed};
use varda_linalg::internal::{Cholesky, conjugate_gradient, gram, lanczos, multiply};

impl<T: Real> Hessian<'_, T> {
    /// The spread of `members` inversions of the linearised problem, each with a perturbed prior and observations
    /// (Bousserez et al. 2015, Eqs. 5-6). The sd's relative error is 1/√(2·members) on any problem.
    pub fn monte_carlo(&self, members: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of inversions", members, 2)?;
        let seed = seed.into();
        let mut right = self.noise_gradients(members, seed.split(0))?;
        vector::add_scaled(
            right.as_mut_slice(),
            T::one(),
            seed.split(1).normal_matrix(self.size(), members).as_slice(),
        );
        // The residual bounds the error, since the Hessian is at least the identity: it may be 2% of a prior draw.
        let tolerance =
            T::of(0.02 * ((self.size() * members) as f64).sqrt()) / vector::norm(right.as_slice());
        let mut solution = conjugate_gradient(
            &mut |vs, out| self.apply(vs, out),
            None,
            right.view(),
            tolerance.min(T::of(1e-2)),
            5000,
        )?;
        if !solution.converged {
            return Err(Error::numerical(
                "the inversions did not converge in 5,000 iterations",
                "Check the adjoint, or use f64.",
            ));
        }
        vector::scale(solution.x.as_mut_slice(), T::of(members as f64).sqrt().recip());
        Posterior::new("Monte-Carlo inversions", self.prior, Form::Factor(solution.x))
    }

    /// Gradient randomisation: the Hessian as the covariance of `count` random gradients, inverted by Woodbury's
    /// identity (Bousserez et al. 2015, Eq. 10). Too few gradients give sds that are too high.
    pub fn random_gradients(&self, count: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of gradients", count, 1)?;
        let mut gradients = self.noise_gradients(count, seed.into())?;
        let mut inner = gram(gradients.view());
        (0..count).for_each(|k| inner[(k, k)] += T::of(count as f64));
        let inverse_root = Cholesky::of_definite(inner.view())?.inverse_factor();
        gradients = multiply(gradients.view(), inverse_root.view());
        Posterior::new("random gradients", self.prior, Form::Narrowed(gradients))
    }

    /// The prior, narrowed along the Ritz vectors of `steps` Lanczos products. It suits data that inform few directions.
    pub fn lanczos(&self, steps: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of Lanczos steps", steps, 1)?;
        let pairs = lanczos(&mut |vs, out| self.apply(vs, out), self.size(), steps, seed.into())?;
        let factor = pairs.scaled_vectors(|value| (T::one() - value.max(T::one()).recip()).sqrt());
        Posterior::new("Lanczos vectors", self.prior, Form::Narrowed(factor))
    }
}
