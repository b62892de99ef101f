//! The inverse Hessian that the pairs of BFGS define.

use crate::form::{CompactForm, Form};
use crate::full_cycle::FullCycle;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Error, Real, Result};
use varda_optim::internal::Compact;
use varda_optim::{DiagonalRule, Pairs};

/// The inverse Hessian that BFGS pairs define, around a starting diagonal (Bousserez et al. 2015,
/// Eq. 15). A [`DiagonalRule`] finds that diagonal (Eqs. 16-21).
///
/// It takes no model run. With n unknowns and m pairs, one update of LAST_DIAG takes O(n·m²)
/// operations, and its first cycle makes m of them. The other rules take O(n·m) a cycle.
///
/// ```
/// use varda_core::{Gaussian, Problem, SparseMatrix};
/// use varda_covariance::{BfgsEstimator, Hessian};
/// use varda_optim::Pairs;
///
/// // The kth of 40 unknowns is measured with a gain of k/10, so its variance is 1/(1 + gain²).
/// let gain = |k: usize| k as f64 / 10.0;
/// let gains = SparseMatrix::from_rows(40, (0..40).map(|k| [(k, gain(k))]))?;
/// let problem = Problem::new(gains, Gaussian::isotropic(vec![0.0; 40], 1.0)?)?
///     .with_prior(Gaussian::isotropic(vec![0.0; 40], 1.0)?)?;
/// let hessian = Hessian::at(&problem, &[0.0; 40])?;
///
/// // BFGS_HYBRID pools the pairs of a few perturbed inversions.
/// let mut pooled = Pairs::default();
/// for seed in 0..3 {
///     let (_, pairs) = hessian.inversion(8, seed)?;
///     pooled.append(pairs)?;
/// }
/// let posterior = BfgsEstimator::default().posterior(&hessian, &pooled)?;
///
/// // On average the prior's sds are over twice too high, and these are within 10%.
/// let error = |(k, sd): (usize, f64)| (sd * gain(k).hypot(1.0) - 1.0).abs();
/// let total: f64 = posterior.sd().into_iter().enumerate().map(error).sum();
/// assert!(total / 40.0 < 0.1);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct BfgsEstimator {
    rule: DiagonalRule,
    cycles: usize,
    growing: bool,
    capped: bool,
    scalar_start: bool,
}

/// LAST_DIAG for 60 cycles, capped. That is LAST_DIAG_CYC, or on pooled pairs BFGS_HYBRID, with
/// the shortcut that [`BfgsEstimator::with_growing_cycles`] describes.
impl Default for BfgsEstimator {
    fn default() -> Self {
        Self::new(DiagonalRule::LastDiag).with_cycles(60).with_cap(true)
    }
}

impl BfgsEstimator {
    /// One pass through the pairs with this rule, from the prior variances.
    pub fn new(rule: DiagonalRule) -> Self {
        Self { rule, cycles: 1, growing: false, capped: false, scalar_start: false }
    }

    /// Passes through the pairs this many times (section 4.1.5).
    #[must_use]
    pub fn with_cycles(self, cycles: usize) -> Self {
        Self { cycles, ..self }
    }

    /// Has LAST_DIAG's later cycles take 1, 2, … m pairs like its first, as in the paper.
    /// Otherwise each is one update with all the pairs, which is about m/5 times cheaper, but
    /// forgets the starting diagonal more slowly.
    #[must_use]
    pub fn with_growing_cycles(self, growing: bool) -> Self {
        Self { growing, ..self }
    }

    /// Caps the diagonal at the prior variances after each update: the filter of section 4.1.3.
    #[must_use]
    pub fn with_cap(self, capped: bool) -> Self {
        Self { capped, ..self }
    }

    /// Starts from the first pair's Oren-Spedicato scalar (Eq. 16), in place of the prior
    /// variances.
    #[must_use]
    pub fn with_scalar_start(self, scalar_start: bool) -> Self {
        Self { scalar_start, ..self }
    }

    /// The estimate from pairs in the prior's units, such as those of [`Hessian::inversion`].
    ///
    /// # Errors
    /// If there is no pair or no cycle, or the pairs are not of this Hessian's size.
    pub fn posterior<T: Real>(
        &self,
        hessian: &Hessian<T>,
        pairs: &Pairs<T>,
    ) -> Result<Posterior<T>> {
        // In the prior's units, the prior variances are 1.
        let prior = vec![T::one(); hessian.size()];
        let first = self.first_pair(hessian, pairs)?;
        let mut start = prior.clone();
        if self.scalar_start {
            DiagonalRule::InitO.update(first, &prior, &mut start);
        }
        self.posterior_from(hessian, pairs, &start)
    }

    /// As [`Self::posterior`], from a starting diagonal of your own, such as an earlier estimate.
    /// It is in the prior's units too: with a diagonal prior, each variance over the prior's.
    ///
    /// # Errors
    /// Those of [`Self::posterior`], and if `start` is not of the pairs' size and above zero.
    pub fn posterior_from<T: Real>(
        &self,
        hessian: &Hessian<T>,
        pairs: &Pairs<T>,
        start: &[T],
    ) -> Result<Posterior<T>> {
        self.first_pair(hessian, pairs)?;
        require::length("the starting diagonal", start.len(), hessian.size())?;
        for entry in start {
            require::positive("an entry of the starting diagonal", entry.as_f64())?;
        }

        let compact = Compact::new(pairs)?;
        let diagonal = self.cycle(pairs, &compact, start.to_vec())?;

        let parts = compact.parts(pairs.len(), &diagonal);
        let curvatures = pairs.iter().map(|(step, change)| vector::dot(step, change)).collect();
        let form = CompactForm::new(diagonal, curvatures, parts);
        Posterior::new("BFGS pairs", hessian.prior, Form::Compact(form))
    }

    /// The oldest step and change of the gradient, if the settings and the pairs can be used.
    fn first_pair<'a, T: Real>(
        &self,
        hessian: &Hessian<T>,
        pairs: &'a Pairs<T>,
    ) -> Result<(&'a [T], &'a [T])> {
        require::at_least("the number of cycles", self.cycles, 1)?;
        let Some((step, change)) = pairs.iter().next() else {
            let cause = "there is no pair with positive curvature";
            return Err(Error::input(cause, "Run more iterations."));
        };
        require::length("each pair", step.len(), hessian.size())?;
        Ok((step, change))
    }

    /// The diagonal after all the cycles.
    fn cycle<T: Real>(
        &self,
        pairs: &Pairs<T>,
        compact: &Compact<T>,
        mut diagonal: Vec<T>,
    ) -> Result<Vec<T>> {
        let prior = vec![T::one(); diagonal.len()];
        let last_diag = self.rule == DiagonalRule::LastDiag;
        let full = if last_diag && self.growing { Some(FullCycle::new(pairs)?) } else { None };

        for cycle in 0..self.cycles {
            let shortcut = last_diag && !self.growing && cycle > 0;
            let skipped = if shortcut { pairs.len() - 1 } else { 0 };
            for (index, pair) in pairs.iter().enumerate().skip(skipped) {
                // LAST_DIAG is D ← diag(H), where H has the pairs so far around D (Eq. 21).
                match &full {
                    Some(full) => full.update(index + 1, &mut diagonal),
                    None if last_diag => compact.update_diagonal(index + 1, &mut diagonal),
                    None => self.rule.update(pair, &prior, &mut diagonal),
                }
                if self.capped {
                    vector::update(&mut diagonal, &prior, T::min);
                }
            }
        }
        Ok(diagonal)
    }
}
