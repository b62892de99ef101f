//! Iterative 4DEnVar. Equation numbers are Nakano's (2021).

mod directions;
mod error_bars;
mod frame;
mod ladder;
pub(crate) mod local;
mod memory;
mod one_shot;
mod options;
mod pace;
mod predict;
mod responses;
mod surrogate;

pub(crate) use error_bars::{difference_error_bars, difference_jacobian};
pub use local::LocalEnVar;
pub use options::{Centre, ErrorBars, Penalty, Update};
pub use predict::Prediction;

use predict::{Rows, Solved, solve_extended};
use varda_core::internal::require;
use varda_core::{
    Error, Estimate, Monitor, Operator, Problem, Real, Residuals, Result, Seed, Solver,
};
use varda_optim::Stopping;

/// One compiled copy of each form serves every operator.
type AnyProblem<'a, T> = Problem<T, &'a dyn Operator<T>>;
type AnyResiduals<'a, T> = Residuals<'a, T, &'a dyn Operator<T>>;

/// So many ensembles in a row may lose every member before that is an error.
const MOST_BARREN: usize = 3;

/// The number of members, unless it is set or there are fewer unknowns.
const DEFAULT_MEMBERS: usize = 100;

/// Iterative ensemble-variational estimation, or 4DEnVar. It needs no derivatives.
///
/// Each iteration runs the model from N members round the estimate x. With X their perturbations
/// and Γ those of their outputs, both over √N (Eqs. 27-28), it solves
///
/// ```text
/// (σ²I + XᵀB⁻¹X + ΓᵀR⁻¹Γ)·w = ΓᵀR⁻¹(y − g(x)) − XᵀB⁻¹(x − xb)      (Eq. 62)
/// ```
///
/// and moves to x + X·w (Eq. 63). With no prior, the terms in B drop out (Eq. 30). A large enough
/// penalty σ² makes that step lower the cost (Eq. 64), and by default pilot runs find one.
///
/// With fewer members than unknowns, the default draws smooth directions, which lean on the prior's
/// leading modes. It remembers what each ensemble showed of the Jacobian, and steps with all of
/// that. Its error bars are the prior, narrowed only along what it explored
/// ([`Uncertainty::narrowed`](varda_core::Uncertainty::narrowed)). It ends with
/// [`Stop::Levelled`](varda_core::Stop::Levelled) once what is left to gain is small beside them,
/// unless a cost tolerance is set. Where an observation sees only what is near it, [`LocalEnVar`]
/// needs far fewer runs.
///
/// # Source
///
/// Nakano (2021), "Behavior of the iterative ensemble-based variational method in nonlinear
/// problems", Nonlin. Processes Geophys. 28, 93-109, <https://doi.org/10.5194/npg-28-93-2021>.
///
/// # Cost
///
/// An iteration takes one run a member and a few pilot runs. For n unknowns and m observations it
/// also takes about (n + m)·k² operations, and holds (2n + m)·k numbers. k is N, or the number of
/// directions in memory: up to 10N or 200. [`ErrorBars`] says what the error bars cost. A limit of
/// runs in the [`Stopping`] rules counts theirs too. Only the four retries of a start that fails
/// can exceed it.
///
/// # Example
///
/// The initial state of a chaotic model, from ten later observations of it and no adjoint:
///
/// ```
/// use varda_core::{Gaussian, Identity, Operator, Problem, Schedule, Solver, Window};
/// use varda_ensemble::EnVar;
/// use varda_models::Lorenz96;
///
/// let model = Lorenz96::new(40)?;
/// let truth: Vec<f64> = model.spun_up(1)?;
/// let window = Window::new(model, Schedule::every(0.02, 10)?, Identity::new(40))?;
/// let mut observed = vec![0.0; 400];
/// window.apply(&truth, &mut observed)?;
///
/// let problem = Problem::new(window, Gaussian::isotropic(observed, 0.5)?)?
///     .with_prior(Gaussian::isotropic(vec![0.0; 40], 5.0)?)?;
/// let estimate = EnVar::new(30).solve(&problem)?;
///
/// assert!(estimate.converged());
/// assert!(estimate.mean().iter().zip(&truth).all(|(found, truth)| (found - truth).abs() < 0.05));
/// # Ok::<(), varda_core::Error>(())
/// ```
///
/// # Errors
///
/// - [`Input`](varda_core::ErrorKind::Input): fewer than 2 members, a spread below the precision's
///   resolution, settings that contradict each other, a form that needs a prior and has none, or a
///   model that fails at the start and at four points near it.
/// - [`Numerical`](varda_core::ErrorKind::Numerical): every member fails, time after time.
///
/// Otherwise a member whose run fails is dropped and counted. Stopping short is no error:
/// [`Estimate::stop`] says why it happened.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct EnVar {
    members: Option<usize>,
    spread: Option<f64>,
    pilots: Option<usize>,
    update: Update,
    penalty: Penalty,
    centre: Centre,
    ensemble_prior: bool,
    one_shot: bool,
    error_bars: ErrorBars,
    seed: Seed,
    stopping: Stopping,
}

impl EnVar {
    /// The default method with this many members. `EnVar::default()` takes one for each unknown,
    /// up to 100.
    pub fn new(members: usize) -> Self {
        Self { members: Some(members), ..Self::default() }
    }

    /// The classic 4DEnVar: one linear analysis from an ensemble that is drawn from the prior
    /// (Eq. 21).
    pub fn one_shot(members: usize) -> Self {
        Self { one_shot: true, ..Self::new(members) }
    }

    /// Sets the perturbations' sd, in units of the prior's. The default is the root of the
    /// operator's resolution.
    #[must_use]
    pub fn with_spread(self, spread: f64) -> Self {
        Self { spread: Some(spread), ..self }
    }

    /// Sets how many penalties the adaptive rule tries together. The default is 4, or 2 with up
    /// to 8 members.
    #[must_use]
    pub fn with_pilot_runs(self, pilots: usize) -> Self {
        Self { pilots: Some(pilots), ..self }
    }

    /// Sets how the ensemble changes.
    #[must_use]
    pub fn with_update(self, update: Update) -> Self {
        Self { update, ..self }
    }

    /// Sets how the penalty is chosen.
    #[must_use]
    pub fn with_penalty(self, penalty: Penalty) -> Self {
        Self { penalty, ..self }
    }

    /// Sets what the outputs are measured from.
    #[must_use]
    pub fn with_centre(self, centre: Centre) -> Self {
        Self { centre, ..self }
    }

    /// Takes the first ensemble as the prior, XᵀB⁻¹X ≈ I (Eq. 67 and Appendix A), so that B⁻¹
    /// plays no part. The cost is then that of this low-rank prior. It needs [`Update::Scaled`] or
    /// [`Update::Transformed`].
    #[must_use]
    pub fn with_ensemble_prior(self, ensemble_prior: bool) -> Self {
        Self { ensemble_prior, ..self }
    }

    /// Sets where the error bars come from.
    #[must_use]
    pub fn with_error_bars(self, error_bars: ErrorBars) -> Self {
        Self { error_bars, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Sets the stopping rules.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Solves the problem, and gives the value and the sd of outputs that are not fitted too, such
    /// as withheld observations and forecasts. They ride along with every run, and take none.
    ///
    /// `extended` is run in place of the problem's operator. It gives that operator's outputs, and
    /// then the further ones. A run in which any of them is not finite has failed. The sds allow
    /// for the directions that the members never explored.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use varda_core::{FnOperator, Gaussian, Problem};
    /// use varda_ensemble::EnVar;
    ///
    /// // A decay that is observed at times 0, 1 and 2, and forecast for time 3.
    /// let decay = |x: &[f64], y: &mut [f64]| {
    ///     for (time, y) in y.iter_mut().enumerate() {
    ///         *y = x[0] * (-x[1] * time as f64).exp();
    ///     }
    /// };
    /// let observed = Gaussian::isotropic(vec![8.0, 4.0, 2.0], 0.1)?;
    /// let problem = Problem::new(FnOperator::new(2, 3, decay), observed)?;
    /// let found = EnVar::default().solve_predicting(
    ///     &problem.with_start(vec![5.0, 0.5])?,
    ///     &FnOperator::new(2, 4, decay),
    ///     &mut |_, _| ControlFlow::Continue(()),
    /// )?;
    ///
    /// assert!((found.values[3] - 1.0).abs() < 1e-6);
    /// assert!(found.sds[3].is_some_and(|sd| sd > 0.03 && sd < 0.1));
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    pub fn solve_predicting<T: Real, G: Operator<T>>(
        &self,
        problem: &Problem<T, G>,
        extended: &dyn Operator<T>,
        monitor: &mut Monitor<T>,
    ) -> Result<Prediction<T>> {
        solve_extended(problem, extended, |problem, rows| self.solve_rows(problem, rows, monitor))
    }

    fn asked_members(&self) -> usize {
        self.members.unwrap_or(DEFAULT_MEMBERS)
    }

    fn spread(&self, resolution: f64) -> f64 {
        self.spread.unwrap_or(resolution.sqrt())
    }

    fn pilots(&self, members: usize) -> usize {
        self.pilots.unwrap_or(if members > 8 { 4 } else { 2 })
    }

    /// Whether no setting chooses one of the paper's own forms.
    fn is_default_form(&self) -> bool {
        self.update == Update::Guided
            && self.penalty == Penalty::Adaptive
            && self.centre == Centre::Estimate
            && !(self.one_shot || self.ensemble_prior)
    }

    /// Whether later ensembles can reach directions that the first one misses.
    fn redraws(&self) -> bool {
        matches!(self.update, Update::Guided | Update::Resampled)
    }

    fn check<T: Real>(&self) -> Result<()> {
        require::at_least("the number of members", self.members.unwrap_or(2), 2)?;
        require::at_least("the number of penalties in the ladder", self.pilots.unwrap_or(1), 1)?;
        require::positive("the spread", self.spread.unwrap_or(1.0))?;
        if let Some(spread) = self.spread
            && spread < 100.0 * T::epsilon().as_f64()
        {
            let cause = format!(
                "a spread of {spread:e} of the prior's is below the resolution of {}",
                std::any::type_name::<T>()
            );
            return Err(Error::input(
                cause,
                "Leave the spread at its default, raise it, or use f64.",
            ));
        }
        if let Update::Scaled(factor) = self.update {
            require::positive("the ensemble's scaling factor", factor)?;
        }
        if let Penalty::Constant(value) | Penalty::Misfit { delta: value, .. } = self.penalty {
            require::not_negative("the penalty", value)?;
        }
        if self.ensemble_prior && self.redraws() {
            return Err(Error::input(
                "an ensemble that is redrawn cannot be the prior",
                "Use a scaled or transformed update.",
            ));
        }
        Ok(())
    }

    /// Chooses the form, and solves with it.
    fn solve_rows<T: Real>(
        &self,
        problem: &AnyProblem<T>,
        rows: Rows,
        monitor: &mut Monitor<T>,
    ) -> Result<Solved<T>> {
        self.check::<T>()?;
        if self.one_shot || self.ensemble_prior {
            return one_shot::solve_in_span(self, problem, rows, monitor);
        }
        let residuals = Residuals::new(problem)?;
        let size = residuals.shape().inputs;

        // The limit of runs may not allow a member for each unknown either.
        let is_small =
            self.asked_members() < size || self.stopping.runs_left(1) < size + self.pilots(size);
        let has_frame = problem.prior().is_none_or(|prior| prior.covariance().rank() == size);
        if self.is_default_form() && is_small && has_frame {
            memory::solve(self, problem, &residuals, rows, monitor)
        } else {
            surrogate::solve(self, &residuals, rows, monitor)
        }
    }
}

fn any_problem<T: Real, G: Operator<T>>(problem: &Problem<T, G>) -> Result<AnyProblem<'_, T>> {
    problem.with_data(problem.operator() as &dyn Operator<T>, problem.observations().clone())
}

impl<T: Real, G: Operator<T>> Solver<T, G> for EnVar {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let rows = Rows::without_predictions(problem.observations().size());
        Ok(self.solve_rows(&any_problem(problem)?, rows, monitor)?.estimate)
    }
}
