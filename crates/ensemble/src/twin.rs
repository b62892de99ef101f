//! Twin experiments.

use crate::{Cycle, Cycling, Scores};
use std::ops::ControlFlow;
use varda_core::internal::vector;
use varda_core::{
    Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Model, Operator, Real, Result, Schedule, Seed,
};

/// A twin experiment: a run of the model that counts as the truth, and noisy observations of it.
///
/// # Example
///
/// The ETKF follows the chaotic Lorenz-96 model more closely than the observations do.
///
/// ```
/// use varda_ensemble::varda_core::{Gaussian, Identity, Schedule};
/// use varda_ensemble::{Cycling, EnKf, Inflation, Twin};
/// use varda_models::Lorenz96;
///
/// let model = Lorenz96::new(40)?;
/// let start = Gaussian::isotropic(vec![2.0; 40], 3.0)?.sample(1, 1).into_vec();
/// let errors = Gaussian::isotropic(vec![0.0; 40], 1.0)?;
/// let observe = |_| Ok(Some((Identity::new(40), errors.clone())));
/// let twin = Twin::new(&model, &start, &Schedule::every(0.05, 200)?, 2, observe)?;
///
/// let mut ensemble = Gaussian::isotropic(start, 1.0)?.sample(30, 3);
/// let cycling = Cycling::default().with_inflation(Inflation::Multiplicative(1.03));
/// let scores = twin.score(&cycling, &model, &mut EnKf::default(), ensemble.view_mut(), 50)?;
///
/// assert!(scores.rmse().is_some_and(|error| error < 0.4));
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
pub struct Twin<T, H> {
    truth: Matrix<T>,
    cycles: Vec<Cycle<T, H>>,
}

varda_core::opaque_debug!(Twin<T, H>);

impl<T: Real, H: Operator<T>> Twin<T, H> {
    /// Runs `model` from `start`. For the index of each time, `observe` gives the operator and the
    /// distribution of its errors, whose mean is a bias; or `None`, if nothing is observed then.
    pub fn new(
        model: &dyn Model<T>,
        start: &[T],
        schedule: &Schedule,
        seed: impl Into<Seed>,
        mut observe: impl FnMut(usize) -> Result<Option<(H, Gaussian<T>)>>,
    ) -> Result<Self> {
        let seed = seed.into();
        let mut state = start.to_vec();
        let mut truth = Matrix::zeros(start.len(), schedule.times().len());
        let mut cycles = Vec::new();
        for (index, (from, to)) in schedule.legs().enumerate() {
            model.advance(&mut state, from, to)?;
            truth.column_mut(index).copy_from_slice(&state);
            let Some((operator, errors)) = observe(index)? else {
                cycles.push(Cycle::forecast(to));
                continue;
            };

            // y = h(x) + ε.
            let mut values = vec![T::zero(); errors.size()];
            operator.apply(&state, &mut values)?;
            let noise = errors.sample(1, seed.split(index));
            vector::add_scaled(&mut values, T::one(), noise.as_slice());
            cycles.push(Cycle::new(to, operator, errors.with_mean(values)?));
        }
        Ok(Self { truth, cycles })
    }

    /// The true state at each time, one a column.
    pub fn truth(&self) -> MatrixRef<'_, T> {
        self.truth.view()
    }

    /// The cycles, with their observations.
    pub fn cycles(&self) -> &[Cycle<T, H>] {
        &self.cycles
    }

    /// Runs a filter, and scores it against the truth in all but the first `burn_in` cycles.
    pub fn score(
        &self,
        cycling: &Cycling<T>,
        model: &dyn Model<T>,
        filter: &mut dyn Filter<T, H>,
        ensemble: MatrixMut<T>,
        burn_in: usize,
    ) -> Result<Scores> {
        let mut scores = Scores::default();
        cycling.run(model, filter, ensemble, &self.cycles, |step| {
            if step.index >= burn_in {
                scores.record(step, Some(self.truth.column(step.index)))?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(scores)
    }
}
