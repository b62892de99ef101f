use crate::{Cycle, Cycling, Scores};
use std::ops::ControlFlow;
use varda_core::internal::vector;
use varda_core::{
    Filter, Gaussian, Matrix, MatrixMut, MatrixRef, Model, Operator, Real, Result, Schedule, Seed,
};

/// A twin experiment: a run of the model that counts as the truth, and noisy observations of it.
pub struct Twin<T, H> {
    truth: Matrix<T>,
    cycles: Vec<Cycle<T, H>>,
}

varda_core::opaque_debug!(Twin<T, H>);

impl<T: Real, H: Operator<T>> Twin<T, H> {
    /// Runs `model` from `start`. For the index of each time, `observe` gives the operator and the distribution of its
    /// errors, whose mean is a bias; or `None`, if nothing is observed then.
    pub fn new(
        model: &dyn Model<T>,
        start: &[T],
        schedule: &Schedule,
        seed: impl Into<Seed>,
        mut observe: impl FnMut(usize) -> Result<Option<(H, Gaussian<T>)>>,
    ) -> Result<Self> {
        let (seed, mut state, mut cycles) = (seed.into(), start.to_vec(), Vec::new());
        let mut truth = Matrix::zeros(start.len(), schedule.times().len());
        for (index, (from, to)) in schedule.legs().enumerate() {
            model.advance(&mut state, from, to)?;
            truth.column_mut(index).copy_from_slice(&state);
            cycles.push(match observe(index)? {
                None => Cycle::forecast(to),
                Some((operator, errors)) => {
                    let mut values = vec![T::zero(); errors.size()];
                    operator.apply(&state, &mut values)?;
                    vector::add_scaled(
                        &mut values,
                        T::one(),
                        errors.sample(1, seed.split(index)).as_slice(),
                    );
                    Cycle::new(to, operator, errors.with_mean(values)?)
                }
            });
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
