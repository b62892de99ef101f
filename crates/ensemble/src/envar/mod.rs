mod directions;
mod error_bars;
mod one_shot;
mod surrogate;

pub(crate) use error_bars::{difference_error_bars, difference_jacobian};
use surrogate::EnsembleSurrogate;
use varda_core::internal::require;
use varda_core::{
    Error, Estimate, Monitor, Operator, Problem, Real, Residuals, Result, Seed, Solver,
};
use varda_optim::internal::Trials;
use varda_optim::{MajorizeMinimize, Stopping};

/// How the ensemble's perturbations change from one iteration to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Update {
    /// New directions each time: the last three steps, some orthogonal to the last ensemble, and the rest at random.
    /// With a member for each unknown, the unknowns themselves: that is Levenberg-Marquardt by finite differences.
    #[default]
    Guided,
    /// Independent random draws each time (Eq. 36).
    Resampled,
    /// The first ensemble, multiplied by this factor each time (Eq. 32): 1 keeps it fixed. The estimate stays in its span.
    Scaled(f64),
    /// The first ensemble, shrunk by the ensemble transform (Eqs. 34-35). The estimate stays in its span.
    Transformed,
}

/// How the penalty σ² on the weights is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Penalty {
    /// By pilot runs on a ladder of values. The cost never rises.
    #[default]
    Adaptive,
    /// This value. Zero gives Gauss-Newton steps.
    Constant(f64),
    /// The paper's rule (Eq. 70): δ²·|misfit|·tr(ΓᵀR⁻¹Γ).
    Misfit {
        /// δ.
        delta: f64,
        /// The misfit is that of this many of the last observations. The paper takes those of the last time.
        last: usize,
    },
}

/// What the members' outputs are measured from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Centre {
    /// The run from the current estimate.
    #[default]
    Estimate,
    /// Their own mean (Sect. 5). The perturbations are then made to sum to zero.
    Members,
}

/// Where an ensemble solver's error bars come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum ErrorBars {
    /// `Hessian` if that costs no more than 20 iterations and 100 million entries; else `Ensemble` if there is a prior.
    #[default]
    Automatic,
    /// The Gauss-Newton Hessian, from one more run for each unknown.
    Hessian,
    /// Draws from the prior, shrunk by the ensemble transform. They are too narrow if the data inform more directions
    /// than there are members, and are marked as sampled.
    Ensemble,
    /// None, and no runs for them.
    Skip,
}

/// Iterative ensemble-variational estimation (Nakano 2021). It needs no derivatives.
///
/// An iteration costs one run a member and a few pilot runs. A member whose run fails is dropped and counted.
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
    /// The default method with this many members. `EnVar::default()` takes one for each unknown, up to 100.
    pub fn new(members: usize) -> Self {
        Self { members: Some(members), ..Self::default() }
    }

    /// The classic 4DEnVar: one linear analysis from an ensemble that is drawn from the prior (Eq. 21).
    pub fn one_shot(members: usize) -> Self {
        Self { one_shot: true, ..Self::new(members) }
    }

    /// Sets the perturbations' sd, in units of the prior's. The default is the root of the operator's resolution.
    #[must_use]
    pub fn with_spread(self, spread: f64) -> Self {
        Self { spread: Some(spread), ..self }
    }

    /// Sets how many penalties the adaptive rule tries together. The default is 4, or 2 with up to 8 members.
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

    /// Takes the first ensemble as the prior, XᵀB⁻¹X ≈ I (Eq. 67 and Appendix A), so that B⁻¹ plays no part. The cost is
    /// then that of this low-rank prior. It needs [`Update::Scaled`] or [`Update::Transformed`].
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

    fn check<T: Real>(&self) -> Result<()> {
        require::at_least("the number of members", self.members.unwrap_or(2), 2)?;
        require::positive("the spread", self.spread.unwrap_or(1.0))?;
        if let Some(spread) = self.spread.filter(|&spread| spread < 100.0 * T::epsilon().as_f64()) {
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
        if self.ensemble_prior && matches!(self.update, Update::Guided | Update::Resampled) {
            return Err(Error::input(
                "an ensemble that is redrawn cannot be the prior",
                "Use a scaled or transformed update.",
            ));
        }
        Ok(())
    }

    /// Iterates on any residuals, of which the first `observed` belong to observations.
    pub(crate) fn iterate<T: Real>(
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
