//! When the method with memory stops, and what it then says.

use crate::envar::pace::Pace;
use varda_core::Stop;
use varda_optim::internal::Evidence;

/// The steps have stopped paying within so many sds of the minimum, along the explored directions.
const NEAR: f64 = 0.1;
/// The same for the unexplored ones, of which there is only a pessimistic bound.
const NEAR_UNEXPLORED: f64 = 0.3;
/// So many iterations running must agree.
const AGREEMENT: usize = 3;
/// After so many iterations running with no step, there will be none.
const MOST_IDLE: usize = 10;

/// What one iteration says is left to gain.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The fall that the memory promises.
    pub explored: f64,
    /// The fall that the probes suggest outside the memory's span.
    pub unexplored: f64,
    /// Whether that is an upper bound, as it is where the prior alone gives a curvature of 1.
    pub is_bounded: bool,
    /// So many iterations run every direction in memory about twice.
    pub refresh: usize,
    /// So many would run every direction about twice.
    pub sweep: usize,
    /// Whether there are so many unknowns that exploring them all is dear.
    pub is_vast: bool,
}

impl Outlook {
    pub fn remaining(&self) -> f64 {
        self.explored + self.unexplored
    }

    /// For how many iterations little must remain, before that shows a minimum.
    pub fn patience(&self) -> usize {
        AGREEMENT.max(if self.is_bounded { self.refresh } else { self.sweep })
    }
}

/// Counts the iterations running that point to each way of stopping.
pub(super) struct Judge {
    pace: Pace,
    resolution: f64,
    at_minimum: usize,
    near: usize,
    idle: usize,
}

impl Judge {
    pub fn new(pace: Pace, resolution: f64) -> Self {
        Self { pace, resolution, at_minimum: 0, near: 0, idle: 0 }
    }

    /// The verdict after an iteration that ended at `cost`, if it is time to stop.
    pub fn after(&mut self, cost: f64, outlook: Outlook) -> Option<Stop> {
        self.pace.record(cost);
        let gain = self.pace.fall_over(1);
        let floor = Evidence::whitened_floor(self.resolution);
        let evidence =
            Evidence { floor, ..Evidence::new(cost, outlook.remaining(), self.resolution) };

        let is_noise = gain <= 10.0 * self.resolution * cost + floor;
        let is_near = outlook.explored.max(gain) < self.pace.cost_of(NEAR);
        let running = |count: usize, holds: bool| if holds { count + 1 } else { 0 };
        self.idle = running(self.idle, gain <= 0.0);
        self.at_minimum =
            running(self.at_minimum, is_noise && evidence.verdict() == Stop::Converged);
        self.near = running(
            self.near,
            is_near
                && outlook.is_bounded
                && outlook.unexplored < self.pace.cost_of(NEAR_UNEXPLORED),
        );

        // No cost is below zero.
        let patience = if cost <= floor { AGREEMENT } else { outlook.patience() };
        if self.at_minimum >= patience {
            Some(Stop::Converged)
        } else if self.at_minimum > 0 && self.idle < MOST_IDLE.max(outlook.refresh) {
            None
        } else if self.pace.may_level && self.has_levelled(outlook, is_near) {
            Some(Stop::Levelled)
        } else if self.at_minimum == 0 && self.is_stuck(outlook) {
            Some(Stop::Stalled)
        } else {
            None
        }
    }

    fn has_levelled(&self, outlook: Outlook, is_near: bool) -> bool {
        if self.near >= AGREEMENT && (outlook.is_vast || self.idle >= MOST_IDLE) {
            return true;
        }

        // Otherwise go by the last two sweeps. If each gains `ratio` times what the one before did,
        // the last and all that follow gain this much together. Fast convergence may as well end.
        let sweep = outlook.sweep.max(5);
        let last = self.pace.fall_over(sweep);
        let ratio = last / (self.pace.fall_over(2 * sweep) - last);
        let in_all = last / (1.0 - ratio.min(0.9));
        is_near && ratio > 0.1 && in_all < 0.1 * self.pace.cost_of(NEAR)
    }

    fn is_stuck(&self, outlook: Outlook) -> bool {
        let crawls = self.pace.fall_over(4 * outlook.sweep.max(5)) < 0.01 * self.pace.cost_of(NEAR);
        let is_far = outlook.explored > self.pace.cost_of(NEAR);
        self.idle >= MOST_IDLE.max(outlook.refresh) || (crawls && is_far)
    }
}
