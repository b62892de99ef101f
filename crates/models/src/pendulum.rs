use crate::stepping::{Step, fixed_step_model};
use varda_core::internal::require;
use varda_core::{Real, Result};

/// φ″ = −α²·sin φ − c·φ′, by the modified Euler (midpoint) step. The state is the angle φ and its rate.
#[derive(Clone, Copy, Debug)]
pub struct Pendulum {
    /// α, or `None` if it is the state's third variable.
    frequency: Option<f64>,
    damping: f64,
    dt: f64,
}

impl Pendulum {
    /// An undamped pendulum with the angular frequency α, and steps of 0.01.
    pub fn new(frequency: f64) -> Result<Self> {
        require::positive("the frequency", frequency)?;
        Ok(Self { frequency: Some(frequency), ..Self::unknown_frequency() })
    }

    /// A pendulum whose state carries α as a third variable, so that it can be estimated.
    pub fn unknown_frequency() -> Self {
        Self { frequency: None, damping: 0.0, dt: 0.01 }
    }

    /// Sets the damping c.
    pub fn with_damping(self, damping: f64) -> Result<Self> {
        require::not_negative("the damping", damping)?;
        Ok(Self { damping, ..self })
    }

    /// Sets the longest time step.
    pub fn with_time_step(self, dt: f64) -> Result<Self> {
        require::positive("the time step", dt)?;
        Ok(Self { dt, ..self })
    }

    /// The angle and rate after a step, and the derivatives of each by the angle, the rate and α.
    fn advance_with_slopes<T: Real>(&self, state: &[T], dt: T) -> ([T; 2], [[T; 3]; 2]) {
        let (angle, rate, alpha) =
            (state[0], state[1], self.frequency.map_or_else(|| state[2], T::of));
        let (half, square, damping, one) =
            (dt * T::of(0.5), alpha * alpha, T::of(self.damping), T::one());
        let ((sin, cos), (mid_sin, mid_cos)) = (angle.sin_cos(), (angle + half * rate).sin_cos());
        let mid_rate = rate - half * (square * sin + damping * rate);
        let by = [-half * square * cos, one - half * damping, -dt * alpha * sin];
        let slopes = [
            [one + dt * by[0], dt * by[1], dt * by[2]],
            [
                -dt * (square * mid_cos + damping * by[0]),
                one - dt * (square * mid_cos * half + damping * by[1]),
                -dt * ((alpha + alpha) * mid_sin + damping * by[2]),
            ],
        ];
        ([angle + dt * mid_rate, rate - dt * (square * mid_sin + damping * mid_rate)], slopes)
    }
}

impl<T: Real> Step<T> for Pendulum {
    fn variables(&self) -> usize {
        2 + usize::from(self.frequency.is_none())
    }

    fn longest_step(&self) -> f64 {
        self.dt
    }

    fn step(&self, state: &mut [T], dt: T) -> Result<()> {
        [state[0], state[1]] = self.advance_with_slopes(state, dt).0;
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        let slopes = self.advance_with_slopes(state, dt).1;
        [perturbation[0], perturbation[1]] =
            slopes.map(|row| row.iter().zip(&*perturbation).map(|(&a, &b)| a * b).sum());
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let slopes = self.advance_with_slopes(state, dt).1;
        let (angle, rate) = (std::mem::take(&mut gradient[0]), std::mem::take(&mut gradient[1]));
        gradient
            .iter_mut()
            .enumerate()
            .for_each(|(j, value)| *value += slopes[0][j] * angle + slopes[1][j] * rate);
    }
}

fixed_step_model!(Pendulum {});
