mod grid;
mod members;
mod tiles;

use crate::stepping::{Step, fixed_step_model};
use varda_core::internal::simd::Level;
use varda_core::internal::{require, vector};
use varda_core::{Error, MatrixMut, MatrixRef, Model, Real, Result, Seed};

/// dx_i/dt = (x_{i+1} − x_{i−2})·x_{i−1} − x_i + F on a ring (Lorenz 1996), by fourth-order
/// Runge-Kutta.
///
/// An ensemble runs with its members in the SIMD lanes, and a single state with its grid points
/// there.
#[derive(Clone, Copy, Debug)]
pub struct Lorenz96 {
    points: usize,
    /// F, or `None` if it is the state's last variable.
    forcing: Option<f64>,
    dt: f64,
    level: Level,
}

impl Lorenz96 {
    /// A ring of `points` variables, with F = 8 and steps of 0.01.
    pub fn new(points: usize) -> Result<Self> {
        require::at_least("the number of variables", points, 4)?;
        Ok(Self { points, forcing: Some(8.0), dt: 0.01, level: Level::best() })
    }

    /// Sets the forcing F.
    pub fn with_forcing(self, forcing: f64) -> Result<Self> {
        require::finite("the forcing", &[forcing])?;
        Ok(Self { forcing: Some(forcing), ..self })
    }

    /// Carries F as one more variable at the end of the state, so that it can be estimated.
    #[must_use]
    pub fn with_unknown_forcing(self) -> Self {
        Self { forcing: None, ..self }
    }

    /// Sets the longest time step. At F = 8, steps beyond about 0.14 are unstable, and those above
    /// 0.2 are refused.
    pub fn with_time_step(self, dt: f64) -> Result<Self> {
        require::positive("the time step", dt)?;
        if dt > 0.2 {
            return Err(Error::input(
                format!("a time step of {dt} is unstable"),
                "Use 0.05 or less.",
            ));
        }
        Ok(Self { dt, ..self })
    }

    #[doc(hidden)]
    pub fn with_level(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// A random state on the attractor. An unknown forcing is set to 8.
    pub fn spun_up<T: Real>(&self, seed: impl Into<Seed>) -> Result<Vec<T>> {
        let mut state: Vec<f64> = seed.into().stream().normals(self.points);
        if self.forcing.is_none() {
            state.push(8.0);
        }
        self.advance(&mut state, 0.0, 20.0)?;
        Ok(vector::cast(&state))
    }

    fn at<'a, T: Real>(&self, state: &'a [T]) -> grid::At<'a, T> {
        grid::At { state: &state[..self.points], forcing: self.forcing_in(state) }
    }

    fn forcing_in<T: Real>(&self, state: &[T]) -> T {
        self.forcing.map_or_else(|| state[self.points], T::of)
    }
}

impl<T: Real> Step<T> for Lorenz96 {
    fn variables(&self) -> usize {
        self.points + usize::from(self.forcing.is_none())
    }

    fn longest_step(&self) -> f64 {
        self.dt
    }

    fn step(&self, state: &mut [T], dt: T) -> Result<()> {
        let forcing = self.forcing_in(state);
        tiles::sweep(self.level, &mut state[..self.points], dt, &grid::Forward { forcing });
        Ok(())
    }

    fn step_tangent(&self, state: &[T], dt: T, perturbation: &mut [T]) {
        let (vector, extra) = perturbation.split_at_mut(self.points);
        let forcing = extra.first().copied().unwrap_or_default();
        tiles::sweep(self.level, vector, dt, &grid::Tangent { at: self.at(state), forcing });
    }

    fn step_adjoint(&self, state: &[T], dt: T, gradient: &mut [T]) {
        let (vector, extra) = gradient.split_at_mut(self.points);
        let adjoint = grid::Adjoint { at: self.at(state), by_forcing: !extra.is_empty() };
        let by_forcing = tiles::sweep(self.level, vector, dt, &adjoint);
        if let [total] = extra {
            *total += by_forcing;
        }
    }
}

fixed_step_model!(Lorenz96 {
    fn block_size(&self) -> usize {
        self.level.lanes::<T>()
    }

    fn advance_block(
        &self,
        states: MatrixMut<T>,
        from: f64,
        times: &[f64],
        visit: &mut dyn FnMut(usize, MatrixRef<T>),
    ) -> Result<()> {
        require::length("each member", states.rows(), Step::<T>::variables(self))?;
        self.level.run(members::Run { model: self, states, from, times, visit })
    }
});
