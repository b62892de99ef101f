//! Which directions the next ensemble takes.

use super::basis::{Memory, inside};
use crate::envar::frame::{Frame, each_column};
use std::collections::VecDeque;
use varda_core::internal::vector;
use varda_core::{Matrix, Real, Result, Seed};
use varda_linalg::internal::orthonormalize;

/// So many of the last steps are among the directions.
const REMEMBERED_STEPS: usize = 3;
/// This share of the members runs old directions again, since the Jacobian changes with the point.
const REFRESHED: f64 = 0.45;
/// One member in so many is a probe.
const MEMBERS_A_PROBE: usize = 12;
/// This much of a draw survives smoothing, which keeps draws independent under any prior.
const ROUGHNESS: f64 = 0.02;

/// One ensemble's directions.
pub(super) struct Drawn<T> {
    /// Orthonormal whitened columns.
    pub directions: Matrix<T>,
    /// For each, whether it is a probe: a plain draw from the unexplored space. Probes are a fair
    /// sample of what the memory lacks.
    pub is_probe: Vec<bool>,
    /// Whether the probes can bound what is left to gain: each control that is on a bound or has no
    /// prior has a member of its own.
    pub is_bounded: bool,
}

impl<T: Real> Drawn<T> {
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.directions.retain_columns(&keep);
        let kept = (0..self.is_probe.len()).filter(|&member| keep(member));
        self.is_probe = kept.map(|member| self.is_probe[member]).collect();
    }
}

/// Chooses the directions of each ensemble: recent steps, single controls, old directions to
/// refresh, new smooth ones, and probes.
pub(super) struct Explorer<'a, T> {
    frame: &'a Frame<T>,
    /// The few controls that smooth directions would miss: they have no prior, or are correlated
    /// with no others.
    loners: Vec<usize>,
    recent_steps: VecDeque<Vec<T>>,
    /// How many members of their own the controls have had.
    turns: usize,
}

impl<'a, T: Real> Explorer<'a, T> {
    pub fn new(frame: &'a Frame<T>) -> Self {
        Self { frame, loners: loners(frame), recent_steps: VecDeque::new(), turns: 0 }
    }

    pub fn remember_step(&mut self, change: &[T]) {
        self.recent_steps.push_front(self.frame.to_whitened(change));
        self.recent_steps.truncate(REMEMBERED_STEPS);
    }

    /// Up to `members` directions. `pull` is the prior's gradient, and `on_bounds` lists the
    /// controls of an independent prior that lie on a bound.
    pub fn draw(
        &mut self,
        members: usize,
        memory: &Memory<T>,
        pull: &[T],
        on_bounds: &[usize],
        seed: Seed,
    ) -> Result<Drawn<T>> {
        let mut columns = self.leads(memory, pull)?;
        columns.truncate(members / 2);
        let singles = self.singles(members, members - columns.len() - 1, on_bounds);

        let spare = members - columns.len() - singles.len();
        let refreshed = ((REFRESHED * members as f64) as usize).min(spare / 2);
        let refreshed = refreshed.min(memory.len().saturating_sub(columns.len()));
        let new = (spare - refreshed).min(memory.unexplored());
        let probes = if self.frame.is_correlated() && new < memory.unexplored() {
            (members / MEMBERS_A_PROBE).max(1).min(new)
        } else {
            new
        };

        let old = self.old_directions(spare - new, memory, seed.split(0))?;
        let smooth = self.new_directions(new - probes, 2, memory, seed.split(1))?;
        let plain = self.new_directions(probes, 0, memory, seed.split(2))?;
        for drawn in [old, smooth, plain] {
            columns.extend(drawn.columns().map(<[T]>::to_vec));
        }

        // A control on a bound moves only in its own member, so the others span steps that keep it
        // there.
        for column in &mut columns {
            for &control in on_bounds {
                column[control] = T::zero();
            }
        }

        let has_a_member = |control: &usize| singles.contains(control);
        let mut free = (0..self.frame.size()).filter(|&control| self.frame.free[control]);
        let is_bounded =
            on_bounds.iter().all(has_a_member) && free.all(|control| has_a_member(&control));
        columns.splice(0..0, singles.iter().map(|&control| self.along_control(control)));

        let mut directions = Matrix::from_columns(&columns)?;
        let independent = orthonormalize(directions.view_mut());
        let is_probe = (0..columns.len()).map(|member| member + probes >= columns.len()).collect();
        let mut drawn = Drawn { directions, is_probe, is_bounded };
        drawn.retain(|member| independent[member]);
        Ok(drawn)
    }

    /// The way back to the prior's mean, if the memory lacks it, and the recent steps.
    fn leads(&self, memory: &Memory<T>, pull: &[T]) -> Result<Vec<Vec<T>>> {
        let mut leads: Vec<Vec<T>> = self.recent_steps.iter().cloned().collect();
        if !pull.is_empty() {
            let known = inside(memory.directions.view(), Matrix::from_columns(&[pull])?.view());
            let missing = vector::difference(pull, known.as_slice());
            if vector::norm(&missing) > T::of(0.01) * vector::norm(pull) {
                leads.insert(leads.len().min(1), missing);
            }
        }
        Ok(leads)
    }

    /// The controls that get a member each, at most `room` of them. If there are too many, they
    /// take turns.
    fn singles(&mut self, members: usize, room: usize, on_bounds: &[usize]) -> Vec<usize> {
        let mut controls = [&self.loners, on_bounds].concat();
        controls.sort_unstable();
        controls.dedup();

        let fair_share = members * controls.len() / self.frame.size();
        let count = members.div_ceil(4).max(fair_share).min(room).min(controls.len());
        let first = self.turns % controls.len().max(1);
        self.turns += count;
        controls.rotate_left(first);
        controls.truncate(count);
        controls
    }

    fn along_control(&self, control: usize) -> Vec<T> {
        let mut change = vec![T::zero(); self.frame.size()];
        change[control] = T::one();
        self.frame.to_whitened(&change)
    }

    /// Directions inside the memory's span.
    fn old_directions(&self, count: usize, memory: &Memory<T>, seed: Seed) -> Result<Matrix<T>> {
        let all = memory.directions.view();
        let draws: Matrix<T> = seed.normal_matrix(self.frame.size(), count);
        if memory.unexplored() > 0 {
            // Steps lean on the prior's leading modes, so those most need to be up to date.
            return Ok(inside(all, self.smoothed(draws)?.view()));
        }

        // With nothing left to explore, go first where the last ensemble did not.
        let stale = all.column_range(memory.fresh..memory.len());
        let first = count.min(stale.cols());
        let mut values = inside(stale, draws.view().column_range(0..first)).into_vec();
        values.extend_from_slice(draws.view().column_range(first..count).as_slice());
        Matrix::from_vec(values, draws.rows(), count)
    }

    /// Directions outside the memory's span. Each pass of smoothing is a step of subspace iteration
    /// toward the leading modes of the prior that are still unexplored.
    fn new_directions(
        &self,
        count: usize,
        passes: usize,
        memory: &Memory<T>,
        seed: Seed,
    ) -> Result<Matrix<T>> {
        let outside = |mut draws: Matrix<T>| {
            let known = inside(memory.directions.view(), draws.view());
            vector::add_scaled(draws.as_mut_slice(), -T::one(), known.as_slice());
            draws
        };
        let mut draws = seed.normal_matrix(self.frame.size(), count);
        for _ in 0..passes {
            draws = outside(self.smoothed(draws)?);
            orthonormalize(draws.view_mut());
        }
        Ok(outside(draws))
    }

    /// SᵀD⁻²S·z for each column. The sds D take out the unknowns' units.
    fn smoothed(&self, draws: Matrix<T>) -> Result<Matrix<T>> {
        if !self.frame.is_correlated() || draws.cols() == 0 {
            return Ok(draws);
        }
        each_column(draws.view(), |draw| {
            let mut smooth = self.frame.standardized_transpose(&self.frame.standardized(draw));
            vector::add_scaled(&mut smooth, T::of(ROUGHNESS), draw);
            smooth
        })
    }
}

/// The controls that have no prior or are correlated with no others, unless most are like that.
fn loners<T: Real>(frame: &Frame<T>) -> Vec<usize> {
    let is_correlated = frame.is_correlated();
    let is_loner = |&k: &usize| frame.free[k] || (is_correlated && frame.independent[k]);
    let loners: Vec<usize> = (0..frame.size()).filter(is_loner).collect();
    if 2 * loners.len() <= frame.size() { loners } else { Vec::new() }
}
