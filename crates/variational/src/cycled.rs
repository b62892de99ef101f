use crate::FourDVar;
use varda_core::internal::lag::Lag;
use varda_core::internal::require;
use varda_core::{
    AdjointModel, Differentiable, Filter, Gaussian, MatrixMut, MatrixRef, Problem, Real, Result,
    Schedule, Solver, Window,
};
use varda_optim::{Descent, Stopping};

fn solve<T: Real>(
    operator: impl Differentiable<T>,
    observations: &Gaussian<T>,
    background: &Gaussian<T>,
    state: &mut [T],
) -> Result<()> {
    let problem = Problem::new(operator, observations.clone())?
        .with_prior(background.with_mean(state.to_vec())?)?;
    // The analysis only starts the next forecast, so a thousandth of the gradient is close enough.
    let minimizer =
        Descent::default().with_stopping(Stopping::default().with_gradient_tolerance(1e-3));
    state.copy_from_slice(FourDVar::new(minimizer).solve(&problem)?.mean());
    Ok(())
}

/// Cycled 3D-Var: a filter with a fixed background covariance. One member is enough; more are analysed each alone.
#[derive(Clone)]
pub struct CycledThreeDVar<T>(Gaussian<T>);

varda_core::opaque_debug!(CycledThreeDVar<T>);

impl<T: Real> CycledThreeDVar<T> {
    /// Takes the covariance of `background`. Its mean plays no part.
    pub fn new(background: Gaussian<T>) -> Self {
        Self(background)
    }
}

impl<T: Real, H: Differentiable<T>> Filter<T, H> for CycledThreeDVar<T> {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        ensemble.columns_mut().try_for_each(|state| solve(operator, observations, &self.0, state))
    }
}

/// Cycled 4D-Var over a sliding window. Each observation is used once, as it enters at the window's end.
#[derive(Clone)]
pub struct CycledFourDVar<T, M> {
    model: M,
    background: Gaussian<T>,
    lag: usize,
    past: Lag<T>,
}

varda_core::opaque_debug!(CycledFourDVar<T, M>);

impl<T: Real, M: AdjointModel<T>> CycledFourDVar<T, M> {
    /// The unknown is the state `lag` cycles ago, with the covariance of `background`.
    pub fn new(model: M, background: Gaussian<T>, lag: usize) -> Self {
        Self { model, background, lag, past: Lag::default() }
    }
}

impl<T: Real, M: AdjointModel<T>, H: Differentiable<T>> Filter<T, H> for CycledFourDVar<T, M> {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let (states, from, to) = self.past.window(self.lag, &self.model)?;
        require::length("the ensemble", ensemble.as_slice().len(), states.as_slice().len())?;
        let window = Window::new(&self.model, Schedule::at(from, vec![to])?, operator)?;
        states
            .columns_mut()
            .try_for_each(|state| solve(&window, observations, &self.background, state))?;
        ensemble.as_mut_slice().copy_from_slice(states.as_slice());
        self.model.advance_many(ensemble, from, to)?.into_result()
    }

    fn before_forecast(&mut self, ensemble: MatrixRef<T>, from: f64, to: f64) {
        self.past.push(self.lag, ensemble, from, to);
    }
}
