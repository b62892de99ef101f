use crate::failures::finite_run;
use crate::internal::{WORTH_A_THREAD, require, spread};
use crate::{Error, ErrorKind, Failures, MatrixMut, MatrixRef, Real, Result};

/// Advances a state in time. Times are `f64` in either precision, so that long runs keep their
/// clock.
///
/// To estimate a parameter, carry it as a variable of the state that does not change.
pub trait Model<T: Real>: Send + Sync {
    /// The number of variables.
    fn size(&self) -> usize;

    /// Advances `state` from one time to a later one. Return [`Error::run`] if the run blows up.
    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()>;

    /// How many members [`advance_block`](Self::advance_block) would like at once.
    fn block_size(&self) -> usize {
        1
    }

    /// Advances a block of members through `times` on one thread, and calls `visit` with the index
    /// of each time and the states there. A member that fails becomes NaN. SIMD models override
    /// this.
    fn advance_block(
        &self,
        mut states: MatrixMut<T>,
        mut from: f64,
        times: &[f64],
        visit: &mut dyn FnMut(usize, MatrixRef<T>),
    ) -> Result<()> {
        for (index, &to) in times.iter().enumerate() {
            for state in states.columns_mut() {
                let has_failed = state.first().is_some_and(|value| value.is_nan());
                if has_failed {
                    continue;
                }
                match self.advance(state, from, to) {
                    Err(error) if error.kind() == ErrorKind::Run => state.fill(T::nan()),
                    outcome => outcome?,
                }
            }
            visit(index, states.view());
            from = to;
        }
        Ok(())
    }

    /// Advances every column, with blocks of members on threads, and lists those that failed.
    fn advance_many(&self, mut states: MatrixMut<T>, from: f64, to: f64) -> Result<Failures> {
        require::length("each member", states.rows(), self.size())?;
        let threads = self.work(from, to).saturating_mul(states.cols()) > WORTH_A_THREAD;
        let blocks = states.blocks_mut(self.block_size()).collect();
        let advance = |block| self.advance_block(block, from, &[to], &mut |_, _| ());
        for outcome in spread(blocks, threads, advance) {
            outcome?;
        }
        Failures::from_outcomes(states.columns().map(finite_run))
    }

    /// The relative noise in a run, as for [`Operator::resolution`](crate::Operator::resolution).
    fn resolution(&self) -> f64 {
        T::epsilon().as_f64()
    }

    /// Roughly how many operations one member takes between two times, so that small jobs can stay
    /// on one thread.
    fn work(&self, _from: f64, _to: f64) -> usize {
        usize::MAX
    }
}

/// A model with the tangent and the adjoint of its discrete steps. Check them with
/// [`crate::check`].
pub trait AdjointModel<T: Real>: Model<T> {
    /// Advances `state`, and appends to `tape` what the derivatives will need. By default, the
    /// state at `from`.
    fn record(&self, state: &mut [T], from: f64, to: f64, tape: &mut Vec<T>) -> Result<()> {
        tape.extend_from_slice(state);
        self.advance(state, from, to)
    }

    /// Carries a perturbation forward from `from` to `to`. `tape` is what `record` appended.
    fn tangent(&self, tape: &[T], from: f64, to: f64, perturbation: &mut [T]) -> Result<()>;

    /// Carries a gradient back from `to` to `from`.
    fn adjoint(&self, tape: &[T], from: f64, to: f64, gradient: &mut [T]) -> Result<()>;

    /// The number of equal steps that `advance` takes. Checkpointing may cut a run between any two
    /// of them.
    fn steps(&self, _from: f64, _to: f64) -> usize {
        1
    }
}

macro_rules! forward {
    ($($pointer:ty),*) => {$(
        impl<T: Real, M: Model<T> + ?Sized> Model<T> for $pointer {
            fn size(&self) -> usize {
                (**self).size()
            }
            fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
                (**self).advance(state, from, to)
            }
            fn block_size(&self) -> usize {
                (**self).block_size()
            }
            fn advance_block(
                &self,
                states: MatrixMut<T>,
                from: f64,
                times: &[f64],
                visit: &mut dyn FnMut(usize, MatrixRef<T>),
            ) -> Result<()> {
                (**self).advance_block(states, from, times, visit)
            }
            fn advance_many(&self, states: MatrixMut<T>, from: f64, to: f64) -> Result<Failures> {
                (**self).advance_many(states, from, to)
            }
            fn resolution(&self) -> f64 {
                (**self).resolution()
            }
            fn work(&self, from: f64, to: f64) -> usize {
                (**self).work(from, to)
            }
        }

        impl<T: Real, M: AdjointModel<T> + ?Sized> AdjointModel<T> for $pointer {
            fn record(&self, state: &mut [T], from: f64, to: f64, tape: &mut Vec<T>) -> Result<()> {
                (**self).record(state, from, to, tape)
            }
            fn tangent(
                &self,
                tape: &[T],
                from: f64,
                to: f64,
                perturbation: &mut [T],
            ) -> Result<()> {
                (**self).tangent(tape, from, to, perturbation)
            }
            fn adjoint(&self, tape: &[T], from: f64, to: f64, gradient: &mut [T]) -> Result<()> {
                (**self).adjoint(tape, from, to, gradient)
            }
            fn steps(&self, from: f64, to: f64) -> usize {
                (**self).steps(from, to)
            }
        }
    )*};
}

forward!(&M, Box<M>, std::sync::Arc<M>);

/// Cuts the time from `from` to `to` into the fewest equal steps no longer than `longest`: their
/// count and length.
pub fn equal_steps(from: f64, to: f64, longest: f64) -> Result<(usize, f64)> {
    const MOST: f64 = 1e10;
    let fewest = if to > from { 1.0 } else { 0.0 };
    // The slack keeps rounding in the times from adding a step.
    let count = ((to - from) / longest - 1e-6).ceil().max(fewest);
    if !(to >= from && count <= MOST) {
        let remedy = "Times must be finite, in order, and at most 1e10 steps apart.";
        return Err(Error::input(format!("cannot step from time {from} to {to}"), remedy));
    }
    Ok((count as usize, (to - from) / count.max(1.0)))
}

/// A closure that takes one time step, as a [`Model`].
#[derive(Clone)]
pub struct FnModel<F> {
    size: usize,
    longest: f64,
    step: F,
}

crate::opaque_debug!(FnModel<F>);

impl<F> FnModel<F> {
    /// `step(state, t, dt)` advances `size` variables from t to t + dt, where dt is at most
    /// `longest_step`.
    pub fn new<T: Real>(size: usize, longest_step: f64, step: F) -> Result<Self>
    where
        F: Fn(&mut [T], f64, T) + Send + Sync,
    {
        require::positive("the time step", longest_step)?;
        Ok(Self { size, longest: longest_step, step })
    }
}

impl<T: Real, F: Fn(&mut [T], f64, T) + Send + Sync> Model<T> for FnModel<F> {
    fn size(&self) -> usize {
        self.size
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        require::length("the state", state.len(), self.size)?;
        let (count, dt) = equal_steps(from, to, self.longest)?;
        for index in 0..count {
            (self.step)(state, from + index as f64 * dt, T::of(dt));
        }
        finite_run(state)
    }
}
