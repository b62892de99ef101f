//! A second look at a point where a minimiser has come to rest.
//!
//! Small gains, or a search that fails, also happen at a wall of NaN, in a narrow valley and on a
//! wrong gradient. So the cost is probed along conjugate directions, far enough out for its
//! curvature to show above the noise. Either a probe finds a lower point, and the minimiser goes
//! on from there, or the probes make a quadratic model, whose promise is the [`Evidence`].

mod probe;

use crate::Preconditioner;
use crate::evidence::Evidence;
use crate::line_search::{Counted, Point};
use probe::{Probe, Prober};
use varda_core::internal::vector;
use varda_core::{Bounds, Real, Result, Seed, Stop};

/// With up to this many unknowns every direction is probed, and never more directions than this.
const MOST_DIRECTIONS: usize = 20;

/// With more unknowns, no fewer directions than this.
const LEAST_DIRECTIONS: usize = 4;

/// Noise offers a few lower points that the gradient does not foresee. A wrong gradient offers them
/// without end.
const MOST_SURPRISES: usize = 20;

/// How many times the scatter of the cost a promise may be, and still be lost in it.
const SCATTER_MARGIN: f64 = 30.0;

/// How a survey ends.
pub(crate) enum Finding<P> {
    /// A point that is lower by more than the tolerance.
    Lower(P),
    /// `Converged` or `Stalled`.
    Verdict(Stop),
}

/// What the surveys of one run share.
pub(crate) struct Surveyor<'a, T> {
    /// The size of each unknown where it is near zero: its start's, or 1 if that is zero or more.
    typical: Vec<T>,
    bounds: Option<&'a Bounds<T>>,
    /// The user's cost tolerance, or zero.
    tolerance: f64,
    surprises: usize,
}

impl<'a, T: Real> Surveyor<'a, T> {
    pub fn new(start: &[T], bounds: Option<&'a Bounds<T>>, tolerance: Option<f64>) -> Self {
        let typical = |x: &T| if x.is_normal() { x.abs().min(T::one()) } else { T::one() };
        Self {
            typical: start.iter().map(typical).collect(),
            bounds,
            tolerance: tolerance.unwrap_or(0.0),
            surprises: 0,
        }
    }

    /// Surveys `origin`, at about two gradients a direction. With many unknowns there is one
    /// direction for every ten `gradients` that the run has taken.
    pub fn survey(
        &mut self,
        objective: &mut Counted<T>,
        origin: &Point<T>,
        preconditioner: &dyn Preconditioner<T>,
        gradients: usize,
    ) -> Result<Finding<Point<T>>> {
        let mut prober = Prober::new(objective, origin, &self.typical, self.bounds, self.tolerance);
        let lower = match explore(&mut prober, origin, preconditioner, gradients)? {
            Finding::Lower(probe) => probe,
            Finding::Verdict(stop) => return Ok(Finding::Verdict(stop)),
        };

        self.surprises += usize::from(lower.unexplained() > 0.5 * lower.rise.abs());
        if self.surprises > MOST_SURPRISES {
            return Ok(Finding::Verdict(Stop::Stalled));
        }
        Ok(Finding::Lower(prober.extend(lower)?))
    }
}

/// Builds the model direction by direction, and judges it, unless a lower point turns up first.
fn explore<T: Real>(
    prober: &mut Prober<T>,
    origin: &Point<T>,
    preconditioner: &dyn Preconditioner<T>,
    gradients: usize,
) -> Result<Finding<Probe<T>>> {
    let size = origin.x.len();
    let is_small = size <= MOST_DIRECTIONS;
    let affordable = (gradients / 10).clamp(LEAST_DIRECTIONS, MOST_DIRECTIONS);
    let count = if is_small { size } else { affordable };

    let mut model = Model::at(origin);
    prober.hold_blocked(&mut model.gradient);
    // Each survey of a run draws its own directions.
    let mut stream = Seed::new(0).split(gradients).stream();

    for index in 0..count {
        let chosen = match index {
            _ if is_small => Some(axis(size, index)),
            // A random direction shows up a gradient that is wrong anywhere.
            0 => None,
            1 => model.faintest_unknown().map(|unknown| axis(size, unknown)),
            _ => model.untried_gradient(preconditioner),
        };
        let mut direction = chosen.unwrap_or_else(|| stream.normals(size));
        model.make_conjugate(&mut direction);
        if !prober.aim(&mut direction) {
            continue;
        }

        let probe = prober.measure(&direction)?;
        if prober.is_lower(&probe) {
            return Ok(Finding::Lower(probe));
        }
        model.add(probe, prober);
    }
    judge(prober, &model)
}

/// Tries the model's step. If that finds nothing lower, what it promised decides.
fn judge<T: Real>(prober: &mut Prober<T>, model: &Model<T>) -> Result<Finding<Probe<T>>> {
    let mut promised = model.distant_fall;

    if model.fall > prober.worthwhile {
        let probe = prober.try_step(&model.step, model.fall)?;
        if prober.is_lower(&probe) {
            return Ok(Finding::Lower(probe));
        }
        // Rounding gives the model's minimum the very same cost.
        if probe.rise == 0.0 {
            promised = 0.0;
        }
    }

    let mut evidence =
        Evidence { promised: promised + model.open_fall, blind: model.blind, ..prober.evidence() };
    if evidence.verdict() == Stop::Stalled && promised > 0.0 {
        evidence.floor += SCATTER_MARGIN * prober.scatter(&model.step)?;
    }
    Ok(Finding::Verdict(evidence.verdict()))
}

/// The quadratic model that the probes make. Their steps s are conjugate, so each adds a share of
/// its own: the step −(gᵀs/sᵀy)·s, and the fall (gᵀs)²/2sᵀy.
struct Model<T> {
    /// The probes to which further directions must be conjugate.
    curved: Vec<Probe<T>>,
    /// The step to the model's minimum.
    step: Vec<T>,
    /// The model's gradient after that step.
    gradient: Vec<T>,
    gradient_was_tried: bool,
    /// The fall over that step.
    fall: f64,
    /// The part of it from the directions whose minimum can be told from the origin.
    distant_fall: f64,
    /// The fall along the directions in which the cost does not curve upward.
    open_fall: f64,
    /// Whether the runs failed on both sides of the origin, in some direction.
    blind: bool,
}

impl<T: Real> Model<T> {
    fn at(origin: &Point<T>) -> Self {
        Self {
            curved: Vec::new(),
            step: vec![T::zero(); origin.x.len()],
            gradient: origin.gradient.clone(),
            gradient_was_tried: false,
            fall: 0.0,
            distant_fall: 0.0,
            open_fall: 0.0,
            blind: false,
        }
    }

    /// The unknown whose slope is largest beside its change over the first probe. If one is in far
    /// smaller units than the rest, or the gradient leaves it out, it is this one, and conjugate
    /// gradients would pass it by.
    fn faintest_unknown(&self) -> Option<usize> {
        let Probe { step, change, .. } = self.curved.first()?;
        let faintness = |k: usize| {
            let ratio = (self.gradient[k] / change[k]).abs().as_f64();
            if ratio.is_nan() { f64::MAX } else { ratio }
        };
        // Rounding may lose the step of an unknown in the millions, but its slope still counts.
        let is_seen = |&k: &usize| !(step[k].is_zero() && self.gradient[k].is_zero());
        (0..step.len()).filter(is_seen).max_by(|&a, &b| faintness(a).total_cmp(&faintness(b)))
    }

    /// The direction of conjugate gradients, unless it is zero or has been tried.
    fn untried_gradient(&mut self, preconditioner: &dyn Preconditioner<T>) -> Option<Vec<T>> {
        if self.gradient_was_tried || !self.gradient.iter().any(|slope| slope.is_normal()) {
            return None;
        }
        self.gradient_was_tried = true;

        let mut direction = self.gradient.clone();
        preconditioner.apply(&mut direction);
        Some(direction)
    }

    /// d ← d − (yᵀd/sᵀy)·s, for each earlier probe.
    fn make_conjugate(&self, direction: &mut [T]) {
        for probe in &self.curved {
            let share = vector::dot(&probe.change, direction).as_f64() / probe.bend;
            vector::add_scaled(direction, T::of(-share), &probe.step);
        }
    }

    fn add(&mut self, mut probe: Probe<T>, prober: &Prober<T>) {
        if probe.has_failed() {
            self.blind = true;
            return;
        }
        if !(probe.bend > 0.0) {
            self.open_fall += prober.fall_without_curvature(&probe);
            return;
        }

        let multiple = -probe.linear / probe.bend;
        let fall = -0.5 * multiple * probe.linear;
        vector::add_scaled(&mut self.step, T::of(multiple), &probe.step);
        self.fall += fall;
        // A probe is never shorter than the finest step, and past a kink the multiple is at most 1.
        if multiple.abs() > 1.1 * prober.finest_multiple(&probe.step) {
            self.distant_fall += fall;
        }

        if prober.is_curved(&probe) {
            vector::add_scaled(&mut self.gradient, T::of(multiple), &probe.change);
            prober.hold_blocked(&mut self.gradient);
            self.gradient_was_tried = false;

            // Only s and y are needed from here on.
            probe.point.x = Vec::new();
            probe.point.gradient = Vec::new();
            self.curved.push(probe);
        }
    }
}

fn axis<T: Real>(size: usize, unknown: usize) -> Vec<T> {
    let mut direction = vec![T::zero(); size];
    direction[unknown] = T::one();
    direction
}
