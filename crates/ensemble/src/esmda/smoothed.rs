//! What a run of ES-MDA hands back.

use varda_core::{Estimate, Matrix, MatrixRef, Real};

/// The result of [`EsMda::smooth`](crate::EsMda::smooth): an estimate, the members behind it, and
/// whether their spread can be believed.
#[derive(Clone, Debug)]
pub struct Smoothed<T> {
    pub(super) estimate: Estimate<T>,
    pub(super) members: Matrix<T>,
    pub(super) outputs: Option<Matrix<T>>,
    pub(super) is_localized: bool,
    pub(super) kept_spread: f64,
}

impl<T: Real> Smoothed<T> {
    /// The members' mean and covariance, with the history and the runs.
    pub fn estimate(&self) -> &Estimate<T> {
        &self.estimate
    }

    /// The final members, one a column: a sample of the posterior.
    pub fn members(&self) -> MatrixRef<'_, T> {
        self.members.view()
    }

    /// The operator's outputs for those members, if
    /// [`with_final_runs`](crate::EsMda::with_final_runs) asked for them and no monitor stopped
    /// the run.
    pub fn outputs(&self) -> Option<MatrixRef<'_, T>> {
        self.outputs.as_ref().map(Matrix::view)
    }

    /// Whether the updates were localised.
    pub fn is_localized(&self) -> bool {
        self.is_localized
    }

    /// The share of its prior sd that an unknown keeps if nothing depends on it. It should be 1.
    ///
    /// It is measured on 64 made-up unknowns, which go through every update beside the real ones.
    pub fn kept_spread(&self) -> f64 {
        self.kept_spread
    }

    /// Whether [`kept_spread`](Self::kept_spread) is below ¾. The sds are then too small, and the
    /// mean has wandered: use more members, or localise more tightly.
    pub fn has_collapsed(&self) -> bool {
        self.kept_spread < 0.75
    }
}
