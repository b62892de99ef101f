//! The perturbations X of each iteration, in the controls' space.

use super::responses::subtract_from_columns;
use super::{Centre, EnVar, Update};
use std::collections::VecDeque;
use varda_core::internal::vector;
use varda_core::{Bounds, Matrix, Real, Seed};
use varda_linalg::internal::{multiply, multiply_transposed, orthonormalize, transform_rows};
use varda_optim::internal::Trials;

/// So many of the last steps are among the guided directions.
const REMEMBERED_STEPS: usize = 3;

/// A failed run is tried again on the other side, and then at other lengths.
pub(super) const STRETCHES: [f64; 6] = [1.0, -1.0, 1.5, -1.5, 2.0, -2.0];

/// One iteration's ensemble, less the estimate.
pub(super) struct Perturbations<T> {
    /// X, without the factor 1/√N.
    pub columns: Matrix<T>,
    /// For each member, the control that it moves alone, if it does.
    pub alone: Vec<Option<usize>>,
}

impl<T: Real> Perturbations<T> {
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.columns.retain_columns(&keep);
        let kept = (0..self.alone.len()).filter(|&member| keep(member));
        self.alone = kept.map(|member| self.alone[member]).collect();
    }
}

/// Draws each ensemble as the [`Update`] says.
pub(super) struct Directions<'a, T> {
    settings: &'a EnVar,
    spread: T,
    pub members: usize,
    /// Whether each member perturbs one control.
    pub by_control: bool,
    last: Option<Matrix<T>>,
    recent_steps: VecDeque<Vec<T>>,
    draws: usize,
    /// How many ensembles have lost a member. Each changes the steps along the controls, so no
    /// failed run is repeated.
    pub setbacks: usize,
}

/// One perturbation of each control, inside the bounds. A control far from zero gets a step in
/// proportion.
pub(super) fn control_steps<T: Real>(point: &[T], spread: T, bounds: Option<&Bounds<T>>) -> Vec<T> {
    let step = |(control, &value): (usize, &T)| {
        let wanted = spread * value.abs().max(T::one());
        let moved = match bounds {
            Some(bounds) => bounds.nudged(control, value, wanted),
            None => value + wanted,
        };
        moved - value
    };
    point.iter().enumerate().map(step).collect()
}

impl<'a, T: Real> Directions<'a, T> {
    pub fn new(settings: &'a EnVar, size: usize, resolution: f64) -> Self {
        let asked = settings.asked_members();
        let by_control = settings.update == Update::Guided
            && settings.centre == Centre::Estimate
            && asked >= size;
        Self {
            settings,
            spread: T::of(settings.spread(resolution)),
            members: if by_control { size } else { asked },
            by_control,
            last: None,
            recent_steps: VecDeque::new(),
            draws: 0,
            setbacks: 0,
        }
    }

    pub fn remember_step(&mut self, step: Vec<T>) {
        self.recent_steps.push_front(step);
        self.recent_steps.truncate(REMEMBERED_STEPS.min(self.members / 2));
    }

    /// X ← X·T (Eq. 34).
    pub fn transform(&mut self, transform: &Matrix<T>) {
        if let Some(last) = &mut self.last
            && last.cols() == transform.rows()
        {
            transform_rows(last.view_mut(), transform.view());
        }
    }

    /// The next perturbations.
    pub fn draw(&mut self, at: &Trials<T>) -> Perturbations<T> {
        let size = at.point.len();
        let seed = self.settings.seed.split(self.draws);
        self.draws += 1;
        if self.by_control {
            return self.with_lone_members(Matrix::zeros(size, size), (0..size).collect(), at);
        }

        let mut columns = self.updated(size, seed);
        if self.settings.centre == Centre::Members {
            // Eq. 26: the members' mean is the estimate.
            let mean = columns.view().mean();
            subtract_from_columns(columns.view_mut(), &mean);
        }
        self.last = Some(columns.clone());

        // A control that a member would push out of bounds is left out of all of them, and gets a
        // member of its own. If there are too many, they take turns.
        let mut confined = confined_controls(&columns, at);
        for column in columns.columns_mut() {
            for &control in &confined {
                column[control] = T::zero();
            }
        }
        let most = self.members.div_ceil(2);
        let turn = self.draws * most % confined.len().max(1);
        confined.rotate_left(turn);
        confined.truncate(most);
        self.with_lone_members(columns, confined, at)
    }

    /// The ensemble that follows the last one.
    fn updated(&mut self, size: usize, seed: Seed) -> Matrix<T> {
        let scaled = |mut columns: Matrix<T>, factor: T| {
            vector::scale(columns.as_mut_slice(), factor);
            columns
        };
        // A column of unit length is stretched to that of a normal draw.
        let length = self.spread * T::of(size as f64).sqrt();
        match (self.settings.update, self.last.take()) {
            // Eq. 32.
            (Update::Scaled(factor), Some(last)) => scaled(last, T::of(factor)),
            // Eq. 34 was applied when the step was accepted.
            (Update::Transformed, Some(last)) => last,
            // The controls are the weights of the first ensemble already (Eq. 65).
            _ if self.settings.ensemble_prior => scaled(Matrix::identity(size), length),
            (Update::Guided, last) => scaled(self.guided(size, seed, last), length),
            // Eq. 36.
            _ => scaled(seed.normal_matrix(size, self.members), self.spread),
        }
    }

    /// Replaces the last members by ones that each move one of `controls`.
    fn with_lone_members(
        &self,
        mut columns: Matrix<T>,
        controls: Vec<usize>,
        at: &Trials<T>,
    ) -> Perturbations<T> {
        let mut alone = vec![None; self.members];
        if controls.is_empty() {
            return Perturbations { columns, alone };
        }

        let spread = self.spread * T::of(STRETCHES[self.setbacks % STRETCHES.len()]);
        let steps = control_steps(&at.point, spread, at.bounds);
        for (member, control) in (self.members - controls.len()..).zip(controls) {
            columns.column_mut(member).fill(T::zero());
            columns[(control, member)] = steps[control];
            alone[member] = Some(control);
        }
        Perturbations { columns, alone }
    }

    /// Columns of unit length: the recent steps, then draws orthogonal to the last ensemble, then
    /// plain draws.
    fn guided(&self, size: usize, seed: Seed, last: Option<Matrix<T>>) -> Matrix<T> {
        let mut fresh: Matrix<T> = seed.normal_matrix(size, self.members);
        let steps = self.recent_steps.len();

        // In a space far larger than the ensemble, random draws are all but orthogonal already.
        let crowded = size < 20 * self.members;
        if crowded && let Some(last) = last {
            // z ← z − X·Xᵀz/|x|², since the columns x of the last ensemble are orthogonal.
            let count = size.saturating_sub(self.members).min(self.members - steps);
            let draws = fresh.view().column_range(steps..steps + count);
            let shadow = multiply(last.view(), multiply_transposed(last.view(), draws).view());
            let squared_length = self.spread * self.spread * T::of(size as f64);
            let draws = &mut fresh.as_mut_slice()[steps * size..];
            vector::add_scaled(draws, -squared_length.recip(), shadow.as_slice());
        }

        for (column, step) in fresh.columns_mut().zip(&self.recent_steps) {
            column.copy_from_slice(step);
        }

        let orthogonal = if crowded { self.members } else { steps };
        if let Some(block) = fresh.blocks_mut(orthogonal).next() {
            orthonormalize(block);
        }
        for column in fresh.columns_mut().skip(orthogonal) {
            vector::scale(column, vector::norm(column).recip());
        }
        fresh
    }
}

/// The controls that some perturbation, or its opposite, would push out of bounds.
fn confined_controls<T: Real>(perturbations: &Matrix<T>, at: &Trials<T>) -> Vec<usize> {
    let Some(bounds) = at.bounds else { return Vec::new() };
    let is_confined = |&control: &usize| {
        let moves = perturbations.columns().map(|column| column[control].abs());
        let reach = moves.fold(T::zero(), T::max);
        at.point[control] - reach < bounds.lower()[control]
            || at.point[control] + reach > bounds.upper()[control]
    };
    (0..at.point.len()).filter(is_confined).collect()
}
