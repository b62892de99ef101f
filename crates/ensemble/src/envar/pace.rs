//! When the steps of a small ensemble stop paying.

use varda_optim::Stopping;

/// The limit of iterations, and the cost tolerance for an operator of this resolution, unless the
/// user sets them.
pub(crate) fn default_limits(resolution: f64) -> (usize, f64) {
    (2000, resolution.max(resolution.powf(0.85).min(1e-9)))
}

/// The cost after each iteration, and the scale on which its changes matter.
pub(crate) struct Pace {
    costs: Vec<f64>,
    /// The most directions that the data can inform: the observations or the unknowns, whichever
    /// are fewer.
    informed: usize,
    /// A user who sets a tolerance has said when to stop.
    pub may_level: bool,
}

impl Pace {
    pub fn new(first_cost: f64, informed: usize, stopping: Stopping) -> Self {
        let may_level = stopping.cost_tolerance().is_none();
        Self { costs: vec![first_cost], informed, may_level }
    }

    pub fn record(&mut self, cost: f64) {
        self.costs.push(cost);
    }

    pub fn cost(&self) -> f64 {
        self.costs[self.costs.len() - 1]
    }

    /// How far the cost fell in the last `iterations`. Infinite if there were not so many.
    pub fn fall_over(&self, iterations: usize) -> f64 {
        match self.costs.len().checked_sub(iterations.saturating_add(1)) {
            Some(first) => self.costs[first] - self.cost(),
            None => f64::INFINITY,
        }
    }

    /// What it costs to lie `sds` posterior sds from the minimum in every informed direction. A
    /// cost below their number shows that the stated errors are too wide, and takes its place.
    pub fn cost_of(&self, sds: f64) -> f64 {
        0.5 * sds * sds * self.cost().min(self.informed as f64)
    }
}
