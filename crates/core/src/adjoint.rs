//! The tangent and the adjoint of a [`Window`], with checkpoints when the run is too long to keep.

use crate::internal::scratch::{self, Scratch};
use crate::internal::{in_pool, vector};
use crate::{AdjointModel, Differentiable, Error, LinearOperator, Real, Result, Shape, Window};
use std::borrow::Cow;

/// A stretch of the run, and the index of the observation time at its end, if there is one.
struct Piece {
    from: f64,
    to: f64,
    time: Option<usize>,
}

/// What the model recorded over some pieces.
#[derive(Clone)]
struct Tape<T: Real> {
    values: Vec<T>,
    ends: Vec<usize>,
}

impl<T: Real> Tape<T> {
    fn with_room(values: usize) -> Self {
        let mut tape = Self { values: scratch::reused().unwrap_or_default(), ends: Vec::new() };
        tape.values.clear();
        tape.values.reserve(values);
        tape
    }

    fn piece(&self, index: usize) -> &[T] {
        &self.values[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }
}

impl<T: Real> Drop for Tape<T> {
    fn drop(&mut self) {
        let bytes = self.values.capacity() * size_of::<T>();
        scratch::keep(std::mem::take(&mut self.values), bytes);
    }
}

struct Linearized<'a, T: Real, M, H> {
    window: &'a Window<T, M, H>,
    inputs: Vec<T>,
    pieces: Vec<Piece>,
    /// The number of pieces from one checkpoint to the next.
    stride: usize,
    /// The state at the start of each segment but the last, whose tape is kept.
    checkpoints: Vec<Vec<T>>,
    last_tape: Tape<T>,
    observers: Vec<Box<dyn LinearOperator<T> + 'a>>,
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Window<T, M, H> {
    /// Cuts the run into pieces, and says how many go between checkpoints and how many steps a segment has.
    fn plan(&self) -> Result<(Vec<Piece>, usize, usize)> {
        let legs = || self.schedule.legs().take(self.length).enumerate();
        let steps: usize = legs().map(|(_, (from, to))| self.model.steps(from, to).max(1)).sum();
        let state_bytes = self.model.size() * size_of::<T>();
        if steps.saturating_mul(state_bytes) <= self.memory_limit {
            let pieces =
                legs().map(|(time, (from, to))| Piece { from, to, time: Some(time) }).collect();
            return Ok((pieces, self.length.max(1), steps));
        }
        // √steps checkpoints, and two tapes of √steps each: the last segment's, and the one being repeated.
        let stride = (steps as f64).sqrt().ceil() as usize;
        if 3 * stride * state_bytes > self.memory_limit {
            return Err(Error::input(
                format!(
                    "the adjoint of {steps} steps needs {} bytes even with checkpoints",
                    3 * stride * state_bytes
                ),
                format!(
                    "Raise the window's memory limit from {} bytes, or shorten the window.",
                    self.memory_limit
                ),
            ));
        }
        let mut pieces = Vec::with_capacity(steps);
        for (time, (from, to)) in legs() {
            let count = self.model.steps(from, to).max(1);
            let at = |step: usize| {
                if step == count { to } else { from + (to - from) * step as f64 / count as f64 }
            };
            pieces.extend((1..=count).map(|k| Piece {
                from: at(k - 1),
                to: at(k),
                time: (k == count).then_some(time),
            }));
        }
        Ok((pieces, stride, stride))
    }

    fn cross(
        &self,
        piece: &Piece,
        x: &[T],
        state: &mut [T],
        tape: Option<&mut Tape<T>>,
    ) -> Result<()> {
        match tape {
            Some(tape) => {
                self.model.record(state, piece.from, piece.to, &mut tape.values)?;
                tape.ends.push(tape.values.len());
            }
            None => self.model.advance(state, piece.from, piece.to)?,
        }
        if let Some(time) = piece.time {
            self.add_model_error(time, x, state);
        }
        Ok(())
    }
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Differentiable<T> for Window<T, M, H> {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.dimensions().check(x, y)?;
        let (pieces, stride, steps) = self.plan()?;
        let mut state = x[..self.model.size()].to_vec();
        let mut last_tape = Tape::with_room(steps * state.len());
        let (mut checkpoints, mut observers) = (Vec::new(), Vec::with_capacity(self.length));
        in_pool(self.is_wide(), || {
            for (index, segment) in pieces.chunks(stride).enumerate() {
                let is_last = (index + 1) * stride >= pieces.len();
                if !is_last {
                    checkpoints.push(state.clone());
                }
                for piece in segment {
                    self.cross(piece, x, &mut state, is_last.then_some(&mut last_tape))?;
                    if let Some(time) = piece.time {
                        observers
                            .push(self.operator(time).linearize(&state, &mut y[self.rows(time)])?);
                    }
                }
            }
            Ok(())
        })?;
        Ok(Box::new(Linearized {
            window: self,
            inputs: x.to_vec(),
            pieces,
            stride,
            checkpoints,
            last_tape,
            observers,
        }))
    }
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Linearized<'_, T, M, H> {
    fn tape(&self, index: usize, segment: &[Piece]) -> Result<Cow<'_, Tape<T>>> {
        let Some(mut state) = self.checkpoints.get(index).cloned() else {
            return Ok(Cow::Borrowed(&self.last_tape));
        };
        let mut tape = Tape::with_room(segment.len() * state.len());
        segment.iter().try_for_each(|piece| {
            self.window.cross(piece, &self.inputs, &mut state, Some(&mut tape))
        })?;
        Ok(Cow::Owned(tape))
    }

    fn forward(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.dimensions().check(dx, dy)?;
        let mut state = dx[..self.window.model.size()].to_vec();
        for (index, segment) in self.pieces.chunks(self.stride).enumerate() {
            let tape = self.tape(index, segment)?;
            for (index, piece) in segment.iter().enumerate() {
                self.window.model.tangent(tape.piece(index), piece.from, piece.to, &mut state)?;
                if let Some(time) = piece.time {
                    self.window.add_model_error(time, dx, &mut state);
                    self.observers[time].tangent(&state, &mut dy[self.window.rows(time)])?;
                }
            }
        }
        Ok(())
    }

    fn backward(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.dimensions().check(ax, ay)?;
        ax.fill(T::zero());
        let (size, mut scratch) = (self.window.model.size(), Scratch::take());
        let state = scratch.values::<T>(size);
        state.fill(T::zero());
        for (index, segment) in self.pieces.chunks(self.stride).enumerate().rev() {
            let tape = self.tape(index, segment)?;
            for (index, piece) in segment.iter().enumerate().rev() {
                if let Some(time) = piece.time {
                    self.observers[time].add_adjoint(&ay[self.window.rows(time)], state)?;
                    if let Some((error, range, root_of_time)) = self.window.error_term(time) {
                        error.root_transpose(state, &mut ax[range.clone()]);
                        vector::scale(&mut ax[range], root_of_time);
                    }
                }
                self.window.model.adjoint(tape.piece(index), piece.from, piece.to, state)?;
            }
        }
        ax[..size].copy_from_slice(state);
        Ok(())
    }
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> LinearOperator<T>
    for Linearized<'_, T, M, H>
{
    fn dimensions(&self) -> Shape {
        self.window.dimensions()
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        in_pool(self.window.is_wide(), || self.forward(dx, dy))
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        in_pool(self.window.is_wide(), || self.backward(ay, ax))
    }
}
