use crate::stepping::{Step, fixed_step_model};
use varda_core::internal::require;
use varda_core::{Real, Result};

/// φ″ = −α²·sin φ − c·φ′, by the modified Euler (midpoint) step. The state is the angle φ and its
/// rate.
#[derive(Clone, Copy, Debug)]
pub struct Pendulum {
    /// α, or `None` if it is the state's third variable.
    frequency: Option<f64>,
    damping: f64,
    dt: f64,
}

/// What one step gives.
struct Stepped<T> {
    /// The angle and the rate after it.
    state: [T; 2],
    /// The derivatives of each by the angle, the rate and α before it.
    jacobian: [[T; 3]; 2],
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

    #[inline]
    fn midpoint_step<T: Real>(&self, state: &[T], dt: T) -> Stepped<T> {
        let angle = state[0];
        let rate = state[1];
        let alpha = self.frequency.map_or_else(|| state[2], T::of);
        let stiffness = alpha * alpha;
        let damping = T::of(self.damping);
        let half_dt = dt * T::of(0.5);

        // Half an Euler step reaches the midpoint, and the slopes there make the whole step.
        let (sin, cos) = angle.sin_cos();
        let (mid_sin, mid_cos) = (angle + half_dt * rate).sin_cos();
        let mid_rate = rate - half_dt * (stiffness * sin + damping * rate);
        let new_angle = angle + dt * mid_rate;
        let new_rate = rate - dt * (stiffness * mid_sin + damping * mid_rate);

        // The derivatives of the midpoint's rate, and from them those of the step.
        let by_angle = -half_dt * stiffness * cos;
        let by_rate = T::one() - half_dt * damping;
        let by_alpha = -dt * alpha * sin;
        let jacobian = [
            [T::one() + dt * by_angle, dt * by_rate, dt * by_alpha],
            [
                -dt * (stiffness * mid_cos + damping * by_angle),
                T::one() - dt * (stiffness * mid_cos * half_dt + damping * by_rate),
                -dt * ((alpha + alpha) * mid_sin + damping * by_alpha),
            ],
        ];
        Stepped { state: [new_angle, new_rate], jacobian }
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
        let stepped = self.midpoint_step(state, dt);
        state[..2].copy_from_slice(&stepped.state);
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        let jacobian = self.midpoint_step(state, dt).jacobian;
        let moved = jacobian.map(|row| row.iter().zip(&*perturbation).map(|(&a, &b)| a * b).sum());
        perturbation[..2].copy_from_slice(&moved);
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let [angle_row, rate_row] = self.midpoint_step(state, dt).jacobian;

        // The step replaces the angle and the rate, and carries α on as it is.
        let by_angle = std::mem::take(&mut gradient[0]);
        let by_rate = std::mem::take(&mut gradient[1]);
        for (index, value) in gradient.iter_mut().enumerate() {
            *value += angle_row[index] * by_angle + rate_row[index] * by_rate;
        }
    }
}

fixed_step_model!(Pendulum {});
