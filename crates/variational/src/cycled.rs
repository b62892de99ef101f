use crate::FourDVar;
use varda_core::internal::lag::Lag;
use varda_core::internal::require;
use varda_core::{
    AdjointModel, Differentiable, Filter, Gaussian, MatrixMut, MatrixRef, Problem, Real, Result,
    Schedule, Solver, Window,
};
use varda_optim::{Descent, Stopping};

/// Replaces `state`, which is the background, by the minimum of ½|x − xb|²_B + ½|y − g(x)|²_R.
fn solve<T: Real>(
    operator: impl Differentiable<T>,
    observations: &Gaussian<T>,
    background: &Gaussian<T>,
    state: &mut [T],
) -> Result<()> {
    let problem = Problem::new(operator, observations.clone())?
        .with_prior(background.with_mean(state.to_vec())?)?;

    // The analysis only starts the next forecast, so a thousandth of the gradient is close enough.
    let stopping = Stopping::default().with_gradient_tolerance(1e-3);
    let solver = FourDVar::new(Descent::default().with_stopping(stopping)).with_error_bars(false);
    state.copy_from_slice(solver.solve(&problem)?.mean());
    Ok(())
}

/// Cycled 3D-Var: a filter with a fixed background covariance. One member is enough; more are
/// analysed each alone.
///
/// The analysis minimises ½|x − xb|²_B + ½|y − h(x)|²_R, where xb is the forecast.
///
/// # Cost
/// One L-BFGS minimisation for each member and cycle. Each iteration takes h, its adjoint, B^½ and
/// its transpose.
///
/// # Errors
/// An input error if the sizes do not fit, and any error of the observation operator at the
/// forecast.
///
/// # Example
/// ```
/// use varda_core::{Filter, Gaussian, Identity, MatrixMut};
/// use varda_variational::CycledThreeDVar;
///
/// let mut filter = CycledThreeDVar::new(Gaussian::isotropic(vec![0.0; 2], 2.0)?);
/// let mut state = [0.0f64, 10.0];
/// let observations = Gaussian::isotropic(vec![5.0, 5.0], 1.0)?;
/// filter.analyze(MatrixMut::from_column(&mut state), &Identity::new(2), &observations)?;
///
/// // The gain is B/(B + R) = 4/5.
/// assert!((state[0] - 4.0).abs() < 0.01 && (state[1] - 6.0).abs() < 0.01);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone)]
pub struct CycledThreeDVar<T> {
    background: Gaussian<T>,
}

varda_core::opaque_debug!(CycledThreeDVar<T>);

impl<T: Real> CycledThreeDVar<T> {
    /// Takes the covariance of `background`. Its mean plays no part.
    pub fn new(background: Gaussian<T>) -> Self {
        Self { background }
    }
}

impl<T: Real, H: Differentiable<T>> Filter<T, H> for CycledThreeDVar<T> {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        for state in ensemble.columns_mut() {
            solve(operator, observations, &self.background, state)?;
        }
        Ok(())
    }
}

/// Cycled 4D-Var over a sliding window. Each observation is used once, as it enters at the window's
/// end.
///
/// The analysis minimises ½|x − xb|²_B + ½|y − h(M(x))|²_R over the state x at the window's start,
/// where xb is the last cycle's solution, moved on to that time.
///
/// # Cost
/// One L-BFGS minimisation for each member and cycle. Each iteration runs the model and its adjoint
/// over `lag` cycles.
///
/// # Errors
/// An input error if `lag` is 0, if no forecast came before the analysis, or if the sizes do not
/// fit; and a run error if the model blows up.
///
/// # Example
/// A pendulum's rate, from its angle alone. The cycle driver of varda-ensemble runs this loop for
/// you.
/// ```
/// use varda_core::{Filter, Gaussian, MatrixMut, MatrixRef, Model, Schedule};
/// use varda_models::{Pendulum, Pointwise, Response};
/// use varda_variational::CycledFourDVar;
///
/// let model = Pendulum::new(2.0)?;
/// let angle = Pointwise::new(2, vec![0], Response::Linear)?;
/// let background = Gaussian::diagonal(vec![0.0; 2], vec![0.3, 0.6])?;
/// let filter: &mut dyn Filter<f64, Pointwise> = &mut CycledFourDVar::new(model, background, 2);
///
/// let mut truth = [1.0f64, 0.0];
/// let mut state = [0.6, 0.5];
/// for (from, to) in Schedule::every(0.5, 40)?.legs() {
///     filter.before_forecast(MatrixRef::from_column(&state), from, to);
///     model.advance(&mut state, from, to)?;
///     model.advance(&mut truth, from, to)?;
///     let observations = Gaussian::isotropic(vec![truth[0]], 0.1)?;
///     filter.analyze(MatrixMut::from_column(&mut state), &angle, &observations)?;
/// }
/// assert!((state[1] - truth[1]).abs() < 0.01);
/// # Ok::<(), varda_core::Error>(())
/// ```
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
        for state in states.columns_mut() {
            solve(&window, observations, &self.background, state)?;
        }

        // The analysis is the run from the new start of the window to its end.
        ensemble.as_mut_slice().copy_from_slice(states.as_slice());
        self.model.advance_many(ensemble, from, to)?.into_result()
    }

    fn before_forecast(&mut self, ensemble: MatrixRef<T>, from: f64, to: f64) {
        self.past.push(self.lag, ensemble, from, to);
    }
}
