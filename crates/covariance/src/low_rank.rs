//! The estimators that sample, and the one that follows the leading eigenvectors.

use crate::form::Form;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Error, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::{Cholesky, conjugate_gradient, gram, lanczos, multiply};

impl<T: Real> Hessian<'_, T> {
    /// The spread of `members` inversions of the linearised problem, each with a perturbed prior
    /// and observations (Bousserez et al. 2015, Eqs. 5-6).
    ///
    /// The sd's relative error is 1/√(2·members) on any problem. Each inversion takes a product
    /// for each of its iterations of conjugate gradients, commonly 30 to 100.
    ///
    /// ```
    /// use varda_core::{Gaussian, Identity, Problem};
    /// use varda_covariance::Hessian;
    ///
    /// // A prior sd of 4 and a measurement to ±3 leave an sd of 2.4.
    /// let problem = Problem::new(Identity::new(10), Gaussian::isotropic(vec![0.0f64; 10], 3.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 10], 4.0)?)?;
    /// let posterior = Hessian::at(&problem, &[0.0; 10])?.monte_carlo(800, 1)?;
    /// assert!(posterior.sd().iter().all(|sd| (sd / 2.4 - 1.0).abs() < 0.1));
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If there are fewer than 2 members, the model's tangent or adjoint fails, or the inversions
    /// do not converge.
    pub fn monte_carlo(&self, members: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of inversions", members, 2)?;
        let seed = seed.into();

        // A member's error v solves A·v = SᵀHᵀR⁻¹ξ + q, where ξ perturbs the observations and q
        // the prior (Eq. 6).
        let mut right = self.noise_gradients(members, seed.split(0))?;
        let prior_noise = seed.split(1).normal_matrix(self.size(), members);
        vector::add_scaled(right.as_mut_slice(), T::one(), prior_noise.as_slice());

        // The residual bounds the error, since A is at least I. It may be 2% of a prior draw.
        let allowed = T::of(0.02 * ((self.size() * members) as f64).sqrt());
        let tolerance = (allowed / vector::norm(right.as_slice())).min(T::of(1e-2));
        let mut hessian = |vs: MatrixRef<T>, out: MatrixMut<T>| self.apply(vs, out);
        let solution = conjugate_gradient(&mut hessian, None, right.view(), tolerance, 5000)?;
        if !solution.converged {
            return Err(Error::numerical(
                "the inversions did not converge in 5,000 iterations",
                "Check the adjoint, or use f64.",
            ));
        }

        // P = (1/N)·Σ v·vᵀ (Eq. 5).
        let mut factor = solution.x;
        vector::scale(factor.as_mut_slice(), T::of(members as f64).sqrt().recip());
        Posterior::new("Monte-Carlo inversions", self.prior, Form::Factor(factor))
    }

    /// Gradient randomisation: the Hessian's data term as the covariance of `count` random
    /// gradients (Bousserez et al. 2015, Eq. 10), inverted by Woodbury's identity (Eqs. A2-A3).
    ///
    /// It takes `count` adjoint runs, which need not wait for each other, and O(n·count²)
    /// operations. Too few gradients give sds that are too high: take several times the degrees
    /// of freedom for signal.
    ///
    /// ```
    /// use varda_core::{Gaussian, Matrix, Problem};
    /// use varda_covariance::Hessian;
    ///
    /// // One measurement, to ±1, of the sum of 1,000 unknowns.
    /// let sum = Matrix::from_fn(1, 1000, |_, _| 1.0f64);
    /// let problem = Problem::new(sum, Gaussian::isotropic(vec![0.0], 1.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 1000], 1.0)?)?;
    /// let posterior = Hessian::at(&problem, &[0.0; 1000])?.random_gradients(200, 1)?;
    /// assert!((posterior.sd_of_total(&[1.0; 1000])? - 1.0).abs() < 0.2);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `count` is 0, the model's adjoint fails, or the gradients overflow.
    pub fn random_gradients(&self, count: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of gradients", count, 1)?;
        let gradients = self.noise_gradients(count, seed.into())?;

        // With all m gradients G at once, (I + G·Gᵀ/m)⁻¹ = I − G·(m·I + GᵀG)⁻¹·Gᵀ.
        let mut inner = gram(gradients.view());
        for k in 0..count {
            inner[(k, k)] += T::of(count as f64);
        }
        let inverse_root = Cholesky::of_definite(inner.view())?.inverse_factor();
        let factor = multiply(gradients.view(), inverse_root.view());
        drop(gradients);
        Posterior::new("random gradients", self.prior, Form::Narrowed(factor))
    }

    /// The prior, narrowed along the Ritz vectors of the Hessian: Fisher and Courtier's method,
    /// which Bousserez et al. (2015) describe in their section 1.
    ///
    /// It takes `steps` products, one after another, and O(n·steps²) operations. It suits data
    /// that inform fewer directions than that; otherwise its sds are too high.
    ///
    /// ```
    /// use varda_core::{Gaussian, Problem, Seed};
    /// use varda_covariance::Hessian;
    ///
    /// // Five precise observations of 1,000 unknowns tell five things.
    /// let jacobian = Seed::new(1).normal_matrix::<f64>(5, 1000);
    /// let problem = Problem::new(jacobian, Gaussian::isotropic(vec![0.0; 5], 0.1)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 1000], 1.0)?)?;
    /// let posterior = Hessian::at(&problem, &[0.0; 1000])?.lanczos(8, 1)?;
    /// assert!((posterior.degrees_of_freedom() - 5.0).abs() < 1e-3);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `steps` is 0, or the model's tangent or adjoint fails.
    pub fn lanczos(&self, steps: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of Lanczos steps", steps, 1)?;
        let mut hessian = |vs: MatrixRef<T>, out: MatrixMut<T>| self.apply(vs, out);
        let ritz = lanczos(&mut hessian, self.size(), steps, seed.into())?;

        // P = I − Σ (1 − 1/λ)·u·uᵀ. Only rounding puts a λ below 1.
        let factor = ritz.scaled_vectors(|value| (T::one() - value.max(T::one()).recip()).sqrt());
        Posterior::new("Lanczos vectors", self.prior, Form::Narrowed(factor))
    }
}
