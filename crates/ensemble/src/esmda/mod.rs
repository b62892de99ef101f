//! The ensemble smoother with multiple data assimilation.

mod correlation;
mod ensemble;
mod localization;
mod smoothed;
mod solver;

pub use localization::Localization;
pub use smoothed::Smoothed;

use crate::enkf::by_gain;
use crate::observed::{Observed, independent};
use varda_core::internal::require;
use varda_core::{Gaussian, Matrix, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::transform_members;

/// The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).
///
/// It assimilates the same observations α times, each time with their covariance multiplied by α:
///
/// ```text
/// xⱼ ← xⱼ + C_xy·(C_yy + α·R)⁻¹·(y + √α·εⱼ − g(xⱼ)),    εⱼ ~ N(0, R)
/// ```
///
/// On a linear problem the members end as a sample of the posterior, if there are enough of
/// them. Too few collapse: [`smooth`](Self::smooth) tells when they have, and a [`Localization`]
/// prevents it.
///
/// # Cost
///
/// With N members, n unknowns and p observations, a step takes N + 1 runs and O((n + p)·N²)
/// arithmetic, or O(n·p·N) with a [`Localization`]. One by correlation adds a solve of at most
/// N equations for each unknown. One more run gives the final cost.
///
/// # Example
///
/// The rate of a decay, from three readings:
///
/// ```
/// use varda_ensemble::EsMda;
/// use varda_ensemble::varda_core::{FnOperator, Gaussian, Problem, Solver};
///
/// let decay = FnOperator::new(1, 3, |rate: &[f64], left: &mut [f64]| {
///     left.copy_from_slice(&[1.0, 2.0, 4.0].map(|time| (-rate[0] * time).exp()));
/// });
/// let problem = Problem::new(decay, Gaussian::isotropic(vec![0.61, 0.37, 0.14], 0.02)?)?
///     .with_prior(Gaussian::isotropic(vec![0.7], 0.2)?)?;
///
/// let estimate = EsMda::default().solve(&problem)?;
/// let sd = estimate.sd()[0].unwrap();
/// assert!((estimate.mean()[0] - 0.5).abs() < 2.0 * sd && sd < 0.03);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// - Fewer than 2 members, no steps, or an unknown without a prior.
/// - A limit of runs that does not allow one step.
/// - A step in which the runs of fewer than 2 members succeed.
/// - A localisation with correlated observation errors, or with the wrong number of positions.
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct EsMda {
    members: usize,
    steps: usize,
    localization: Option<Localization>,
    only_if_needed: bool,
    max_runs: Option<usize>,
    final_runs: bool,
    seed: Seed,
}

/// 100 members and 4 steps.
impl Default for EsMda {
    fn default() -> Self {
        Self::new(100)
    }
}

impl EsMda {
    /// Four steps with this many members.
    pub fn new(members: usize) -> Self {
        Self {
            members,
            steps: 4,
            localization: None,
            only_if_needed: false,
            max_runs: None,
            final_runs: false,
            seed: Seed::default(),
        }
    }

    /// Sets the number of steps.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Localises every update.
    #[must_use]
    pub fn with_localization(self, localization: Localization) -> Self {
        Self { localization: Some(localization), only_if_needed: false, ..self }
    }

    /// Localises only if the members are too few, as their first runs show: they are no more than
    /// the unknowns, and an unknown that nothing depends on would lose over a fifth of its
    /// variance. Correlated observation errors rule it out. [`update`](Self::update), which sees
    /// one step alone, always localises.
    #[must_use]
    pub fn with_localization_if_needed(self, localization: Localization) -> Self {
        Self { localization: Some(localization), only_if_needed: true, ..self }
    }

    /// Makes at most this many model runs. If the steps need more, the data are assimilated in
    /// full in fewer steps, and the estimate's stop is [`RunLimit`](varda_core::Stop::RunLimit).
    #[must_use]
    pub fn with_max_runs(self, runs: usize) -> Self {
        Self { max_runs: Some(runs), ..self }
    }

    /// Runs the final members too, for [`Smoothed::outputs`].
    #[must_use]
    pub fn with_final_runs(self, final_runs: bool) -> Self {
        Self { final_runs, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Takes step number `step` on your own ensemble, in place. Rows without spread keep their
    /// exact values.
    pub fn update<T: Real>(
        &self,
        step: usize,
        ensemble: MatrixMut<T>,
        predicted: MatrixRef<T>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        require::at_least("the number of steps", self.steps, 1)?;
        require::length("the set of members", ensemble.cols(), predicted.cols())?;
        let observed = Observed::new(predicted, observations)?;
        if let Some(localization) = &self.localization {
            independent(observations, "localisation")?;
            localization.check(ensemble.rows(), observations.size())?;
        }
        self.draw_update(observed, step, self.steps).apply(ensemble, self.localization.as_ref())
    }

    /// Whitens by α·R, where α is the number of steps, and perturbs the observations.
    fn draw_update<T: Real>(
        &self,
        mut observed: Observed<T>,
        step: usize,
        steps: usize,
    ) -> Step<T> {
        observed.scale(T::of(steps as f64).sqrt().recip());
        let innovations = observed.perturbed_innovations(self.seed.split(0).split(step));
        Step { observed, innovations }
    }
}

/// One stochastic update, which serves any quantity that the members carry.
struct Step<T> {
    observed: Observed<T>,
    innovations: Matrix<T>,
}

impl<T: Real> Step<T> {
    fn apply(&self, ensemble: MatrixMut<T>, localization: Option<&Localization>) -> Result<()> {
        if let Some(localization) = localization {
            return localization.update(ensemble, &self.observed, &self.innovations);
        }
        transform_members(ensemble, by_gain(&self.observed, &self.innovations)?.view());
        Ok(())
    }
}
