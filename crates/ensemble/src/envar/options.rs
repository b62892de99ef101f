//! The choices that [`EnVar`](super::EnVar) offers. Equation numbers are Nakano's (2021).

/// How the ensemble's perturbations change from one iteration to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Update {
    /// New directions each time: the last three steps, and draws that avoid what was tried before.
    /// With the default penalty and centre they lean on the prior's leading modes, and what they
    /// show is remembered. With a member for each unknown they are the unknowns themselves: that is
    /// Levenberg-Marquardt by finite differences.
    #[default]
    Guided,
    /// Independent random draws each time (Eq. 36).
    Resampled,
    /// The first ensemble, multiplied by this factor each time (Eq. 32): 1 keeps it fixed. The
    /// estimate stays in its span.
    Scaled(f64),
    /// The first ensemble, shrunk by the ensemble transform (Eqs. 34-35). The estimate stays in
    /// its span.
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
        /// The misfit is that of this many of the last observations. The paper takes those of the
        /// last time.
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
    /// With fewer members than unknowns, the default method narrows the prior along the directions
    /// that it explored, which takes no runs. It takes `Hessian` only if the data clearly inform
    /// the other directions too, and that costs no more than 20 iterations or the fit itself.
    ///
    /// The other forms take `Hessian` if that costs no more than 20 iterations and 100 million
    /// entries, and else `Ensemble` if there is a prior.
    #[default]
    Automatic,
    /// The Gauss-Newton Hessian, from one more run for each unknown.
    Hessian,
    /// Draws from the prior, shrunk by the ensemble transform. They are too narrow if the data
    /// inform more directions than there are members, and are marked as sampled.
    Ensemble,
    /// None, and no runs for them.
    Skip,
}

impl ErrorBars {
    /// Whether a local method takes them from its last members.
    pub(super) fn is_from_members(self) -> bool {
        matches!(self, Self::Automatic | Self::Ensemble)
    }
}
