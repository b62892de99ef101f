use crate::stepping::{Step, fixed_step_model};
use varda_core::internal::require;
use varda_core::{Error, Real, Result};

/// Burgers' equation u_t + u·u_x = ν·u_xx on [0, 1], by Lax-Wendroff in flux form with centred
/// viscosity (Zupanski, Navon and Zupanski 2008, Eq. 25).
///
/// The inflow at x = 0 is held at u = 1, and the outflow has no gradient.
#[derive(Clone, Copy, Debug)]
pub struct Burgers {
    points: usize,
    viscosity: f64,
    dt: f64,
}

/// What crosses the face between two points in a step, with its derivatives by their values.
struct Flux<T> {
    amount: T,
    by_left: T,
    by_right: T,
}

impl Burgers {
    /// A grid of `points`, with a stable step: a fifth of the spacing, or less if the viscosity
    /// needs it.
    pub fn new(points: usize, viscosity: f64) -> Result<Self> {
        require::at_least("the number of points", points, 3)?;
        require::positive("the viscosity", viscosity)?;
        let mut model = Self { points, viscosity, dt: 0.0 };
        let substeps = (model.spacing() / model.stable_step()).ceil().max(5.0);
        model.dt = model.spacing() / substeps;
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

    fn flux<T: Real>(&self, left: T, right: T, dt: T) -> Flux<T> {
        let courant = dt / T::of(self.spacing());
        let diffusion = courant * T::of(self.viscosity / self.spacing());

        // Lax-Wendroff's u at the face, half a step on. It carries ½u²·dt/dx across.
        let mean = (left + right) * T::of(0.5);
        let at_face = mean - T::of(0.25) * courant * (right * right - left * left);
        let carried = courant * at_face * T::of(0.5);

        Flux {
            amount: carried * at_face - diffusion * (right - left),
            by_left: carried * (T::one() + courant * left) + diffusion,
            by_right: carried * (T::one() - courant * right) - diffusion,
        }
    }

    /// Takes what `flux(values, face)` carries out of each cell into the next, and sets the ends.
    fn exchange<T: Real>(&self, values: &mut [T], inflow: T, flux: impl Fn(&[T], usize) -> T) {
        let mut entering = flux(values, 0);
        for cell in 1..self.points - 1 {
            let leaving = flux(values, cell);
            values[cell] += entering - leaving;
            entering = leaving;
        }
        values[0] = inflow;
        values[self.points - 1] = values[self.points - 2];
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
        self.exchange(state, T::one(), |u, face| self.flux(u[face], u[face + 1], dt).amount);
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        self.exchange(perturbation, T::zero(), |du, face| {
            let flux = self.flux(state[face], state[face + 1], dt);
            flux.by_left * du[face] + flux.by_right * du[face + 1]
        });
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        // The last point copies its neighbour, and the first is held.
        let outflow = std::mem::take(&mut gradient[self.points - 1]);
        gradient[self.points - 2] += outflow;
        gradient[0] = T::zero();

        // What crosses a face is lost by the cell before it, and gained by the cell after it.
        let mut before = T::zero();
        for face in 0..self.points - 1 {
            let flux = self.flux(state[face], state[face + 1], dt);
            let after = gradient[face + 1];
            gradient[face] += flux.by_left * (after - before);
            gradient[face + 1] += flux.by_right * (after - before);
            before = after;
        }
    }
}

fixed_step_model!(Burgers {});
