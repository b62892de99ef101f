//! The runs of a survey, and how far out they go.

use crate::evidence::Evidence;
use crate::line_search::{Counted, Point};
use varda_core::internal::vector;
use varda_core::{Bounds, Real, Result};

/// The most lengths that are tried along one line.
const MOST_LENGTHS: usize = 10;

/// What the curvature adds to the cost at a probe, ½sᵀy, as shares of the excusable fall: the
/// least that stands clear of the noise, the aim, and the most that all directions can afford.
const LEAST_BOW: f64 = 1.0 / 2000.0;
const AIMED_BOW: f64 = 1.0 / 200.0;
const MOST_BOW: f64 = 1.0 / 20.0;

/// A run at a step s from the origin.
pub(super) struct Probe<T> {
    pub point: Point<T>,
    /// s, as rounding left it.
    pub step: Vec<T>,
    /// y, the change of the gradient.
    pub change: Vec<T>,
    /// The change of the cost. It is infinite if the run failed.
    pub rise: f64,
    /// gᵀs.
    pub linear: f64,
    /// sᵀy.
    pub bend: f64,
}

impl<T> Probe<T> {
    pub fn has_failed(&self) -> bool {
        self.rise == f64::INFINITY
    }

    /// How far the rise lies outside what the slopes at the two ends allow. A curve or a kink
    /// leaves nothing unexplained; noise, a jump and a wrong gradient do.
    pub fn unexplained(&self) -> f64 {
        let least = self.linear + self.bend.min(0.0);
        let most = self.linear + self.bend.max(0.0);
        (least - self.rise).max(self.rise - most).max(0.0)
    }
}

/// Probes the cost around one point.
pub(super) struct Prober<'a, 'b, T> {
    objective: &'a mut Counted<'b, T>,
    origin: &'a Point<T>,
    typical: &'a [T],
    bounds: Option<&'a Bounds<T>>,
    /// The relative noise in the cost.
    noise: f64,
    /// The least fall for which the minimiser should go on.
    pub worthwhile: f64,
    /// What rounding the unknowns adds to the cost, in the stiffest direction so far.
    rounding: f64,
    /// The length that suited the last direction, as a share of the unknowns' sizes.
    length: f64,
}

impl<'a, 'b, T: Real> Prober<'a, 'b, T> {
    pub fn new(
        objective: &'a mut Counted<'b, T>,
        origin: &'a Point<T>,
        typical: &'a [T],
        bounds: Option<&'a Bounds<T>>,
        tolerance: f64,
    ) -> Self {
        let noise = objective.inner.resolution().max(T::epsilon().as_f64());
        let worthwhile = tolerance.max(noise.powf(2.0 / 3.0)) * origin.cost.abs().as_f64();
        let length = (AIMED_BOW * Evidence::excusable_share(noise)).sqrt();
        Self { objective, origin, typical, bounds, noise, worthwhile, rounding: 0.0, length }
    }

    /// The evidence at the origin, with nothing promised yet.
    pub fn evidence(&self) -> Evidence {
        let cost = self.origin.cost.as_f64();
        Evidence { floor: self.worthwhile + self.rounding, ..Evidence::new(cost, 0.0, self.noise) }
    }

    pub fn is_lower(&self, probe: &Probe<T>) -> bool {
        probe.rise < -self.worthwhile
    }

    /// Whether the probe's curvature stands clear of the noise.
    pub fn is_curved(&self, probe: &Probe<T>) -> bool {
        0.5 * probe.bend > LEAST_BOW * self.evidence().excusable()
    }

    /// The multiple of `step` at which the first unknown moves by its own size.
    fn whole_multiple(&self, step: &[T]) -> f64 {
        self.multiple_to_move(step, |size, _| size)
    }

    /// The multiple of `step` below which two points count as the same. Rounding blurs the bottom
    /// of a parabola over √ε of its width, and noise blurs each unknown.
    pub fn finest_multiple(&self, step: &[T]) -> f64 {
        let blur = T::epsilon().sqrt();
        let noise = T::of(10.0 * self.noise);
        self.multiple_to_move(step, |size, typical| blur * typical + noise * size)
    }

    /// The multiple of `step` at which the first unknown moves by `distance(size, typical size)`.
    fn multiple_to_move(&self, step: &[T], distance: impl Fn(T, T) -> T) -> f64 {
        let mut fastest = 0.0f64;
        for ((x, &typical), entry) in self.origin.x.iter().zip(self.typical).zip(step) {
            let distance = distance(x.abs().max(typical), typical);
            fastest = fastest.max(entry.abs().as_f64() / distance.as_f64());
        }
        fastest.recip()
    }

    /// Zeroes the entries of the unknowns that press on a bound.
    pub fn hold_blocked(&self, entries: &mut [T]) {
        let Some(bounds) = self.bounds else { return };
        let Point { x, gradient, .. } = self.origin;
        for unknown in 0..x.len() {
            if bounds.blocks(unknown, x[unknown], gradient[unknown]) {
                entries[unknown] = T::zero();
            }
        }
    }

    /// Keeps a direction off the bounds, scales it to the unknowns' sizes, and turns it downhill.
    /// Says whether any of it is left.
    pub fn aim(&self, direction: &mut [T]) -> bool {
        self.hold_blocked(direction);

        let multiple = self.whole_multiple(direction);
        for entry in direction.iter_mut() {
            *entry = T::of(entry.as_f64() * multiple);
        }
        if vector::dot(&self.origin.gradient, direction) > T::zero() {
            vector::scale(direction, -T::one());
        }
        vector::all_finite(direction)
    }

    /// A probe along `direction` that is lower, or else one as long as the curvature needs to show.
    pub fn measure(&mut self, direction: &[T]) -> Result<Probe<T>> {
        let excusable = self.evidence().excusable();
        let mut longest = self.objective.inner.longest_step(direction).min(1.0);
        let shortest = self.finest_multiple(direction).min(longest);

        let mut length = self.length.max(shortest).min(longest);
        let mut probe = self.either_side(direction, length)?;
        for _ in 1..MOST_LENGTHS {
            let bow = 0.5 * probe.bend;
            let is_too_long = probe.has_failed() || bow > MOST_BOW * excusable;
            if self.is_lower(&probe) || (!is_too_long && self.is_curved(&probe)) {
                break;
            }

            // The bow grows as the square of the length.
            let factor = if probe.has_failed() {
                0.1
            } else if bow > 0.0 {
                (AIMED_BOW * excusable / bow).sqrt().min(1000.0)
            } else {
                30.0
            };
            if is_too_long {
                longest = (0.5 * length).max(shortest);
            }
            let next = (length * factor).max(shortest).min(longest);
            if next == length {
                break;
            }
            length = next;
            probe = self.either_side(direction, length)?;
        }

        if self.is_curved(&probe) {
            let rounding_length = 4.0 * T::epsilon().as_f64();
            let rounding = 0.5 * probe.bend * (rounding_length / length).powi(2);
            self.rounding = self.rounding.max(rounding);
            self.length = length;
        }
        Ok(probe)
    }

    /// The probe ahead. If that fails or belies the gradient, the better of it and the one behind.
    fn either_side(&mut self, direction: &[T], length: f64) -> Result<Probe<T>> {
        let ahead = self.probe(direction, length)?;
        let is_credible = ahead.unexplained() <= self.worthwhile + 0.5 * ahead.bend.abs();
        if is_credible || self.is_lower(&ahead) {
            return Ok(ahead);
        }

        let behind = self.probe(direction, -length)?;
        let is_better = self.is_lower(&behind) || behind.unexplained() < ahead.unexplained();
        Ok(if is_better { behind } else { ahead })
    }

    /// What a slope with no curvature promises: its fall over the size of the unknowns, or no end
    /// to the fall if the cost is a tilted plane.
    pub fn fall_without_curvature(&self, probe: &Probe<T>) -> f64 {
        let terms = self.origin.gradient.iter().zip(&probe.step);
        let uncancelled: f64 = terms.map(|(&slope, &step)| (slope * step).abs().as_f64()).sum();
        if probe.linear.abs() <= self.noise.sqrt() * uncancelled && uncancelled.is_finite() {
            return 0.0;
        }

        let is_plane = probe.change.iter().all(|change| change.is_zero());
        if is_plane { f64::INFINITY } else { probe.linear.abs() * self.whole_multiple(&probe.step) }
    }

    /// The probe at a step that promises `fall`, unless only a shorter one is lower.
    pub fn try_step(&mut self, step: &[T], fall: f64) -> Result<Probe<T>> {
        let mut share = self.objective.inner.longest_step(step).min(1.0);
        let whole = self.probe(step, share)?;
        if self.is_lower(&whole) {
            return Ok(whole);
        }

        // A step may be far longer than the probes that it rests on.
        share = share.min(self.whole_multiple(step));
        for _ in 1..MOST_LENGTHS {
            share /= 4.0;
            if 2.0 * share * fall <= self.worthwhile {
                break;
            }
            let shorter = self.probe(step, share)?;
            if self.is_lower(&shorter) {
                return Ok(shorter);
            }
        }
        Ok(whole)
    }

    /// The lowest point from lengthening a probe for as long as the cost falls.
    pub fn extend(&mut self, mut lowest: Probe<T>) -> Result<Point<T>> {
        for _ in 0..MOST_LENGTHS {
            if self.objective.inner.longest_step(&lowest.step) < 4.0 {
                break;
            }
            let further = self.probe(&lowest.step, 4.0)?;
            if !(further.rise < lowest.rise) {
                break;
            }
            lowest = further;
        }
        Ok(lowest.point)
    }

    /// The noise that the cost shows over the finest step. A jump shows on one side only.
    pub fn scatter(&mut self, step: &[T]) -> Result<f64> {
        let multiple = self.finest_multiple(step);
        let ahead = self.probe(step, multiple)?.unexplained();
        let behind = self.probe(step, -multiple)?.unexplained();
        let scatter = ahead.min(behind);
        Ok(if scatter.is_finite() { scatter } else { 0.0 })
    }

    /// Runs a multiple of `direction` from the origin. Outside the bounds it fails without a run.
    fn probe(&mut self, direction: &[T], multiple: f64) -> Result<Probe<T>> {
        let mut point = Point { cost: T::infinity(), ..self.origin.clone() };
        vector::add_scaled(&mut point.x, T::of(multiple), direction);
        if vector::all_finite(&point.x) && self.is_inside(&point.x) {
            self.objective.evaluate(&mut point)?;
        }

        let step = vector::difference(&point.x, &self.origin.x);
        let change = vector::difference(&point.gradient, &self.origin.gradient);
        let linear = vector::dot(&self.origin.gradient, &step).as_f64();
        let bend = vector::dot(&step, &change).as_f64();
        let rise = point.cost.as_f64() - self.origin.cost.as_f64();

        if !(rise + linear + bend).is_finite() {
            return Ok(Probe { point, step, change, rise: f64::INFINITY, linear: 0.0, bend: 0.0 });
        }
        Ok(Probe { point, step, change, rise, linear, bend })
    }

    fn is_inside(&self, x: &[T]) -> bool {
        self.bounds.is_none_or(|bounds| {
            (0..x.len()).all(|k| bounds.lower()[k] <= x[k] && x[k] <= bounds.upper()[k])
        })
    }
}
