//! The default estimator, which picks a method and tests its answer.

use crate::exact::DENSE_LIMIT;
use crate::free::Free;
use crate::hessian::{narrow, unit_columns};
use crate::{Coordinates, Hessian, Posterior};
use varda_core::internal::{require, stats, vector};
use varda_core::{MatrixMut, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::conjugate_gradient;

/// The products that one spot check takes.
const CHECK_STEPS: usize = 2;

impl<T: Real> Hessian<'_, T> {
    /// The default estimator, within a budget of Hessian products. It is varda's own.
    ///
    /// It is [exact](Self::exact) if the budget reaches the number of unknowns. Otherwise it takes
    /// [lattice probes](Self::lattice_probes) if there are coordinates and
    /// [random probes](Self::random_probes) if not, and holds back 8 to 32 products to test the
    /// answer: see [`Posterior::estimated_error`] and [`Posterior::warning`].
    ///
    /// ```
    /// use varda_core::{Gaussian, Problem, Seed};
    /// use varda_covariance::Hessian;
    ///
    /// // Each of 80 observations sees all of 100 unknowns.
    /// let jacobian = Seed::new(1).normal_matrix::<f64>(80, 100);
    /// let problem = Problem::new(jacobian, Gaussian::isotropic(vec![0.0; 80], 1.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 100], 1.0)?)?;
    /// let hessian = Hessian::at(&problem, &[0.0; 100])?;
    ///
    /// // Twenty products cannot resolve that, and the posterior says so.
    /// assert!(hessian.posterior(20, None, 1)?.warning().is_some());
    /// assert_eq!(hessian.posterior(100, None, 1)?.method(), "the exact Hessian");
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the budget is below both 16 and the number of unknowns, and those of the method it takes.
    pub fn posterior(
        &self,
        budget: usize,
        coordinates: Option<&Coordinates>,
        seed: impl Into<Seed>,
    ) -> Result<Posterior<T>> {
        if self.size() <= budget.min(DENSE_LIMIT) {
            return self.exact();
        }
        require::at_least("the budget of Hessian products", budget, 16)?;

        let seed = seed.into();
        let spots = (budget / 50).clamp(4, 16);
        let probes = budget - spots * CHECK_STEPS;
        let mut posterior = match coordinates {
            Some(coordinates) => self.lattice_probes(coordinates, probes, seed.split(0))?,
            None => self.random_probes(probes, seed.split(0))?,
        };
        posterior.estimated_error = Some(self.spot_check(&posterior, spots, seed.split(1))?);
        Ok(posterior)
    }

    /// The RMS relative error of a few sds. Their variances are found anew by conjugate gradients
    /// on the true Hessian, with the estimate as the preconditioner. A good estimate converges at
    /// once; a poor one does not, and then shows a large gap.
    fn spot_check(&self, posterior: &Posterior<T>, spots: usize, seed: Seed) -> Result<f64> {
        let free = Free::of(self.prior);
        let places = seed.stream().choose(spots, free.count());
        let chosen: Vec<usize> = places.into_iter().map(|place| free.indices[place]).collect();

        // An unknown's variance is gᵀ·A⁻¹·g, where g = Sᵀ·e and A is the Hessian.
        let gradients = narrow(self.prior, unit_columns(self.prior.size(), &chosen).view());
        let mut hessian = |vs: MatrixRef<T>, out: MatrixMut<T>| self.apply(vs, out);
        let mut precondition = |vs: MatrixRef<T>, mut out: MatrixMut<T>| {
            let product = posterior.form.apply(self.prior, vs)?;
            out.as_mut_slice().copy_from_slice(product.as_slice());
            Ok(())
        };
        let solution = conjugate_gradient(
            &mut hessian,
            Some(&mut precondition),
            gradients.view(),
            T::zero(),
            CHECK_STEPS,
        )?;

        let errors = chosen.iter().enumerate().map(|(spot, &unknown)| {
            let checked = vector::dot(gradients.column(spot), solution.x.column(spot));
            (posterior.variances()[unknown] / checked).sqrt().as_f64() - 1.0
        });
        // The cap also turns the NaN of a check that broke down into a warning.
        Ok(stats::rms(errors).min(100.0))
    }
}
