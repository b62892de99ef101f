//! The tangent and the adjoint of a [`Window`], with checkpoints when the run is too long to keep.

use crate::internal::in_pool;
use crate::internal::scratch::{self, Scratch};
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
    /// Where each piece's record ends in `values`.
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
        let start = if index == 0 { 0 } else { self.ends[index - 1] };
        &self.values[start..self.ends[index]]
    }
}

impl<T: Real> Drop for Tape<T> {
    fn drop(&mut self) {
        let bytes = self.values.capacity() * size_of::<T>();
        scratch::keep(std::mem::take(&mut self.values), bytes);
    }
}

/// How a run is cut up. A segment is the pieces from one checkpoint to the next.
struct Plan {
    pieces: Vec<Piece>,
    pieces_per_segment: usize,
    steps_per_segment: usize,
}

/// A window's derivative at `inputs`.
struct Linearized<'a, T: Real, M, H> {
    window: &'a Window<T, M, H>,
    inputs: Vec<T>,
    plan: Plan,
    /// The state at the start of each segment but the last, whose tape is kept.
    checkpoints: Vec<Vec<T>>,
    last_tape: Tape<T>,
    /// The derivative of each time's observation operator.
    observers: Vec<Box<dyn LinearOperator<T> + 'a>>,
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Window<T, M, H> {
    /// Keeps the whole run if it fits in memory, and otherwise checkpoints.
    fn plan(&self) -> Result<Plan> {
        let legs = || self.schedule.legs().take(self.length);
        let steps: usize = legs().map(|(from, to)| self.model.steps(from, to).max(1)).sum();
        let state_bytes = self.model.size() * size_of::<T>();
        if steps.saturating_mul(state_bytes) <= self.memory_limit {
            let whole_leg = |(time, (from, to))| Piece { from, to, time: Some(time) };
            return Ok(Plan {
                pieces: legs().enumerate().map(whole_leg).collect(),
                pieces_per_segment: self.length.max(1),
                steps_per_segment: steps,
            });
        }

        // √steps checkpoints, and two tapes of √steps each: the last segment's, and the one being
        // repeated.
        let stride = (steps as f64).sqrt().ceil() as usize;
        let needed = 3 * stride * state_bytes;
        let limit = self.memory_limit;
        if needed > limit {
            return Err(Error::input(
                format!("the adjoint of {steps} steps needs {needed} bytes even with checkpoints"),
                format!(
                    "Raise the window's memory limit from {limit} bytes, or shorten the window."
                ),
            ));
        }
        Ok(Plan {
            pieces: self.single_steps(),
            pieces_per_segment: stride,
            steps_per_segment: stride,
        })
    }

    /// The run, with a piece for each step of the model.
    fn single_steps(&self) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for (time, (from, to)) in self.schedule.legs().take(self.length).enumerate() {
            let count = self.model.steps(from, to).max(1);
            let clock = |step: usize| {
                if step == count { to } else { from + (to - from) * step as f64 / count as f64 }
            };
            for step in 1..=count {
                let time = (step == count).then_some(time);
                pieces.push(Piece { from: clock(step - 1), to: clock(step), time });
            }
        }
        pieces
    }

    /// Advances `state` over a piece, with any model error that the inputs `x` hold for its end.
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
        let plan = self.plan()?;
        let segments = plan.pieces.chunks(plan.pieces_per_segment);
        let segment_count = segments.len();

        let mut state = x[..self.model.size()].to_vec();
        let mut last_tape = Tape::with_room(plan.steps_per_segment * state.len());
        let mut checkpoints = Vec::new();
        let mut observers = Vec::with_capacity(self.length);
        in_pool(self.is_wide(), || {
            for (index, segment) in segments.enumerate() {
                let is_last = index + 1 == segment_count;
                if !is_last {
                    checkpoints.push(state.clone());
                }
                for piece in segment {
                    self.cross(piece, x, &mut state, is_last.then_some(&mut last_tape))?;
                    if let Some(time) = piece.time {
                        let predicted = &mut y[self.rows(time)];
                        observers.push(self.operator(time).linearize(&state, predicted)?);
                    }
                }
            }
            Ok(())
        })?;

        let inputs = x.to_vec();
        Ok(Box::new(Linearized { window: self, inputs, plan, checkpoints, last_tape, observers }))
    }
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Linearized<'_, T, M, H> {
    fn segments(&self) -> std::slice::Chunks<'_, Piece> {
        self.plan.pieces.chunks(self.plan.pieces_per_segment)
    }

    /// A segment's tape: the kept one, or a new one from running again from its checkpoint.
    fn tape(&self, index: usize, segment: &[Piece]) -> Result<Cow<'_, Tape<T>>> {
        let Some(mut state) = self.checkpoints.get(index).cloned() else {
            return Ok(Cow::Borrowed(&self.last_tape));
        };
        let mut tape = Tape::with_room(segment.len() * state.len());
        for piece in segment {
            self.window.cross(piece, &self.inputs, &mut state, Some(&mut tape))?;
        }
        Ok(Cow::Owned(tape))
    }

    /// δx_k = M_k·δx_{k−1} + Q_k^½·δw_k, and δy_k = H_k·δx_k.
    fn forward(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.dimensions().check(dx, dy)?;
        let mut state = dx[..self.window.model.size()].to_vec();
        for (index, segment) in self.segments().enumerate() {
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

    /// λ_k = M_{k+1}ᵀ·λ_{k+1} + H_kᵀ·ay_k. The initial state gets λ_0, and w_k gets (Q_k^½)ᵀ·λ_k.
    fn backward(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.dimensions().check(ax, ay)?;
        ax.fill(T::zero());
        let size = self.window.model.size();
        let mut scratch = Scratch::take();
        let state = scratch.values::<T>(size);
        state.fill(T::zero());

        for (index, segment) in self.segments().enumerate().rev() {
            let tape = self.tape(index, segment)?;
            for (index, piece) in segment.iter().enumerate().rev() {
                if let Some(time) = piece.time {
                    self.observers[time].add_adjoint(&ay[self.window.rows(time)], state)?;
                    if let Some(error) = &self.window.model_error {
                        error.adjoint(time, state, ax);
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
