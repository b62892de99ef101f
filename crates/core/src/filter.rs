use crate::{Gaussian, MatrixMut, MatrixRef, Real, Result};

/// Updates an ensemble with one time's observations. `H` is the observation operator's type, so a
/// filter that needs derivatives or positions can ask for them.
pub trait Filter<T: Real, H> {
    /// Turns the forecast, a member a column, into the analysis, in place.
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()>;

    /// Shows the filter the ensemble that is about to be advanced. Smoothers keep it.
    fn before_forecast(&mut self, _ensemble: MatrixRef<T>, _from: f64, _to: f64) {}

    /// The state that an ensemble stands for: its mean, unless the filter carries a central state.
    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        ensemble.mean()
    }
}
