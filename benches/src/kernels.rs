//! Jobs that time one kernel: a model, its adjoint, the LETKF's local analysis, and a product.

use crate::Job;
use crate::inputs::{PRIOR_SD, noise, noise_matrix, window_problem};
use varda_core::internal::vector;
use varda_core::{Differentiable, Model, Real, Residuals, Result};
use varda_linalg::internal::{LocalBatch, LocalObservation, multiply_into};
use varda_models::Lorenz96;

/// 200 members of Lorenz-96 with 400 variables, over 100 steps.
pub(crate) fn forecast<T: Real>(scale: usize) -> Result<Job> {
    let model = Lorenz96::new(400)?;
    let start = noise_matrix::<T>(0, 400, 200 * scale, 2.0, 3.0)?;
    let mut members = start.clone();

    Ok(Box::new(move || {
        members.as_mut_slice().copy_from_slice(start.as_slice());
        model.advance_many(members.view_mut(), 0.0, 1.0)?;
        Ok(vector::norm(members.as_slice()).as_f64())
    }))
}

/// The cost of 4D-Var and its gradient, with 4,000 variables over 100 steps.
pub(crate) fn gradient<T: Real>(scale: usize) -> Result<Job> {
    const STEPS: usize = 100;
    let problem = window_problem::<T>(4000 * scale, STEPS)?;

    // Each variable has a misfit at each step, and one to the prior.
    let mut misfits = vec![T::zero(); (STEPS + 1) * problem.size()];
    let mut gradient = problem.start()?;

    Ok(Box::new(move || {
        let residuals = Residuals::new(&problem)?;
        residuals.linearize(residuals.start(), &mut misfits)?.adjoint(&misfits, &mut gradient)?;

        // The gradient by the controls is that by the unknowns, times the prior's sd.
        let cost = vector::half_square(&misfits).as_f64();
        Ok(cost + vector::norm(&gradient).as_f64() / PRIOR_SD)
    }))
}

/// The whole local analysis of a row at each point, on one thread.
pub(crate) fn local_analyses<T: Real>(scale: usize) -> Result<Job> {
    const MEMBERS: usize = 40;
    const IN_REACH: usize = 50;
    let points = 2000 * scale;

    // An observation's row holds its anomaly in each member, and then its innovation.
    let mut table = noise::<T>(0, points * IN_REACH * (MEMBERS + 1), 0.0, 1.0);
    for row in table.chunks_mut(MEMBERS + 1) {
        let anomalies = &mut row[..MEMBERS];
        let mean = anomalies.iter().copied().sum::<T>() / T::of(MEMBERS as f64);
        for anomaly in anomalies {
            *anomaly -= mean;
        }
    }

    let observations: Vec<_> =
        (0..IN_REACH * points).map(|index| LocalObservation { index, weight: 1.0 }).collect();
    let prior = noise::<T>(1, MEMBERS * points, 0.0, 1.0);

    Ok(Box::new(move || {
        let mut rows = prior.clone();
        let points = observations.chunks(IN_REACH).zip(rows.chunks_mut(MEMBERS));
        LocalBatch { members: MEMBERS, table: &table, points }.analyze();
        Ok(vector::norm(&rows).as_f64())
    }))
}

/// The product of two matrices of 2,000 × 2,000.
pub(crate) fn gemm<T: Real>(scale: usize) -> Result<Job> {
    let left = noise_matrix::<T>(0, 2000 * scale, 2000, 0.0, 1.0)?;
    let right = noise_matrix::<T>(1, 2000, 2000, 0.0, 1.0)?;
    let mut product = left.clone();

    Ok(Box::new(move || {
        multiply_into(left.view(), right.view(), product.view_mut());
        Ok(vector::norm(product.column(0)).as_f64())
    }))
}
