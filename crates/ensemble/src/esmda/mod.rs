//! The ensemble smoother with multiple data assimilation.

mod localization;
mod solver;

pub use localization::Localization;

use crate::enkf::by_gain;
use crate::observed::{Observed, independent};
use varda_core::internal::require;
use varda_core::{Gaussian, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::transform_members;

/// The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).
///
/// It assimilates the same observations α times, each time with their covariance multiplied by α:
///
/// ```text
/// xⱼ ← xⱼ + C_xy·(C_yy + α·R)⁻¹·(y + √α·εⱼ − g(xⱼ)),    εⱼ ~ N(0, R)
/// ```
///
/// On a linear problem the members end as a sample of the posterior.
///
/// # Cost
///
/// With N members, n unknowns and p observations, a step takes N + 1 runs and O((n + p)·N²)
/// arithmetic, or O(n·p·N) with a [`Localization`]. One more run gives the final cost.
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
        Self { members, steps: 4, localization: None, seed: Seed::default() }
    }

    /// Sets the number of steps.
    #[must_use]
    pub fn with_steps(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    /// Tapers the gain, a block of unknowns at a time.
    #[must_use]
    pub fn with_localization(self, localization: Localization) -> Self {
        Self { localization: Some(localization), ..self }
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

        // Whiten by α·R, where α is the number of steps.
        let mut observed = Observed::new(predicted, observations)?;
        observed.scale(T::of(self.steps as f64).sqrt().recip());
        let innovations = observed.perturbed_innovations(self.seed.split(0).split(step));

        if let Some(localization) = &self.localization {
            independent(observations, "localisation")?;
            return localization.update(ensemble, &observed, &innovations);
        }
        transform_members(ensemble, by_gain(&observed, &innovations)?.view());
        Ok(())
    }
}
