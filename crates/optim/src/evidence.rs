//! The one test of whether a point is a minimum, which every minimiser takes before it says so.

use varda_core::Stop;

/// What a method knows at a point from which none of its steps lowers the cost.
///
/// A step that fails proves nothing: steps also fail at a wall of NaN, or on a wrong gradient. The
/// point is a minimum only if a local model that saw every direction promises no more than the
/// noise accounts for.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// The cost at the point.
    pub cost: f64,
    /// How far the model falls to its own minimum, ½gᵀH⁻¹g. It is infinite if there is none.
    pub promised: f64,
    /// The relative noise in the cost.
    pub resolution: f64,
    /// The noise in the cost or the model that does not shrink with the cost.
    pub floor: f64,
    /// Whether failed runs hid a direction from the model.
    pub blind: bool,
}

impl Evidence {
    /// A model that saw every direction, of a cost whose noise is all relative.
    pub fn new(cost: f64, promised: f64, resolution: f64) -> Self {
        Self { cost, promised, resolution, floor: 0.0, blind: false }
    }

    /// The floor for residuals in units of their sds. A fall below it moves no unknown by more
    /// than √(2·resolution) of its sd, and a cost that is zero but for rounding lies below it.
    pub fn whitened_floor(resolution: f64) -> f64 {
        resolution
    }

    /// The floor for a cost in any units, which has fallen from `first_cost` to its rounding. It is
    /// capped, since a start that is far off says nothing of the noise at the minimum.
    pub(crate) fn floor_after(first_cost: f64, resolution: f64) -> f64 {
        resolution.sqrt() * (resolution * first_cost.abs()).min(1.0)
    }

    /// The share of the cost that a model may promise in vain. Differences, and gradients near a
    /// minimum, keep only half the digits of the cost.
    pub fn excusable_share(resolution: f64) -> f64 {
        (10.0 * resolution.sqrt()).min(0.01).max(resolution)
    }

    /// The largest promise that the noise accounts for.
    pub fn excusable(&self) -> f64 {
        Self::excusable_share(self.resolution) * self.cost.abs() + self.floor
    }

    /// `Converged` or `Stalled`. Any NaN gives `Stalled`.
    pub fn verdict(&self) -> Stop {
        let is_spent = self.promised.is_finite() && self.promised <= self.excusable();
        if is_spent && !self.blind { Stop::Converged } else { Stop::Stalled }
    }
}
