//! What the fixed-step models share: each writes one step, and gets `Model` and `AdjointModel` from
//! it.

use varda_core::internal::{equal_steps, finite_run, require};
use varda_core::{Real, Result};

/// One time step, with its derivatives.
pub(crate) trait Step<T: Real> {
    fn variables(&self) -> usize;
    fn longest_step(&self) -> f64;
    fn step(&self, state: &mut [T], dt: T) -> Result<()>;
    /// The derivative of the step from `state`, applied to `perturbation`.
    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]);
    /// Its transpose, applied to `gradient`.
    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]);

    /// Steps from one time to another, and appends the state before each step to any tape.
    fn run(
        &self,
        state: &mut [T],
        from: f64,
        to: f64,
        mut tape: Option<&mut Vec<T>>,
    ) -> Result<()> {
        require::length("the state", state.len(), self.variables())?;
        let (count, dt) = equal_steps(from, to, self.longest_step())?;
        for _ in 0..count {
            if let Some(tape) = &mut tape {
                tape.extend_from_slice(state);
            }
            self.step(state, T::of(dt))?;
        }
        finite_run(state)
    }

    /// The recorded state before each step, and the step's length.
    fn replay<'a>(
        &self,
        tape: &'a [T],
        from: f64,
        to: f64,
        vector: &[T],
    ) -> Result<(std::slice::Chunks<'a, T>, T)> {
        let (count, dt) = equal_steps(from, to, self.longest_step())?;
        require::length("the perturbation", vector.len(), self.variables())?;
        require::length("the tape", tape.len(), count * self.variables())?;
        Ok((tape.chunks(self.variables()), T::of(dt)))
    }
}

/// Implements the model traits for a type that has [`Step`]. Items in braces go into the `Model`
/// implementation.
macro_rules! fixed_step_model {
    ($model:ty { $($extra:item)* }) => {
        impl<T: varda_core::Real> varda_core::Model<T> for $model {
            fn size(&self) -> usize {
                Step::<T>::variables(self)
            }

            fn advance(&self, state: &mut [T], from: f64, to: f64) -> varda_core::Result<()> {
                self.run(state, from, to, None)
            }

            fn work(&self, from: f64, to: f64) -> usize {
                let steps = varda_core::AdjointModel::<T>::steps(self, from, to);
                (10 * Step::<T>::variables(self)).saturating_mul(steps)
            }

            $($extra)*
        }

        impl<T: varda_core::Real> varda_core::AdjointModel<T> for $model {
            fn record(
                &self,
                state: &mut [T],
                from: f64,
                to: f64,
                tape: &mut Vec<T>,
            ) -> varda_core::Result<()> {
                self.run(state, from, to, Some(tape))
            }

            fn tangent(
                &self,
                tape: &[T],
                from: f64,
                to: f64,
                perturbation: &mut [T],
            ) -> varda_core::Result<()> {
                let (states, dt) = self.replay(tape, from, to, perturbation)?;
                for state in states {
                    self.step_tangent(state, dt, perturbation);
                }
                Ok(())
            }

            fn adjoint(
                &self,
                tape: &[T],
                from: f64,
                to: f64,
                gradient: &mut [T],
            ) -> varda_core::Result<()> {
                let (states, dt) = self.replay(tape, from, to, gradient)?;
                for state in states.rev() {
                    self.step_adjoint(state, dt, gradient);
                }
                Ok(())
            }

            fn steps(&self, from: f64, to: f64) -> usize {
                let longest = Step::<T>::longest_step(self);
                varda_core::internal::equal_steps(from, to, longest).map_or(1, |(count, _)| count)
            }
        }
    };
}

pub(crate) use fixed_step_model;
