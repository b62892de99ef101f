use crate::stepping::{Step, fixed_step_model};
use varda_core::internal::require;
use varda_core::{Error, Real, Result};

/// Burgers' equation u_t + u·u_x = ν·u_xx on [0, 1], by Lax-Wendroff in flux form with centred viscosity.
///
/// The inflow at x = 0 is held at u = 1, and the outflow has no gradient.
#[derive(Clone, Copy, Debug)]
pub struct Burgers {
    points: usize,
    viscosity: f64,
    dt: f64,
}

impl Burgers {
    /// A grid of `points`, with a stable step: a fifth of the spacing, or less if the viscosity needs it.
    pub fn new(points: usize, viscosity: f64) -> Result<Self> {
        require::at_least("the number of points", points, 3)?;
        require::positive("the viscosity", viscosity)?;
        let mut model = Self { points, viscosity, dt: 0.0 };
        model.dt = model.spacing() / (model.spacing() / model.stable_step()).ceil().max(5.0);
        Ok(model)
    }

    /// Sets the longest time step, which must be stable at u = 1.
    pub fn with_time_step(self, dt: f64) -> Result<Self> {
        require::positive("the time step", dt)?;
        if dt > self.stable_step() {
            let remedy =
                format!("With this grid and viscosity, use at most {:.3e}.", self.stable_step());
            return Err(Error::input(format!("a time step of {dt} is unstable"), remedy));
        }
        Ok(Self { dt, ..self })
    }

    /// The distance between grid points.
    pub fn spacing(&self) -> f64 {
        1.0 / (self.points as f64 - 1.0)
    }

    /// The exact travelling front ½(1 − tanh((x − centre − time/2)/4ν)), on the grid.
    pub fn front<T: Real>(&self, centre: f64, time: f64) -> Vec<T> {
        let at = |x: f64| 0.5 * (1.0 - ((x - centre - time / 2.0) / (4.0 * self.viscosity)).tanh());
        (0..self.points).map(|index| T::of(at(index as f64 * self.spacing()))).collect()
    }

    /// The root of (dt/dx)² + 2ν·dt/dx² = 1.
    fn stable_step(&self) -> f64 {
        self.viscosity.hypot(self.spacing()) - self.viscosity
    }

    /// What crosses the face between two points in a step, and its derivatives by each.
    fn flux<T: Real>(&self, left: T, right: T, dt: T) -> (T, T, T) {
        let (courant, quarter) = (dt / T::of(self.spacing()), T::of(0.25));
        let diffusion = courant * T::of(self.viscosity / self.spacing());
        let middle =
            (left + right) * T::of(0.5) - quarter * courant * (right * right - left * left);
        let pull = courant * middle * T::of(0.5);
        let slopes = (
            pull * (T::one() + courant * left) + diffusion,
            pull * (T::one() - courant * right) - diffusion,
        );
        (pull * middle - diffusion * (right - left), slopes.0, slopes.1)
    }

    /// Takes what `flux(values, face)` carries out of each cell into the next, and sets the ends.
    fn exchange<T: Real>(&self, values: &mut [T], inflow: T, flux: impl Fn(&[T], usize) -> T) {
        let mut entering = flux(values, 0);
        for cell in 1..self.points - 1 {
            let leaving = flux(values, cell);
            values[cell] += entering - leaving;
            entering = leaving;
        }
        (values[0], values[self.points - 1]) = (inflow, values[self.points - 2]);
    }
}

impl<T: Real> Step<T> for Burgers {
    fn variables(&self) -> usize {
        self.points
    }

    fn longest_step(&self) -> f64 {
        self.dt
    }

    fn step(&self, state: &mut [T], dt: T) -> Result<()> {
        self.exchange(state, T::one(), |u, face| self.flux(u[face], u[face + 1], dt).0);
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        self.exchange(perturbation, T::zero(), |du, face| {
            let (_, left, right) = self.flux(state[face], state[face + 1], dt);
            left * du[face] + right * du[face + 1]
        });
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let outflow = std::mem::take(&mut gradient[self.points - 1]);
        gradient[self.points - 2] += outflow;
        gradient[0] = T::zero();
        let mut before = T::zero();
        for face in 0..self.points - 1 {
            let ((_, left, right), after) =
                (self.flux(state[face], state[face + 1], dt), gradient[face + 1]);
            gradient[face] += left * (after - before);
            gradient[face + 1] += right * (after - before);
            before = after;
        }
    }
}

fixed_step_model!(Burgers {});
