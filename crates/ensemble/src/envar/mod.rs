//! Iterative 4DEnVar. Equation numbers are Nakano's (2021).

mod directions;
mod error_bars;
mod one_shot;
mod options;
mod responses;
mod surrogate;

pub(crate) use error_bars::{difference_error_bars, difference_jacobian};
pub use options::{Centre, ErrorBars, Penalty, Update};

use surrogate::EnsembleSurrogate;
use varda_core::internal::require;
use varda_core::{
    Error, Estimate, Monitor, Operator, Problem, Real, Residuals, Result, Seed, Solver,
};
use varda_optim::internal::Trials;
use varda_optim::{MajorizeMinimize, Stopping};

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
/// # Source
///
/// Nakano (2021), "Behavior of the iterative ensemble-based variational method in nonlinear
/// problems", Nonlin. Processes Geophys. 28, 93-109, <https://doi.org/10.5194/npg-28-93-2021>.
///
/// # Cost
///
/// An iteration takes one run a member and a few pilot runs. For n unknowns and m observations it
/// also takes about (n + m)·N² operations, and holds (2n + m)·N numbers. [`ErrorBars`] says what
/// the error bars cost.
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
/// - [`Numerical`](varda_core::ErrorKind::Numerical): every member fails, three ensembles running.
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

    /// Whether later ensembles can reach directions that the first one misses.
    fn redraws(&self) -> bool {
        matches!(self.update, Update::Guided | Update::Resampled)
    }

    fn check<T: Real>(&self) -> Result<()> {
        require::at_least("the number of members", self.members.unwrap_or(2), 2)?;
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

    /// Iterates on any residuals, of which the first `observed` belong to observations.
    fn iterate<T: Real>(
        &self,
        trials: Trials<T>,
        observed: usize,
        whitened: bool,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let mut surrogate = EnsembleSurrogate::new(self, trials, observed);
        let pilots = self.pilots.unwrap_or(if surrogate.members() > 8 { 4 } else { 2 });
        let driver = MajorizeMinimize::default().with_ladder(pilots).with_stopping(self.stopping);
        let estimate = driver.minimize(&mut surrogate, monitor)?;
        error_bars::add(self, estimate, surrogate.members(), surrogate.into_trials(), whitened)
    }
}

impl<T: Real, G: Operator<T>> Solver<T, G> for EnVar {
    fn solve_monitored(
        &self,
        problem: &Problem<T, G>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        self.check::<T>()?;
        if self.one_shot || self.ensemble_prior {
            return one_shot::solve_in_span(self, problem, monitor);
        }

        let residuals = Residuals::new(problem)?;
        let trials = Trials::start(&residuals, residuals.start(), residuals.bounds())?;
        let observed = problem.observations().size();
        residuals.minimize_with(monitor, |monitor| {
            self.iterate(trials, observed, residuals.is_whitened(), monitor)
        })
    }
}
