//! The surrogate of Eq. 59, over some of the directions in memory.

use super::basis::Memory;
use crate::envar::frame::{Frame, each_column};
use std::borrow::Cow;
use varda_core::internal::vector;
use varda_core::{Bounds, LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::{DampedSystem, multiply, multiply_transposed, orthonormalize};
use varda_optim::internal::Trials;

/// So many times at most, controls that the step would push out of bounds are added to those held.
const MOST_ROUNDS: usize = 3;

/// min ½|r + A·B·w|² + ½σ²|w|², for orthonormal whitened directions B.
pub(super) struct Subspace<'a, T: Real> {
    frame: &'a Frame<T>,
    directions: Cow<'a, Matrix<T>>,
    system: DampedSystem<T>,
}

impl<'a, T: Real> Subspace<'a, T> {
    /// Over the first `count` directions in memory, less what would push a control through its
    /// bound. Which those are is judged by the step at the penalty `share`.
    pub fn new(
        frame: &'a Frame<T>,
        memory: &'a Memory<T>,
        count: usize,
        at: &Trials<T>,
        share: f64,
    ) -> Result<Self> {
        let Some(bounds) = at.bounds else { return Self::holding(&[], frame, memory, count, at) };

        // The gradient is Q·Yᵀr.
        let mut slopes = vec![T::zero(); memory.len()];
        let mut gradient = vec![T::zero(); frame.size()];
        memory.responses.adjoint(&at.residuals, &mut slopes)?;
        memory.directions.tangent(&slopes, &mut gradient)?;
        let mut held = pressed(bounds, &at.point, &frame.gradient_by_controls(gradient));

        let mut subspace = Self::holding(&held, frame, memory, count, at)?;
        for _ in 0..MOST_ROUNDS {
            let (step, _) = subspace.step(share)?;
            let mut uphill: Vec<T> = step.into_iter().map(|change| -change).collect();
            for &control in &held {
                uphill[control] = T::zero();
            }
            let more = pressed(bounds, &at.point, &uphill);
            if more.is_empty() {
                break;
            }
            held.extend(more);
            subspace = Self::holding(&held, frame, memory, count, at)?;
        }
        Ok(subspace)
    }

    /// With the controls `held` taken out of every direction.
    fn holding(
        held: &[usize],
        frame: &'a Frame<T>,
        memory: &'a Memory<T>,
        count: usize,
        at: &Trials<T>,
    ) -> Result<Self> {
        let first = |matrix: &'a Matrix<T>| match count == matrix.cols() {
            true => Cow::Borrowed(matrix),
            false => Cow::Owned(matrix.view().column_range(0..count).to_matrix()),
        };
        let mut directions = first(&memory.directions);
        let mut responses = first(&memory.responses);

        if !held.is_empty() {
            let kept = without_controls(&directions, held, frame)?;
            let weights = multiply_transposed(memory.directions.view(), kept.view());
            let mut predicted = multiply(memory.responses.view(), weights.view());
            frame.write_prior_rows(&kept, &mut predicted);
            directions = Cow::Owned(kept);
            responses = Cow::Owned(predicted);
        }

        let scales = vec![T::one(); directions.cols()];
        let system = DampedSystem::new(&responses, &at.residuals, scales)?;
        Ok(Self { frame, directions, system })
    }

    /// How far the surrogate falls with no penalty.
    pub fn fall(&self) -> f64 {
        let (_, fall) = self.system.solve(T::zero());
        fall.as_f64()
    }

    /// The change of the controls at a penalty of `share` times the curvature, and the fall that it
    /// promises.
    pub fn step(&self, share: f64) -> Result<(Vec<T>, T)> {
        let (weights, fall) = self.system.solve(T::of(share) * self.system.curvature());
        let mut step = vec![T::zero(); self.frame.size()];
        self.directions.tangent(&weights, &mut step)?;
        Ok((self.frame.to_controls(&step), fall))
    }

    pub fn steps(&self, shares: &[f64]) -> Result<Vec<(Vec<T>, T)>> {
        shares.iter().map(|&share| self.step(share)).collect()
    }
}

/// The controls that a cost with these slopes pushes against their bounds.
fn pressed<T: Real>(bounds: &Bounds<T>, point: &[T], slopes: &[T]) -> Vec<usize> {
    (0..point.len()).filter(|&k| bounds.blocks(k, point[k], slopes[k])).collect()
}

/// An orthonormal basis of the directions, once they leave the controls `held` as they are.
fn without_controls<T: Real>(
    directions: &Matrix<T>,
    held: &[usize],
    frame: &Frame<T>,
) -> Result<Matrix<T>> {
    let mut kept = each_column(directions.view(), |direction| {
        let mut change = frame.to_controls(direction);
        for &control in held {
            change[control] = T::zero();
        }
        let rest = frame.to_whitened(&change);
        // Of a direction that moved only those controls, rounding is all that is left.
        let is_rounding = vector::norm(&rest) < T::epsilon().sqrt();
        if is_rounding { vec![T::zero(); rest.len()] } else { rest }
    })?;
    let independent = orthonormalize(kept.view_mut());
    kept.retain_columns(|col| independent[col]);
    Ok(kept)
}
