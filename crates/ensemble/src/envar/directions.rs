//! The perturbations of each iteration, in the controls' space.

use super::{Centre, EnVar, Update};
use std::collections::VecDeque;
use varda_core::internal::vector;
use varda_core::{Bounds, Matrix, Real, Seed};
use varda_linalg::internal::{multiply, multiply_transposed, orthonormalize, transform_rows};
use varda_optim::internal::Trials;

const REMEMBERED_STEPS: usize = 3;

/// A failed run is tried again on the other side, and then at other lengths.
pub(super) const STRETCHES: [f64; 6] = [1.0, -1.0, 1.5, -1.5, 2.0, -2.0];

pub(super) struct Directions<'a, T> {
    settings: &'a EnVar,
    spread: T,
    pub members: usize,
    /// Whether each member perturbs one control.
    pub by_control: bool,
    last: Option<Matrix<T>>,
    recent_steps: VecDeque<Vec<T>>,
    draws: usize,
    /// How many ensembles have lost a member. Each changes the steps along the controls, so no failed run is repeated.
    pub setbacks: usize,
}

/// One perturbation of each control, inside the bounds. A control far from zero gets a step in proportion.
pub(super) fn control_steps<T: Real>(point: &[T], spread: T, bounds: Option<&Bounds<T>>) -> Vec<T> {
    let step = |(index, &value): (usize, &T)| {
        let step = spread * value.abs().max(T::one());
        bounds.map_or(value + step, |bounds| bounds.nudged(index, value, step)) - value
    };
    point.iter().enumerate().map(step).collect()
}

impl<'a, T: Real> Directions<'a, T> {
    pub fn new(settings: &'a EnVar, size: usize, resolution: f64) -> Self {
        let asked = settings.members.unwrap_or(100);
        let by_control = settings.update == Update::Guided
            && settings.centre == Centre::Estimate
            && asked >= size;
        let (members, spread) = (
            if by_control { size } else { asked },
            T::of(settings.spread.unwrap_or(resolution.sqrt())),
        );
        Self {
            settings,
            spread,
            members,
            by_control,
            last: None,
            recent_steps: VecDeque::new(),
            draws: 0,
            setbacks: 0,
        }
    }

    /// Whether later ensembles can reach directions that this one misses.
    pub fn are_redrawn(&self) -> bool {
        matches!(self.settings.update, Update::Guided | Update::Resampled)
    }

    pub fn remember_step(&mut self, step: Vec<T>) {
        self.recent_steps.push_front(step);
        self.recent_steps.truncate(REMEMBERED_STEPS.min(self.members / 2));
    }

    /// X ← X·T.
    pub fn transform(&mut self, transform: &Matrix<T>) {
        if let Some(last) = self.last.as_mut().filter(|last| last.cols() == transform.rows()) {
            transform_rows(last.view_mut(), transform.view());
        }
    }

    /// The next perturbations, and for each the control that it moves alone, if it does.
    pub fn draw(&mut self, at: &Trials<T>) -> (Matrix<T>, Vec<Option<usize>>) {
        let (size, seed) = (at.point.len(), self.settings.seed.split(self.draws));
        self.draws += 1;
        let mut alone = vec![None; self.members];
        let mut directions = match (self.settings.update, self.last.take()) {
            _ if self.by_control => Matrix::zeros(size, size),
            (Update::Scaled(factor), Some(mut last)) => {
                vector::scale(last.as_mut_slice(), T::of(factor));
                last
            }
            (Update::Transformed, Some(last)) => last,
            (update, last) => {
                let mut fresh = match update {
                    // The controls are the weights of the first ensemble already.
                    _ if self.settings.ensemble_prior => Matrix::identity(size),
                    Update::Guided => self.guided(size, seed, last),
                    _ => seed.normal_matrix(size, self.members),
                };
                let unit =
                    if self.settings.ensemble_prior || update == Update::Guided { size } else { 1 };
                vector::scale(fresh.as_mut_slice(), self.spread * T::of(unit as f64).sqrt());
                fresh
            }
        };
        if self.settings.centre == Centre::Members {
            let mean = directions.view().mean();
            directions
                .columns_mut()
                .for_each(|column| vector::add_scaled(column, -T::one(), &mean));
        }
        self.last = (!self.by_control).then(|| directions.clone());
        // A control that a member would push out of bounds is left out of all of them, and gets a member of its own.
        let outside = |k: usize, bounds: &Bounds<T>| {
            let reach =
                directions.columns().fold(T::zero(), |most, column| most.max(column[k].abs()));
            at.point[k] - reach < bounds.lower()[k] || at.point[k] + reach > bounds.upper()[k]
        };
        let mut single: Vec<usize> = (0..size)
            .filter(|&k| self.by_control || at.bounds.is_some_and(|b| outside(k, b)))
            .collect();
        if !self.by_control {
            directions
                .columns_mut()
                .for_each(|column| single.iter().for_each(|&k| column[k] = T::zero()));
            let turn = self.draws * self.members.div_ceil(2) % single.len().max(1);
            single.rotate_left(turn);
            single.truncate(self.members.div_ceil(2));
        }
        let spread = self.spread * T::of(STRETCHES[self.setbacks % STRETCHES.len()]);
        let steps = if single.is_empty() {
            Vec::new()
        } else {
            control_steps(&at.point, spread, at.bounds)
        };
        for (member, control) in (self.members - single.len()..).zip(single) {
            directions.column_mut(member).fill(T::zero());
            (directions[(control, member)], alone[member]) = (steps[control], Some(control));
        }
        (directions, alone)
    }

    /// Columns of unit length: the recent steps, then draws orthogonal to the last ensemble, then plain draws.
    fn guided(&self, size: usize, seed: Seed, last: Option<Matrix<T>>) -> Matrix<T> {
        let mut fresh: Matrix<T> = seed.normal_matrix(size, self.members);
        let steps = self.recent_steps.len();
        // In a space far larger than the ensemble, random draws are all but orthogonal already.
        let crowded = size < 20 * self.members;
        if let Some(last) = last.filter(|_| crowded) {
            let count = size.saturating_sub(self.members).min(self.members - steps);
            let overlaps =
                multiply_transposed(last.view(), fresh.view().column_range(steps..steps + count));
            let shadow = multiply(last.view(), overlaps.view());
            let square = self.spread * self.spread * T::of(size as f64);
            vector::add_scaled(
                &mut fresh.as_mut_slice()[steps * size..],
                -square.recip(),
                shadow.as_slice(),
            );
        }
        fresh
            .columns_mut()
            .zip(&self.recent_steps)
            .for_each(|(column, step)| column.copy_from_slice(step));
        let width = if crowded { self.members } else { steps };
        if let Some(block) = fresh.blocks_mut(width).next() {
            orthonormalize(block);
        }
        for column in fresh.columns_mut().skip(width) {
            vector::scale(column, vector::norm(column).recip());
        }
        fresh
    }
}
