use crate::enkf::rotation;
use crate::observed::{Observed, predict, require_spread};
use varda_core::internal::lag::Lag;
use varda_core::internal::{require, vector};
use varda_core::{
    Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Model, Operator, Real, Result, Seed,
};
use varda_linalg::internal::{Spectral, multiply, transform_members};

/// The iterative ensemble Kalman smoother (Bocquet and Sakov 2014), in its transform form.
///
/// It takes EnVar's Gauss-Newton steps on the ensemble of `lag` cycles ago, and runs the model again for each.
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

    /// Sets the window's length in cycles. Beyond 1, the driver's inflation does not reach the window's start.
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
        let (members, prior) = (start.cols(), start.clone());
        let (mut shift, mut undo, root) = (
            vec![T::zero(); members],
            Matrix::identity(members),
            T::of(members as f64 - 1.0).sqrt(),
        );
        for iteration in 1..=self.iterations {
            let observed = Observed::new(predict(ensemble.view(), operator)?.view(), observations)?;
            // The residuals are the misfits and then √(N − 1)·w, and the responses are those of the prior's anomalies.
            let (responses, count) =
                (multiply(observed.anomalies.view(), undo.view()), observations.size());
            let stacked = Matrix::from_fn(count + members, members, |row, col| {
                match row.checked_sub(count) {
                    None => responses[(row, col)],
                    Some(row) => {
                        if row == col {
                            root
                        } else {
                            T::zero()
                        }
                    }
                }
            });
            let residuals: Vec<T> = observed
                .innovation
                .iter()
                .map(|&d| -d)
                .chain(shift.iter().map(|&w| w * root))
                .collect();
            let system = Spectral::new(&stacked, &residuals, vec![root; members])?;
            vector::add_scaled(&mut shift, T::one(), &system.solve(T::zero()));
            let is_last = iteration == self.iterations || system.fall(T::zero()) < T::of(1e-3);
            let (mut weights, inflation) = (
                system.map(|value| value.sqrt().recip()),
                T::of(if is_last { self.inflation } else { 1.0 }),
            );
            weights.columns_mut().for_each(|column| {
                vector::update(column, &shift, |weight, shift| weight * inflation + shift)
            });
            if is_last && self.rotations {
                weights = multiply(weights.view(), rotation(members, self.seed.advance()).view());
            }
            start.clone_from(&prior);
            transform_members(start.view_mut(), weights.view());
            ensemble.as_mut_slice().copy_from_slice(start.as_slice());
            self.model.advance_many(ensemble.view_mut(), from, to)?.into_result()?;
            if is_last {
                break;
            }
            undo = system.map(T::sqrt);
        }
        Ok(())
    }

    fn before_forecast(&mut self, ensemble: MatrixRef<T>, from: f64, to: f64) {
        self.past.push(self.lag, ensemble, from, to);
    }
}
