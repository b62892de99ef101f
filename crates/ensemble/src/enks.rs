use crate::EnKf;
use varda_core::internal::require;
use varda_core::{Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Operator, Real, Result};
use varda_linalg::internal::transform_members;

/// The ensemble Kalman smoother (Evensen and van Leeuwen 2000): each analysis also updates the earlier ensembles.
#[derive(Clone, Debug)]
pub struct EnKs<T> {
    filter: EnKf,
    lag: usize,
    past: Vec<(f64, Matrix<T>)>,
}

impl<T: Real> EnKs<T> {
    /// Smooths the last `lag` ensembles of `filter`. It keeps every ensemble until it is taken.
    pub fn new(filter: EnKf, lag: usize) -> Self {
        Self { filter, lag, past: Vec::new() }
    }

    /// Hands over each forecast's starting time and smoothed ensemble, the oldest first, and forgets them.
    pub fn take_smoothed(&mut self) -> Vec<(f64, Matrix<T>)> {
        std::mem::take(&mut self.past)
    }
}

impl<T: Real, H: Operator<T>> Filter<T, H> for EnKs<T> {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let weights = self.filter.weights(ensemble.view(), operator, observations)?;
        for (_, earlier) in self.past.iter_mut().rev().take(self.lag) {
            require::length("the set of members", ensemble.cols(), earlier.cols())?;
            transform_members(earlier.view_mut(), weights.view());
        }
        transform_members(ensemble, weights.view());
        Ok(())
    }

    fn before_forecast(&mut self, ensemble: MatrixRef<T>, from: f64, _: f64) {
        self.past.push((from, ensemble.to_matrix()));
    }
}
