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
    /// The strong Wolfe conditions, by bracketing and cubic interpolation (Nocedal and Wright 2006).
    #[default]
    Wolfe,
    /// Shortens the step until the cost falls. It compares values only, so it suits inexact gradients.
    Backtracking,
    /// One trial, then the minimum of the parabola through it (Derber 1989). The cost may rise.
    Secant,
}

/// A point with its cost and gradient.
#[derive(Clone)]
pub(crate) struct Point<T> {
    pub x: Vec<T>,
    pub gradient: Vec<T>,
    pub cost: T,
}

/// An objective that counts its calls, and is infinite wherever it fails.
pub(crate) struct Counted<'a, T> {
    pub objective: &'a mut dyn Objective<T>,
    pub calls: usize,
    pub failed: usize,
}

impl<T: Real> Counted<'_, T> {
    fn count(&mut self, outcome: Result<T>) -> Result<T> {
        let cost = or_infinite(outcome)?;
        self.calls += 1;
        self.failed += usize::from(cost.is_infinite());
        Ok(cost)
    }
}

/// A search from `origin` along `direction`. Trials go to `trial`, which holds the accepted point at the end.
pub(crate) struct Line<'a, 'b, T> {
    pub objective: &'a mut Counted<'b, T>,
    pub origin: &'a Point<T>,
    pub direction: &'a [T],
    pub slope: f64,
    pub longest: f64,
    pub trial: &'a mut Point<T>,
}

/// A step, and the cost and slope there.
#[derive(Clone, Copy)]
struct Probe(f64, f64, f64);

const SUFFICIENT: f64 = 1e-4;
const MOST_TRIALS: usize = 60;

impl<T: Real> Line<'_, '_, T> {
    fn place(&mut self, step: f64) {
        let step = T::of(step);
        vector::combine(&mut self.trial.x, &self.origin.x, self.direction, move |x, d| {
            x + step * d
        });
    }

    fn value(&mut self, step: f64) -> Result<f64> {
        self.place(step);
        let outcome = self.objective.objective.cost(&self.trial.x);
        Ok(self.objective.count(outcome)?.as_f64())
    }

    fn probe(&mut self, step: f64) -> Result<Probe> {
        self.place(step);
        let outcome = self.objective.objective.evaluate(&self.trial.x, &mut self.trial.gradient);
        let slope = vector::dot(&self.trial.gradient, self.direction);
        self.trial.cost = self
            .objective
            .count(outcome.map(|cost| if slope.is_finite() { cost } else { T::nan() }))?;
        Ok(Probe(step, self.trial.cost.as_f64(), slope.as_f64()))
    }

    /// The minimum of the parabola through the origin and `cost` at `step`.
    fn parabola(&self, step: f64, cost: f64) -> f64 {
        let bend = cost - self.origin.cost.as_f64() - self.slope * step;
        if bend > 0.0 { -0.5 * self.slope * step * step / bend } else { f64::INFINITY }
    }

    /// Returns the accepted step, if there is one. `curvature` is Wolfe's second constant.
    pub fn search(&mut self, kind: LineSearch, first: f64, curvature: f64) -> Result<Option<f64>> {
        let (mut step, start) = (first.min(self.longest), self.origin.cost.as_f64());
        if kind == LineSearch::Wolfe {
            return self.wolfe(step, curvature);
        }
        for _ in 0..MOST_TRIALS / 2 {
            let cost = self.value(step)?;
            if kind == LineSearch::Secant && cost.is_finite() {
                step = self.parabola(step, cost).min(4.0 * step).min(self.longest);
            }
            if (cost < start || kind == LineSearch::Secant)
                && cost.is_finite()
                && self.probe(step)?.1.is_finite()
            {
                return Ok(Some(step));
            }
            step = self.parabola(step, cost).max(0.1 * step).min(0.5 * step);
        }
        Ok(None)
    }

    fn wolfe(&mut self, mut step: f64, curvature: f64) -> Result<Option<f64>> {
        let start = self.origin.cost.as_f64();
        // `low` is the best step so far. Once `high` is set, a minimum lies between the two.
        let (mut low, mut high) = (Probe(0.0, start, self.slope), None::<Probe>);
        for _ in 0..MOST_TRIALS {
            let probe = self.probe(step)?;
            if probe.1 > start + SUFFICIENT * step * self.slope || probe.1 > low.1 {
                high = Some(probe);
            } else if probe.2.abs() <= -curvature * self.slope
                || (step >= self.longest && probe.2 < 0.0)
            {
                return Ok(Some(step));
            } else {
                if probe.2 * high.map_or(1.0, |high| high.0 - low.0) >= 0.0 {
                    high = Some(low);
                }
                low = probe;
            }
            step = high.map_or((4.0 * step).min(self.longest), |high| between(low, high));
            if ((step - low.0) * self.slope).abs() < 0.01 * T::epsilon().as_f64() * start.abs() {
                break;
            }
        }
        Ok((low.1 < start && self.probe(low.0)?.1 < start).then_some(low.0))
    }
}

/// The minimum of the cubic through two probes, kept away from both.
fn between(low: Probe, high: Probe) -> f64 {
    let width = high.0 - low.0;
    let mean = low.2 + high.2 - 3.0 * (high.1 - low.1) / width;
    let root = (mean * mean - low.2 * high.2).sqrt().copysign(width);
    let share = 1.0 - (high.2 + root - mean) / (high.2 - low.2 + 2.0 * root);
    low.0 + width * if share.is_finite() { share.clamp(0.05, 0.9) } else { 0.25 }
}
