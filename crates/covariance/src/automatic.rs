use crate::exact::DENSE_LIMIT;
use crate::hessian::narrow;
use crate::{Coordinates, Hessian, Posterior};
use varda_core::internal::{require, stats, vector};
use varda_core::{Matrix, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::conjugate_gradient;

/// The products that one spot check takes.
const CHECK_STEPS: usize = 2;

impl<T: Real> Hessian<'_, T> {
    /// The default estimator, within a budget of Hessian products.
    ///
    /// It is exact if the budget reaches the number of unknowns. Otherwise it takes lattice probes if there are
    /// coordinates and random probes if not, and holds back a few products to test the answer: see
    /// [`Posterior::estimated_error`] and [`Posterior::warning`].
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
        let (seed, spots) = (seed.into(), (budget / 50).clamp(4, 16));
        let probes = budget - spots * CHECK_STEPS;
        let mut posterior = match coordinates {
            Some(coordinates) => self.lattice_probes(coordinates, probes, seed.split(0))?,
            None => self.random_probes(probes, seed.split(0))?,
        };
        posterior.estimated_error = Some(self.spot_check(&posterior, spots, seed.split(1))?);
        Ok(posterior)
    }

    /// Finds the variances of a few unknowns anew, by conjugate gradients on the true Hessian with the estimate as the
    /// preconditioner. A good estimate converges at once; a poor one does not, and then shows a large gap.
    fn spot_check(&self, posterior: &Posterior<T>, spots: usize, seed: Seed) -> Result<f64> {
        let chosen = seed.stream().choose(spots, self.prior.size());
        let units = Matrix::from_fn(self.prior.size(), chosen.len(), |row, col| {
            T::of(f64::from(row == chosen[col]))
        });
        let right = narrow(self.prior, units.view());
        let mut precondition = |vs: MatrixRef<T>, mut out: MatrixMut<T>| {
            out.as_mut_slice()
                .copy_from_slice(posterior.form.apply(&posterior.prior, vs)?.as_slice());
            Ok(())
        };
        let solved = conjugate_gradient(
            &mut |vs, out| self.apply(vs, out),
            Some(&mut precondition),
            right.view(),
            T::zero(),
            CHECK_STEPS,
        )?
        .x;
        let gap = |(k, &unknown): (usize, &usize)| {
            (posterior.variances()[unknown] / vector::dot(right.column(k), solved.column(k)))
                .sqrt()
                .as_f64()
                - 1.0
        };
        Ok(stats::rms(chosen.iter().enumerate().map(gap)).min(100.0))
    }
}
