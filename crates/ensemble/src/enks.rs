//! The ensemble Kalman smoother.

use crate::EnKf;
use varda_core::internal::require;
use varda_core::{Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Operator, Real, Result};
use varda_linalg::internal::transform_members;

/// The ensemble Kalman smoother (Evensen and van Leeuwen 2000).
///
/// The weights W of each analysis also update the earlier ensembles, each to x̄·1ᵀ + X·W. Beyond
/// the filter's cost, that takes O(lag·n·N²) operations for N members of n variables, and no run.
///
/// # Example
///
/// Later sightings tell where a drifting buoy started.
///
/// ```
/// use std::ops::ControlFlow::Continue;
/// use varda_ensemble::varda_core::{FnModel, Gaussian, Matrix};
/// use varda_ensemble::{Cycle, Cycling, EnKf, EnKs};
///
/// // The state is a position and its constant speed. Only the position is observed.
/// let drift = FnModel::new(2, 1.0, |x: &mut [f64], _, dt| x[0] += dt * x[1])?;
/// let position = Matrix::from_vec(vec![1.0, 0.0], 1, 2)?;
/// let cycles = [
///     Cycle::new(1.0, position.clone(), Gaussian::isotropic(vec![5.0], 0.01)?),
///     Cycle::new(2.0, position, Gaussian::isotropic(vec![7.0], 0.01)?),
/// ];
///
/// let mut ensemble = Gaussian::isotropic(vec![0.0; 2], 10.0)?.sample(10, 1);
/// let mut smoother = EnKs::new(EnKf::default(), 2);
/// Cycling::default()
///     .run(&drift, &mut smoother, ensemble.view_mut(), &cycles, |_| Ok(Continue(())))?;
///
/// let (time, start) = smoother.take_smoothed().remove(0);
/// assert_eq!(time, 0.0);
/// assert!((start.view().mean()[0] - 3.0).abs() < 0.01);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails as an [`EnKf`]'s does, or if the number of members changes within the lag.
#[derive(Clone, Debug)]
pub struct EnKs<T> {
    filter: EnKf,
    lag: usize,
    /// The starting time and the ensemble of each forecast, the oldest first.
    past: Vec<(f64, Matrix<T>)>,
}

impl<T: Real> EnKs<T> {
    /// Smooths the last `lag` ensembles of `filter`. It keeps every ensemble until it is taken.
    pub fn new(filter: EnKf, lag: usize) -> Self {
        Self { filter, lag, past: Vec::new() }
    }

    /// Hands over each forecast's starting time and smoothed ensemble, the oldest first, and
    /// forgets them.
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
