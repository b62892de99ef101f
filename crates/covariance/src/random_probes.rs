//! A block BFGS update from products with random vectors.

use crate::form::{CompactForm, Form};
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Matrix, Real, Result, Seed};
use varda_linalg::internal::{Cholesky, multiply, multiply_transposed, orthonormalize};

/// The search for the diagonal stops when no entry moves by this much, or after so many rounds.
const SETTLED: f64 = 1e-4;
const MOST_ROUNDS: usize = 100;

/// Steps S and their products Y with the Hessian, in a basis where SᵀY = I. In the compact form of
/// BFGS, W is then S, and M is I + YᵀDY.
struct Conjugate<T> {
    steps: Matrix<T>,
    changes: Matrix<T>,
}

/// The terms of the update that depend on its starting diagonal D.
struct Terms<T> {
    /// W·M.
    weighted: Matrix<T>,
    /// D·Y.
    scaled_changes: Matrix<T>,
}

impl<T: Real> Hessian<'_, T> {
    /// The block BFGS update from `count` products with random signs, around the diagonal that it
    /// leaves unchanged. It is varda's own: LAST_DIAG_CYC (Bousserez et al. 2015, Eq. 21) with
    /// probes in place of a minimiser's steps.
    ///
    /// The products need not wait for each other. Up to 100 rounds of O(n·count²) operations
    /// follow. It is good once `count` nears half the number of unknowns.
    ///
    /// ```
    /// use varda_core::{Gaussian, Identity, Problem};
    /// use varda_covariance::Hessian;
    ///
    /// // A prior sd of 4 and a measurement to ±3 leave an sd of 2.4.
    /// let problem = Problem::new(Identity::new(60), Gaussian::isotropic(vec![0.0f64; 60], 3.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 60], 4.0)?)?;
    /// let posterior = Hessian::at(&problem, &[0.0; 60])?.random_probes(30, 1)?;
    /// assert!(posterior.sd().iter().all(|sd| (sd - 2.4).abs() < 0.01));
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `count` is 0, the model's tangent or adjoint fails, or the products show a Hessian that
    /// is not positive definite, as a wrong adjoint can.
    pub fn random_probes(&self, count: usize, seed: impl Into<Seed>) -> Result<Posterior<T>> {
        require::at_least("the number of probes", count, 1)?;
        let pairs = self.conjugate_probes(count.min(self.size()), seed.into())?;

        let mut diagonal = vec![T::one(); self.size()];
        let mut terms = pairs.terms(&diagonal);
        for _ in 0..MOST_ROUNDS {
            let next = pairs.next_diagonal(&diagonal, &terms);
            if vector::largest_gap(&next, &diagonal) < SETTLED {
                break;
            }
            diagonal = next;
            terms = pairs.terms(&diagonal);
        }

        let curvatures = vec![T::one(); pairs.steps.cols()];
        let parts = [pairs.steps, terms.weighted, terms.scaled_changes];
        let form = CompactForm::new(diagonal, curvatures, parts);
        Posterior::new("random probes", self.prior, Form::Compact(form))
    }

    fn conjugate_probes(&self, count: usize, seed: Seed) -> Result<Conjugate<T>> {
        let mut stream = seed.stream();
        let mut probes = Matrix::from_fn(self.size(), count, |_, _| stream.sign());
        let independent = orthonormalize(probes.view_mut());
        probes.retain_columns(|col| independent[col]);

        let mut products = Matrix::zeros(probes.rows(), probes.cols());
        self.apply(probes.view(), products.view_mut())?;

        // If SᵀY = L·Lᵀ, the new basis is L⁻ᵀ.
        let curvatures = multiply_transposed(probes.view(), products.view());
        let basis = Cholesky::of_definite(curvatures.view())?.inverse_factor();
        Ok(Conjugate {
            steps: multiply(probes.view(), basis.view()),
            changes: multiply(products.view(), basis.view()),
        })
    }
}

impl<T: Real> Conjugate<T> {
    fn terms(&self, diagonal: &[T]) -> Terms<T> {
        let changes = &self.changes;
        let scaled = |row: usize, col| diagonal[row] * changes[(row, col)];
        let scaled_changes = Matrix::from_fn(changes.rows(), changes.cols(), scaled);

        let mut middle = multiply_transposed(changes.view(), scaled_changes.view());
        for k in 0..middle.cols() {
            middle[(k, k)] += T::one();
        }
        Terms { weighted: multiply(self.steps.view(), middle.view()), scaled_changes }
    }

    /// The diagonal of the update, D + rowsum(W ∘ (W·M − 2·D·Y)), kept above zero and capped at
    /// the prior variance.
    fn next_diagonal(&self, diagonal: &[T], terms: &Terms<T>) -> Vec<T> {
        let mut next = diagonal.to_vec();
        for (col, step) in self.steps.columns().enumerate() {
            let weighted = terms.weighted.column(col);
            let scaled = terms.scaled_changes.column(col);
            for row in 0..next.len() {
                next[row] += step[row] * (weighted[row] - scaled[row] - scaled[row]);
            }
        }
        next.into_iter().map(|entry| entry.min(T::one()).max(T::epsilon())).collect()
    }
}
