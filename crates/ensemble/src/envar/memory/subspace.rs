//! The surrogate of Eq. 59, over some of the directions in memory.

use super::basis::Memory;
use super::walls::Walls;
use crate::envar::frame::Frame;
use std::borrow::Cow;
use varda_core::internal::vector;
use varda_core::{Bounds, LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::{DampedSystem, multiply, multiply_transposed, orthonormalize};
use varda_optim::internal::Trials;

/// So many times at most, controls that the step would push out of bounds are added to those held.
const MOST_ROUNDS: usize = 3;

/// min ½|r + A·B·w|² + ½σ²|w|² within the bounds, for orthonormal whitened directions B.
pub(super) struct Subspace<'a, T: Real> {
    frame: &'a Frame<T>,
    directions: Cow<'a, Matrix<T>>,
    system: DampedSystem<T>,
    /// The bounds, if the prior is correlated. Otherwise B leaves the pressed controls alone.
    walls: Option<Walls<'a, T>>,
}

/// The surrogate's minimum at one penalty.
pub(super) struct Step<T> {
    /// The change of the controls.
    pub change: Vec<T>,
    /// The fall that it promises.
    pub fall: T,
    /// The part of the whitened gradient that slanted bounds bear. It is empty if there are none.
    pub force: Vec<T>,
}

impl<'a, T: Real> Subspace<'a, T> {
    /// Over the first `count` directions in memory. Which controls press on their bounds is judged
    /// by the step at the penalty `share`.
    pub fn new(
        frame: &'a Frame<T>,
        memory: &'a Memory<T>,
        count: usize,
        at: &Trials<'a, T>,
        share: f64,
    ) -> Result<Self> {
        let Some(bounds) = at.bounds.filter(|_| !frame.is_slanted) else {
            return Self::holding(&[], frame, memory, count, at);
        };

        // The gradient is Q·Yᵀr.
        let mut slopes = vec![T::zero(); memory.len()];
        let mut gradient = vec![T::zero(); frame.size()];
        memory.responses.adjoint(&at.residuals, &mut slopes)?;
        memory.directions.tangent(&slopes, &mut gradient)?;
        let mut held = pressed(bounds, &at.point, &gradient);

        let mut subspace = Self::holding(&held, frame, memory, count, at)?;
        for _ in 0..MOST_ROUNDS {
            let mut uphill = subspace.step(share)?.change;
            vector::scale(&mut uphill, -T::one());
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
        at: &Trials<'a, T>,
    ) -> Result<Self> {
        let first = |matrix: &'a Matrix<T>| match count == matrix.cols() {
            true => Cow::Borrowed(matrix),
            false => Cow::Owned(matrix.view().column_range(0..count).to_matrix()),
        };
        let mut directions = first(&memory.directions);
        let mut responses = first(&memory.responses);

        if !held.is_empty() {
            let kept = without_controls(directions.into_owned(), held);
            let weights = multiply_transposed(memory.directions.view(), kept.view());
            let mut predicted = multiply(memory.responses.view(), weights.view());
            frame.write_prior_rows(&kept, &mut predicted);
            directions = Cow::Owned(kept);
            responses = Cow::Owned(predicted);
        }

        let system =
            DampedSystem::new(&responses, &at.residuals, vec![T::one(); responses.cols()])?;
        let walls = match at.bounds.filter(|_| frame.is_slanted) {
            Some(bounds) => Some(Walls::new(frame, bounds, &at.point, &directions, &responses)?),
            None => None,
        };
        Ok(Self { frame, directions, system, walls })
    }

    /// The step at a penalty of `share` times the curvature.
    pub fn step(&mut self, share: f64) -> Result<Step<T>> {
        let penalty = T::of(share) * self.system.curvature();
        let (weights, fall) = self.system.solve(penalty);
        let mut whitened = vec![T::zero(); self.frame.size()];
        self.directions.tangent(&weights, &mut whitened)?;
        let change = self.frame.to_controls(&whitened);

        let Some(walls) = &mut self.walls else {
            return Ok(Step { change, fall, force: Vec::new() });
        };
        let pushed = walls.push(&change, penalty)?;
        let fall = (fall - pushed.loss).max(T::zero());
        Ok(Step { change: pushed.change, fall, force: pushed.force })
    }

    /// The change and the fall at each penalty.
    pub fn steps(&mut self, shares: &[f64]) -> Result<Vec<(Vec<T>, T)>> {
        let pair = |step: Step<T>| (step.change, step.fall);
        shares.iter().map(|&share| self.step(share).map(pair)).collect()
    }
}

/// The controls that a cost with these slopes pushes against their bounds.
fn pressed<T: Real>(bounds: &Bounds<T>, point: &[T], slopes: &[T]) -> Vec<usize> {
    (0..point.len()).filter(|&k| bounds.blocks(k, point[k], slopes[k])).collect()
}

/// An orthonormal basis of the directions, once they leave the controls `held` as they are.
fn without_controls<T: Real>(mut directions: Matrix<T>, held: &[usize]) -> Matrix<T> {
    for direction in directions.columns_mut() {
        for &control in held {
            direction[control] = T::zero();
        }
        // Of a direction that moved only those controls, rounding is all that is left.
        if vector::norm(direction) < T::epsilon().sqrt() {
            direction.fill(T::zero());
        }
    }
    let independent = orthonormalize(directions.view_mut());
    directions.retain_columns(|col| independent[col]);
    directions
}
