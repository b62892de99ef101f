use crate::{LinearOperator, Matrix, Real, Result, Seed, SparseMatrix, Uncertainty};

/// An estimate's error bars, however they are held.
///
/// [`Uncertainty`] implements it for a Hessian's factor, a narrowed prior, an ensemble or a set of
/// samples, and `varda_covariance::Posterior` for the matrix-free estimators. An sd is `None` where
/// the data leave it undetermined.
///
/// ```
/// use varda_core::{Matrix, PosteriorErrors, Uncertainty};
///
/// fn sd_of_difference(errors: &dyn PosteriorErrors<f64>) -> varda_core::Result<Option<f64>> {
///     errors.total_sd(&[1.0, -1.0])
/// }
///
/// // In these samples the two unknowns move together, so their difference is certain.
/// let samples = Matrix::from_columns(&[[0.0, 5.0], [1.0, 6.0], [2.0, 7.0]])?;
/// let errors = Uncertainty::from_ensemble(samples.view())?;
/// assert_eq!(sd_of_difference(&errors)?, Some(0.0));
/// # Ok::<(), varda_core::Error>(())
/// ```
pub trait PosteriorErrors<T: Real>: Send + Sync {
    /// The sd of each unknown: the roots of the diagonal of the covariance P.
    fn sds(&self) -> Vec<Option<T>>;

    /// The correlation of two unknowns, unless either is out of range, undetermined or certain.
    fn correlation(&self, first: usize, second: usize) -> Option<T>;

    /// The sd of each output of a linear map H of the unknowns: the roots of the diagonal of
    /// H·P·Hᵀ.
    fn prediction_sds(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>>;

    /// `count` draws from N(0, P), one a column. Added to the estimate, they sample the posterior.
    fn draws(&self, count: usize, seed: Seed) -> Result<Matrix<T>>;

    /// The sd of the total Σ weight·x.
    fn total_sd(&self, weights: &[T]) -> Result<Option<T>> {
        let row = SparseMatrix::from_rows(weights.len(), [weights.iter().copied().enumerate()])?;
        Ok(self.prediction_sds(&row)?[0])
    }
}

impl<T: Real> PosteriorErrors<T> for Uncertainty<T> {
    fn sds(&self) -> Vec<Option<T>> {
        self.sd()
    }

    fn correlation(&self, first: usize, second: usize) -> Option<T> {
        Uncertainty::correlation(self, first, second)
    }

    fn prediction_sds(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>> {
        self.sd_of(map)
    }

    /// The draws do not move along flat directions.
    fn draws(&self, count: usize, seed: Seed) -> Result<Matrix<T>> {
        self.draw(count, seed)
    }
}
