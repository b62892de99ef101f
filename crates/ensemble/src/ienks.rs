//! The iterative ensemble Kalman smoother.
//!
//! The state at the window's start is x̄ + X·w, and w minimises ½|d(w)|² + ½(N − 1)·|w|², where d
//! is the whitened innovation at the window's end.

use crate::enkf::rotation;
use crate::observed::{Observed, require_spread};
use crate::products::scale_and_shift;
use varda_core::internal::lag::Lag;
use varda_core::internal::{require, vector};
use varda_core::{
    Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Model, Operator, Real, Result, Seed,
};
use varda_linalg::internal::{Spectral, multiply, transform_members};

/// The iterations end once a step promises to lower the cost by less than this.
const SMALL_FALL: f64 = 1e-3;

/// The iterative ensemble Kalman smoother (Bocquet and Sakov 2014), in its transform form.
///
/// It takes EnVar's Gauss-Newton steps on the ensemble of `lag` cycles ago. Each step runs the N
/// members through the window again, and takes O((n + m + N)·N²) operations for n variables and m
/// observations.
///
/// # Example
///
/// One late census gives a population's rate of growth, though it depends on that exponentially.
///
/// ```
/// use std::ops::ControlFlow::Continue;
/// use varda_ensemble::varda_core::{FnModel, Gaussian, Matrix};
/// use varda_ensemble::{Cycle, Cycling, IEnKs};
///
/// // The state is the population and the rate.
/// let growth = || FnModel::new(2, 1.0, |x: &mut [f64], _, dt| x[0] *= (dt * x[1]).exp());
/// let census = Matrix::from_vec(vec![1.0, 0.0], 1, 2)?;
/// let cycles = [Cycle::new(2.0, census, Gaussian::isotropic(vec![2f64.exp()], 0.05)?)];
///
/// let mut ensemble = Gaussian::diagonal(vec![1.0, 0.7], vec![0.001, 0.3])?.sample(10, 1);
/// let mut smoother = IEnKs::new(growth()?);
/// Cycling::default()
///     .run(&growth()?, &mut smoother, ensemble.view_mut(), &cycles, |_| Ok(Continue(())))?;
///
/// assert!((ensemble.view().mean()[1] - 1.0).abs() < 0.01);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails as an [`EnKf`](crate::EnKf)'s does, if no forecast by
/// [`Cycling`](crate::Cycling) came before it, if the model fails on a member, or if the lag, the
/// iterations or the inflation are not above zero.
#[derive(Clone, Debug)]
pub struct IEnKs<T, M> {
    model: M,
    lag: usize,
    iterations: usize,
    inflation: f64,
    rotations: bool,
    seed: Seed,
    past: Lag<T>,
}

impl<T: Real, M: Model<T>> IEnKs<T, M> {
    /// A lag of one cycle, and at most 10 iterations.
    pub fn new(model: M) -> Self {
        Self {
            model,
            lag: 1,
            iterations: 10,
            inflation: 1.0,
            rotations: false,
            seed: Seed::default(),
            past: Lag::default(),
        }
    }

    /// Sets the window's length in cycles. Beyond 1, the driver's inflation does not reach the
    /// window's start.
    #[must_use]
    pub fn with_lag(self, lag: usize) -> Self {
        Self { lag, ..self }
    }

    /// Sets the most iterations of an analysis.
    #[must_use]
    pub fn with_max_iterations(self, iterations: usize) -> Self {
        Self { iterations, ..self }
    }

    /// Multiplies the smoothed anomalies at the window's start.
    #[must_use]
    pub fn with_inflation(self, inflation: f64) -> Self {
        Self { inflation, ..self }
    }

    /// Mixes the members at random, as [`EnKf::with_rotations`](crate::EnKf::with_rotations) does.
    #[must_use]
    pub fn with_rotations(self, rotations: bool) -> Self {
        Self { rotations, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }
}

impl<T: Real, M: Model<T>, H: Operator<T>> Filter<T, H> for IEnKs<T, M> {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        require_spread(ensemble.view())?;
        require::positive("the inflation", self.inflation)?;
        require::at_least("the number of iterations", self.iterations, 1)?;
        let (start, from, to) = self.past.window(self.lag, &self.model)?;
        require::length("the ensemble", ensemble.as_slice().len(), start.as_slice().len())?;

        let members = start.cols();
        let prior = start.clone();
        let mut mean_weights = vec![T::zero(); members];
        let mut inverse_transform = Matrix::identity(members);
        for iteration in 1..=self.iterations {
            let observed = Observed::through(operator, ensemble.view(), observations)?;
            let system = gauss_newton_system(&observed, &inverse_transform, &mean_weights)?;
            vector::add_scaled(&mut mean_weights, T::one(), &system.solve(T::zero()));
            let is_last =
                iteration == self.iterations || system.fall(T::zero()) < T::of(SMALL_FALL);

            // Each member gets w, plus its column of T = (I + YᵀY/(N − 1))^(−½).
            let mut weights = system.map(|value| value.sqrt().recip());
            let inflation = if is_last { self.inflation } else { 1.0 };
            scale_and_shift(&mut weights, T::of(inflation), &mean_weights);
            if is_last && self.rotations {
                weights = multiply(weights.view(), rotation(members, self.seed.advance()).view());
            }

            // The new members run through the window.
            start.clone_from(&prior);
            transform_members(start.view_mut(), weights.view());
            ensemble.as_mut_slice().copy_from_slice(start.as_slice());
            self.model.advance_many(ensemble.view_mut(), from, to)?.into_result()?;
            if is_last {
                break;
            }
            inverse_transform = system.map(T::sqrt);
        }
        Ok(())
    }

    fn before_forecast(&mut self, ensemble: MatrixRef<T>, from: f64, to: f64) {
        self.past.push(self.lag, ensemble, from, to);
    }
}

/// The linear model of the residuals (−d, √(N − 1)·w), whose Jacobian is (Y, √(N − 1)·I).
fn gauss_newton_system<T: Real>(
    observed: &Observed<T>,
    inverse_transform: &Matrix<T>,
    mean_weights: &[T],
) -> Result<Spectral<T>> {
    let count = observed.innovation.len();
    let members = mean_weights.len();
    let prior_scale = observed.freedom().sqrt();

    // The members that ran had the anomalies X·T, so T⁻¹ gives the response Y to the prior's X.
    let responses = multiply(observed.anomalies.view(), inverse_transform.view());
    let jacobian = Matrix::from_fn(count + members, members, |row, member| {
        if row < count {
            responses[(row, member)]
        } else if row - count == member {
            prior_scale
        } else {
            T::zero()
        }
    });

    let misfits = observed.innovation.iter().map(|&innovation| -innovation);
    let departures = mean_weights.iter().map(|&weight| weight * prior_scale);
    let residuals: Vec<T> = misfits.chain(departures).collect();
    Spectral::new(&jacobian, &residuals, vec![prior_scale; members])
}
