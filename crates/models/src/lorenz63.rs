use crate::stepping::{Step, fixed_step_model};
use std::array::from_fn;
use varda_core::internal::require;
use varda_core::{Real, Result};

/// The three convection equations of Lorenz (1963), stepped by fourth-order Runge-Kutta.
#[derive(Clone, Copy, Debug)]
pub struct Lorenz63 {
    parameters: [f64; 3],
    dt: f64,
}

/// σ = 10, ρ = 28, β = 8/3, and steps of 0.01.
impl Default for Lorenz63 {
    fn default() -> Self {
        Self { parameters: [10.0, 28.0, 8.0 / 3.0], dt: 0.01 }
    }
}

/// A stage of the Runge-Kutta step. Both numbers are shares of the step.
#[derive(Clone, Copy)]
struct Stage {
    /// How far from the start it lies, along the slope of the stage before.
    reach: f64,
    /// How much its slope counts in the result.
    weight: f64,
}

const STAGES: [Stage; 4] = [
    Stage { reach: 0.0, weight: 1.0 / 6.0 },
    Stage { reach: 0.5, weight: 1.0 / 3.0 },
    Stage { reach: 0.5, weight: 1.0 / 3.0 },
    Stage { reach: 1.0, weight: 1.0 / 6.0 },
];

/// The states that one step goes through.
struct Path<T> {
    stages: [[T; 3]; 4],
    end: [T; 3],
}

impl Lorenz63 {
    /// Sets σ, ρ and β.
    pub fn with_parameters(self, sigma: f64, rho: f64, beta: f64) -> Result<Self> {
        require::finite("the list of parameters", &[sigma, rho, beta])?;
        Ok(Self { parameters: [sigma, rho, beta], ..self })
    }

    /// Sets the longest time step.
    pub fn with_time_step(self, dt: f64) -> Result<Self> {
        require::positive("the time step", dt)?;
        Ok(Self { dt, ..self })
    }

    fn runge_kutta<T: Real>(&self, state: &[T], dt: T) -> Path<T> {
        let [sigma, rho, beta] = self.parameters.map(T::of);
        let mut slope = [T::zero(); 3];
        let mut end = from_fn(|i| state[i]);
        let stages = STAGES.map(|Stage { reach, weight }| {
            let [x, y, z] = from_fn(|i| state[i] + T::of(reach) * dt * slope[i]);
            slope = [sigma * (y - x), x * (rho - z) - y, x * y - beta * z];
            end = from_fn(|i| end[i] + T::of(weight) * dt * slope[i]);
            [x, y, z]
        });
        Path { stages, end }
    }

    /// The derivative of the slope by the state.
    fn jacobian<T: Real>(&self, [x, y, z]: [T; 3]) -> [[T; 3]; 3] {
        let [sigma, rho, beta] = self.parameters.map(T::of);
        [[-sigma, sigma, T::zero()], [rho - z, -T::one(), -x], [y, x, -beta]]
    }
}

impl<T: Real> Step<T> for Lorenz63 {
    fn variables(&self) -> usize {
        3
    }

    fn longest_step(&self) -> f64 {
        self.dt
    }

    fn step(&self, state: &mut [T], dt: T) -> Result<()> {
        let end = self.runge_kutta(state, dt).end;
        state.copy_from_slice(&end);
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        let points = self.runge_kutta(state, dt).stages;
        let start: [T; 3] = from_fn(|i| perturbation[i]);
        let mut slope = [T::zero(); 3];
        for (point, Stage { reach, weight }) in points.into_iter().zip(STAGES) {
            let moved: [T; 3] = from_fn(|i| start[i] + T::of(reach) * dt * slope[i]);
            slope = self.jacobian(point).map(|row| (0..3).map(|j| row[j] * moved[j]).sum());
            for i in 0..3 {
                perturbation[i] += T::of(weight) * dt * slope[i];
            }
        }
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let points = self.runge_kutta(state, dt).stages;
        let by_end: [T; 3] = from_fn(|i| gradient[i]);
        let mut through_next = [T::zero(); 3];
        for (point, Stage { reach, weight }) in points.into_iter().zip(STAGES).rev() {
            // A stage's slope acts on the result directly, and through the next stage's state.
            let by_slope: [T; 3] = from_fn(|i| T::of(weight) * dt * by_end[i] + through_next[i]);
            let jacobian = self.jacobian(point);
            let by_point: [T; 3] = from_fn(|j| (0..3).map(|i| jacobian[i][j] * by_slope[i]).sum());

            for i in 0..3 {
                gradient[i] += by_point[i];
            }
            through_next = by_point.map(|value| T::of(reach) * dt * value);
        }
    }
}

fixed_step_model!(Lorenz63 {});
