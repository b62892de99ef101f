//! Searches for a step length α along a direction d, on φ(α) = f(x + α·d).

use crate::objective::{Objective, or_infinite};
use varda_core::internal::vector;
use varda_core::{Real, Result};

/// How the length of a step is found. A cost that turns NaN makes each of them step back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum LineSearch {
    /// The strong Wolfe conditions, by bracketing and cubic interpolation (Nocedal and Wright
    /// 2006).
    #[default]
    Wolfe,
    /// Shortens the step until the cost falls. It compares values only, so it suits inexact
    /// gradients.
    Backtracking,
    /// One trial, then the minimum of the parabola through it (Derber 1989). The cost may rise.
    Secant,
}

/// Wolfe's first constant c₁: a step must gain this share of what the slope promises.
const SUFFICIENT_FALL: f64 = 1e-4;

/// The factor by which a step may grow from one trial to the next.
const GROWTH: f64 = 4.0;

const MOST_WOLFE_TRIALS: usize = 60;
const MOST_SHORTENINGS: usize = 30;

/// A point with its cost and gradient.
#[derive(Clone)]
pub(crate) struct Point<T> {
    pub x: Vec<T>,
    pub gradient: Vec<T>,
    pub cost: T,
}

/// An objective that counts its calls, and is infinite wherever it fails.
pub(crate) struct Counted<'a, T> {
    pub inner: &'a mut dyn Objective<T>,
    pub calls: usize,
    pub failed: usize,
}

impl<T: Real> Counted<'_, T> {
    /// Sets the cost and the gradient at `point.x`. The run fails unless both are finite.
    pub fn evaluate(&mut self, point: &mut Point<T>) -> Result<()> {
        let outcome = self.inner.evaluate(&point.x, &mut point.gradient);
        let has_gradient = vector::all_finite(&point.gradient);
        point.cost = self.count(outcome.map(|cost| if has_gradient { cost } else { T::nan() }))?;
        Ok(())
    }

    /// The model runs so far.
    pub fn runs(&self) -> usize {
        self.inner.runs().unwrap_or(self.calls)
    }

    fn count(&mut self, outcome: Result<T>) -> Result<T> {
        let cost = or_infinite(outcome)?;
        self.calls += 1;
        self.failed += usize::from(cost.is_infinite());
        Ok(cost)
    }
}

/// What one trial found.
#[derive(Clone, Copy)]
struct Probe {
    /// α.
    step: f64,
    /// φ(α).
    cost: f64,
    /// φ′(α).
    slope: f64,
}

/// A search from `origin` along `direction`.
pub(crate) struct Line<'a, 'b, T> {
    pub objective: &'a mut Counted<'b, T>,
    pub origin: &'a Point<T>,
    pub direction: &'a [T],
    /// φ′(0), which is negative.
    pub slope: f64,
    /// The largest α that is allowed.
    pub longest: f64,
    /// The latest trial. At the end of a search that succeeds, it is the accepted point.
    pub trial: &'a mut Point<T>,
}

impl<T: Real> Line<'_, '_, T> {
    /// Returns the accepted step, if there is one. `flatness` is Wolfe's second constant c₂.
    pub fn search(&mut self, kind: LineSearch, first: f64, flatness: f64) -> Result<Option<f64>> {
        let first = first.min(self.longest);
        match kind {
            LineSearch::Wolfe => self.wolfe(first, flatness),
            LineSearch::Backtracking => self.backtracking(first),
            LineSearch::Secant => self.secant(first),
        }
    }

    /// Looks for φ(α) ≤ φ(0) + c₁·α·φ′(0) and |φ′(α)| ≤ c₂·|φ′(0)|. This is Nocedal and Wright's
    /// bracketing and their zoom, in one loop.
    fn wolfe(&mut self, mut step: f64, flatness: f64) -> Result<Option<f64>> {
        let start = self.origin.cost.as_f64();
        let invisible = 0.01 * T::epsilon().as_f64() * start.abs();

        // Once `far` is set, a minimum lies between it and the best step so far.
        let mut best = Probe { step: 0.0, cost: start, slope: self.slope };
        let mut far: Option<Probe> = None;

        for _ in 0..MOST_WOLFE_TRIALS {
            let probe = self.probe(step)?;
            let too_high =
                probe.cost > start + SUFFICIENT_FALL * step * self.slope || probe.cost > best.cost;
            let flat_enough = probe.slope.abs() <= -flatness * self.slope;
            let held_back = step >= self.longest && probe.slope < 0.0;

            if too_high {
                far = Some(probe);
            } else if flat_enough || held_back {
                return Ok(Some(step));
            } else {
                // If the cost rises from here toward the far end, the minimum lies behind.
                let toward_far = far.map_or(1.0, |far| far.step - best.step);
                if probe.slope * toward_far >= 0.0 {
                    far = Some(best);
                }
                best = probe;
            }

            step = match far {
                Some(far) => cubic_minimum(best, far),
                None => (GROWTH * step).min(self.longest),
            };
            if ((step - best.step) * self.slope).abs() < invisible {
                break;
            }
        }

        // No step meets both conditions, so any that lowers the cost will do.
        if best.cost < start && self.probe(best.step)?.cost < start {
            return Ok(Some(best.step));
        }
        Ok(None)
    }

    /// Takes the first step that lowers the cost. Only that one needs a gradient.
    fn backtracking(&mut self, mut step: f64) -> Result<Option<f64>> {
        let start = self.origin.cost.as_f64();
        for _ in 0..MOST_SHORTENINGS {
            let cost = self.cost_at(step)?;
            if cost < start && self.probe(step)?.cost.is_finite() {
                return Ok(Some(step));
            }
            step = self.shortened(step, cost);
        }
        Ok(None)
    }

    /// Takes the minimum of the parabola through one trial, wherever the cost exists.
    fn secant(&mut self, mut step: f64) -> Result<Option<f64>> {
        for _ in 0..MOST_SHORTENINGS {
            let cost = self.cost_at(step)?;
            if cost.is_finite() {
                step = self.parabola_minimum(step, cost).min(GROWTH * step).min(self.longest);
                if self.probe(step)?.cost.is_finite() {
                    return Ok(Some(step));
                }
            }
            step = self.shortened(step, cost);
        }
        Ok(None)
    }

    /// The next trial after a step that failed: between a tenth and a half of it.
    fn shortened(&self, step: f64, cost: f64) -> f64 {
        self.parabola_minimum(step, cost).max(0.1 * step).min(0.5 * step)
    }

    /// −φ′(0)·α² / 2(φ(α) − φ(0) − φ′(0)·α), the minimum of the parabola through φ(0), φ′(0) and
    /// φ(α). It is infinite if the parabola opens downward.
    fn parabola_minimum(&self, step: f64, cost: f64) -> f64 {
        let bend = cost - self.origin.cost.as_f64() - self.slope * step;
        if bend > 0.0 { -0.5 * self.slope * step * step / bend } else { f64::INFINITY }
    }

    /// φ(α) alone.
    fn cost_at(&mut self, step: f64) -> Result<f64> {
        self.place_trial(step);
        let outcome = self.objective.inner.cost(&self.trial.x);
        Ok(self.objective.count(outcome)?.as_f64())
    }

    /// φ(α) and φ′(α). A slope that is not finite counts as a failed run.
    fn probe(&mut self, step: f64) -> Result<Probe> {
        self.place_trial(step);
        let outcome = self.objective.inner.evaluate(&self.trial.x, &mut self.trial.gradient);
        let slope = vector::dot(&self.trial.gradient, self.direction);

        let outcome = outcome.map(|cost| if slope.is_finite() { cost } else { T::nan() });
        self.trial.cost = self.objective.count(outcome)?;
        Ok(Probe { step, cost: self.trial.cost.as_f64(), slope: slope.as_f64() })
    }

    fn place_trial(&mut self, step: f64) {
        let step = T::of(step);
        let along = move |x, direction| x + step * direction;
        vector::combine(&mut self.trial.x, &self.origin.x, self.direction, along);
    }
}

/// The minimum of the cubic through the costs and slopes of two probes, kept away from both.
fn cubic_minimum(best: Probe, far: Probe) -> f64 {
    let width = far.step - best.step;

    // d₁ and d₂ are Nocedal and Wright's, and `share` is the way from `best` to `far`.
    let d1 = best.slope + far.slope - 3.0 * (far.cost - best.cost) / width;
    let d2 = (d1 * d1 - best.slope * far.slope).sqrt().copysign(width);
    let share = 1.0 - (far.slope + d2 - d1) / (far.slope - best.slope + 2.0 * d2);

    // A failed run at the far end leaves no cubic.
    let share = if share.is_finite() { share.clamp(0.05, 0.9) } else { 0.25 };
    best.step + width * share
}
