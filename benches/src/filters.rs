//! Jobs that update an ensemble: twin experiments on Lorenz-96, and a step of ES-MDA.

use crate::Job;
use crate::inputs::{noise, noise_matrix};
use std::ops::ControlFlow;
use varda_core::internal::vector;
use varda_core::{Filter, Gaussian, Identity, Model, Position, Real, Result, Seed};
use varda_ensemble::{Cycle, Cycling, EnKf, EsMda, Inflation, Letkf, Scores};
use varda_linalg::Geometry;
use varda_models::Lorenz96;

/// The time between two analyses, which is one step of the model.
const INTERVAL: f64 = 0.05;

/// A twin experiment in which every variable is observed in each cycle, with an sd of 1.
struct Twin {
    size: usize,
    members: usize,
    cycles: usize,
}

impl Twin {
    /// The cycles, with their statistics. The result is the error of the tenth analysis.
    fn job<T: Real>(&self, mut filter: impl Filter<T, Identity> + 'static) -> Result<Job> {
        let model = Lorenz96::new(self.size)?.with_time_step(INTERVAL)?;
        let mut state = noise::<T>(0, self.size, 2.0, 3.0);

        let mut first = noise_matrix::<T>(1, self.size, self.members, 0.0, 0.1f64.sqrt())?;
        for member in first.columns_mut() {
            vector::add_scaled(member, T::one(), &state);
        }

        // Each column begins as a cycle's errors, and has the truth added to it.
        let mut observed = noise_matrix::<T>(2, self.size, self.cycles, 0.0, 1.0)?;
        let mut truth = Vec::new();
        let mut cycles = Vec::new();
        for (index, values) in observed.columns_mut().enumerate() {
            model.advance(&mut state, 0.0, INTERVAL)?;
            vector::add_scaled(values, T::one(), &state);

            let time = INTERVAL * (index + 1) as f64;
            let observations = Gaussian::isotropic(values.to_vec(), T::one())?;
            cycles.push(Cycle::new(time, Identity::new(self.size), observations));
            truth.push(state.clone());
        }

        Ok(Box::new(move || {
            let cycling = Cycling::default().with_inflation(Inflation::Multiplicative(1.02));
            let mut scores = Scores::default();
            cycling.run(&model, &mut filter, first.clone().view_mut(), &cycles, |step| {
                scores.record(step, Some(&truth[step.index])).map(ControlFlow::Continue)
            })?;
            Ok(scores.errors()[9])
        }))
    }
}

pub(crate) fn etkf_twin<T: Real>(scale: usize) -> Result<Job> {
    Twin { size: 40, members: 24, cycles: 1000 * scale }.job::<T>(EnKf::default())
}

pub(crate) fn letkf_twin<T: Real>(scale: usize) -> Result<Job> {
    // DAPPER's radius of 8 is a taper that reaches 0 at 2 × 1.82 × 8.
    const RADIUS: f64 = 29.12;
    let size = 400 * scale;
    let filter = Letkf::new(Geometry::Ring(size as f64), Position::along_line(size), RADIUS)?;
    Twin { size, members: 40, cycles: 10 }.job::<T>(filter)
}

/// One update of a million unknowns. It is random, so there is no result to compare.
pub(crate) fn esmda<T: Real>(scale: usize) -> Result<Job> {
    const MEMBERS: usize = 100;
    const OBSERVATIONS: usize = 10_000;
    let mut ensemble = noise_matrix::<T>(0, 1_000_000 * scale, MEMBERS, 0.0, 1.0)?;
    let predicted = noise_matrix::<T>(1, OBSERVATIONS, MEMBERS, 0.0, 1.0)?;
    let observations = Gaussian::isotropic(vec![T::zero(); OBSERVATIONS], T::one())?;

    Ok(Box::new(move || {
        let smoother = EsMda::default().with_seed(Seed::new(1));
        smoother.update(0, ensemble.view_mut(), predicted.view(), &observations)?;
        Ok(f64::NAN)
    }))
}
