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

/// Where each stage is taken, and its weight, in steps.
const STAGES: [(f64, f64); 4] =
    [(0.0, 1.0 / 6.0), (0.5, 1.0 / 3.0), (0.5, 1.0 / 3.0), (1.0, 1.0 / 6.0)];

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

    /// Each stage's state, and the state after the step.
    fn stages<T: Real>(&self, state: &[T], dt: T) -> ([[T; 3]; 4], [T; 3]) {
        let [sigma, rho, beta] = self.parameters.map(T::of);
        let (mut slope, mut end) = ([T::zero(); 3], from_fn(|i| state[i]));
        let points = STAGES.map(|(at, weight)| {
            let [x, y, z] = from_fn(|i| state[i] + T::of(at) * dt * slope[i]);
            slope = [sigma * (y - x), x * (rho - z) - y, x * y - beta * z];
            end = from_fn(|i| end[i] + T::of(weight) * dt * slope[i]);
            [x, y, z]
        });
        (points, end)
    }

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
        let end = self.stages(state, dt).1;
        state.copy_from_slice(&end);
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        let (start, mut slope): ([T; 3], _) = (from_fn(|i| perturbation[i]), [T::zero(); 3]);
        for (point, (at, weight)) in self.stages(state, dt).0.into_iter().zip(STAGES) {
            let moved: [T; 3] = from_fn(|i| start[i] + T::of(at) * dt * slope[i]);
            slope = self.jacobian(point).map(|row| (0..3).map(|j| row[j] * moved[j]).sum());
            (0..3).for_each(|i| perturbation[i] += T::of(weight) * dt * slope[i]);
        }
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let (end, mut later): ([T; 3], _) = (from_fn(|i| gradient[i]), [T::zero(); 3]);
        for (point, (at, weight)) in self.stages(state, dt).0.into_iter().zip(STAGES).rev() {
            let (jacobian, slope): (_, [T; 3]) =
                (self.jacobian(point), from_fn(|i| T::of(weight) * dt * end[i] + later[i]));
            let moved: [T; 3] = from_fn(|j| (0..3).map(|i| jacobian[i][j] * slope[i]).sum());
            (0..3).for_each(|i| gradient[i] += moved[i]);
            later = moved.map(|value| T::of(at) * dt * value);
        }
    }
}

fixed_step_model!(Lorenz63 {});
