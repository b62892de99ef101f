//! The matrices H₀ from which BFGS and L-BFGS build their inverse Hessian.

use crate::Pairs;
use crate::compact::Compact;
use varda_core::internal::{require, vector};
use varda_core::{Real, Result};

/// The starting inverse Hessian of BFGS and L-BFGS. Any closure `|v| …` that applies a positive
/// definite matrix is one.
pub trait Preconditioner<T> {
    /// v ← H₀·v.
    fn apply(&self, v: &mut [T]);

    /// Learns from the pairs, of which the last is new.
    fn update(&mut self, _pairs: &Pairs<T>) -> Result<()> {
        Ok(())
    }
}

impl<T, F: Fn(&mut [T])> Preconditioner<T> for F {
    fn apply(&self, v: &mut [T]) {
        self(v);
    }
}

/// The diagonal preconditioners that Bousserez et al. (2015) compare. Each starts from the prior
/// variances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum DiagonalRule {
    /// INIT_O: the Oren-Spedicato scalar sᵀy/yᵀy of the newest pair (their Eq. 16).
    #[default]
    InitO,
    /// INIT_B: the prior variances, unchanged.
    InitB,
    /// LC_DIAG: sᵀy·y²/Σy⁴ of the newest pair (Eq. 18), with a floor of √ε times its largest
    /// entry.
    LcDiag,
    /// GL_DIAG: the diagonal of the BFGS update of the diagonal (Eq. 20).
    GlDiag,
    /// GL_DIAG, capped at the prior variances.
    GlDiagCapped,
    /// LAST_DIAG: the diagonal of the latest inverse Hessian (Eq. 21).
    LastDiag,
}

impl DiagonalRule {
    /// The preconditioner that starts from `variances`.
    pub fn starting_from<T: Real>(self, variances: Vec<T>) -> Result<impl Preconditioner<T>> {
        for variance in &variances {
            require::positive("a variance", variance.as_f64())?;
        }
        Ok(Diagonal { rule: self, current: variances.clone(), prior: variances })
    }

    /// Updates `diagonal` with one pair. LAST_DIAG needs all the pairs, and is left to the caller.
    #[doc(hidden)]
    pub fn update<T: Real>(self, (step, change): (&[T], &[T]), prior: &[T], diagonal: &mut [T]) {
        let curvature = vector::dot(step, change);
        match self {
            Self::InitB | Self::LastDiag => {}
            Self::InitO => diagonal.fill(curvature / vector::dot(change, change)),
            Self::LcDiag => least_change_diagonal(change, curvature, diagonal),
            Self::GlDiag => bfgs_diagonal(step, change, curvature, None, diagonal),
            Self::GlDiagCapped => bfgs_diagonal(step, change, curvature, Some(prior), diagonal),
        }
    }
}

/// Dᵢ = sᵀy·yᵢ²/Σy⁴. The powers are taken of y over its largest entry, so that none overflows.
fn least_change_diagonal<T: Real>(change: &[T], curvature: T, diagonal: &mut [T]) {
    let largest = change.iter().map(|y| y.abs()).fold(T::zero(), T::max);
    vector::update(diagonal, change, |_, y| (y / largest).powi(2));

    let scale = curvature / largest / largest / vector::dot(diagonal, diagonal);
    let floor = T::epsilon().sqrt();
    for entry in diagonal {
        *entry = scale * entry.max(floor);
    }
}

/// Dᵢ ← Dᵢ + ((1 + yᵀDy/sᵀy)·sᵢ − 2·Dᵢ·yᵢ)·sᵢ/sᵀy, and at most its cap.
fn bfgs_diagonal<T: Real>(
    step: &[T],
    change: &[T],
    curvature: T,
    caps: Option<&[T]>,
    diagonal: &mut [T],
) {
    let weighted_square: T = change.iter().zip(&*diagonal).map(|(&y, &d)| y * d * y).sum();
    let stretch = T::one() + weighted_square / curvature;

    for (index, ((entry, &s), &y)) in diagonal.iter_mut().zip(step).zip(change).enumerate() {
        let old = *entry;
        let mut new = old + (stretch * s - (old + old) * y) * s / curvature;
        if let Some(caps) = caps {
            new = new.min(caps[index]);
        }
        // Rounding must not leave an entry at zero or below.
        *entry = new.max(old * T::epsilon());
    }
}

struct Diagonal<T> {
    rule: DiagonalRule,
    prior: Vec<T>,
    current: Vec<T>,
}

impl<T: Real> Preconditioner<T> for Diagonal<T> {
    fn apply(&self, v: &mut [T]) {
        vector::update(v, &self.current, |v, d| v * d);
    }

    fn update(&mut self, pairs: &Pairs<T>) -> Result<()> {
        let Some((step, change)) = pairs.iter().next_back() else { return Ok(()) };
        require::length("the preconditioner", self.current.len(), step.len())?;

        if self.rule == DiagonalRule::LastDiag {
            Compact::new(pairs)?.update_diagonal(pairs.len(), &mut self.current);
        } else {
            self.rule.update((step, change), &self.prior, &mut self.current);
        }
        Ok(())
    }
}

/// INIT_O without a vector. With `once`, only the first pair sets the scalar, as in full BFGS.
pub(crate) struct Scalar<T> {
    pub value: T,
    pub once: bool,
}

impl<T: Real> Preconditioner<T> for Scalar<T> {
    fn apply(&self, v: &mut [T]) {
        vector::scale(v, self.value);
    }

    fn update(&mut self, pairs: &Pairs<T>) -> Result<()> {
        let is_settled = self.once && pairs.len() != 1;
        if !is_settled && let Some(scalar) = pairs.scalar() {
            self.value = scalar;
        }
        Ok(())
    }
}
