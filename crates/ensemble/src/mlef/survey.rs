//! The search on a cost with jumps, kinks or flat steps, which small differences misread.
//!
//! A survey runs both sides of each unknown at one length. The point moves by a Newton step from
//! those differences, or to the best of the runs. Once neither helps, the length shrinks.

use super::differences::{Differences, Newton, backtrack};
use varda_core::internal::vector;
use varda_core::{Matrix, Real, Result, Stop, Uncertainty};
use varda_linalg::internal::Spectral;
use varda_optim::internal::{Evidence, Trials};

/// The first survey's length in prior sds, and the ratio of each length to the next.
pub(super) const LADDER: f64 = 3.0;

/// What a survey learns of one unknown.
struct Axis<T> {
    /// The length of its differences.
    length: T,
    /// The residuals' slopes on the sides where the model ran and the bounds left room.
    slopes: Vec<Vec<T>>,
    /// The moves to those sides.
    moves: Vec<T>,
    /// The better side's move, and the cost there.
    best_move: T,
    best_cost: T,
    has_failed: bool,
}

impl<T: Real> Axis<T> {
    fn new(control: usize, length: T, sides: [&Differences<T>; 2]) -> Self {
        let mut axis = Self {
            length,
            slopes: Vec::new(),
            moves: Vec::new(),
            best_move: T::zero(),
            best_cost: T::infinity(),
            has_failed: false,
        };
        for side in sides {
            let moved = side.moves[(control, control)];
            if side.costs[control] < axis.best_cost {
                axis.best_move = moved;
                axis.best_cost = side.costs[control];
            }
            if side.failures.reason(control).is_some() {
                axis.has_failed = true;
            } else if moved.abs() > length * T::of(0.01) {
                axis.moves.push(moved);
                axis.slopes
                    .push(side.responses.column(control).iter().map(|&r| r / moved).collect());
            }
        }
        axis
    }

    /// The mean of the slopes: a central difference, where there are two.
    fn slope(&self) -> Option<Vec<T>> {
        let mut mean = self.slopes.first()?.clone();
        vector::update(&mut mean, self.slopes.last()?, |a, b| (a + b) * T::of(0.5));
        Some(mean)
    }

    /// The direction in which the two slopes differ, if they differ as across a jump or a kink.
    fn break_direction(&self) -> Option<Vec<T>> {
        let [ahead, behind] = &self.slopes[..] else { return None };
        let mut gap = vector::difference(ahead, behind);
        let size = vector::norm(&gap);
        vector::scale(&mut gap, size.recip());
        (size > T::of(0.25) * vector::norm(ahead).max(vector::norm(behind))).then_some(gap)
    }
}

pub(super) struct Survey<T> {
    axes: Vec<Axis<T>>,
}

impl<T: Real> Survey<T> {
    /// Takes two runs for each unknown.
    pub fn new(at: &mut Trials<T>, length: f64) -> Result<Self> {
        let size = at.point.len();
        let finest = T::of(at.operator.resolution().sqrt());
        let lengths: Vec<T> =
            at.point.iter().map(|x| T::of(length).max(finest * x.abs())).collect();
        let moves =
            |sign: T| {
                Matrix::from_fn(size, size, |row, col| {
                    if row == col { sign * lengths[row] } else { T::zero() }
                })
            };

        let ahead = Differences::along(at, moves(T::one()))?;
        let behind = Differences::along(at, moves(-T::one()))?;
        let axes = (0..size).map(|k| Axis::new(k, lengths[k], [&ahead, &behind]));
        Ok(Self { axes: axes.collect() })
    }

    /// Moves to a lower cost if it finds one. Says whether this length is worth another survey.
    pub fn descend(&self, at: &mut Trials<T>) -> Result<bool> {
        let before = at.point.clone();
        let target = self.axes.iter().fold(at.cost, |least, axis| least.min(axis.best_cost));
        let has_lower_member = target < at.cost;

        // A long difference across jumps shows their trend. One across a single jump only
        // misleads, so the second step holds such unknowns still.
        let has_breaks = self.axes.iter().any(|axis| axis.break_direction().is_some());
        let across = self.newton(at, |_| true)?;
        let between = self.newton(at, |axis| axis.break_direction().is_none())?;
        let has_moved = (has_breaks && backtrack(at, &across.step, &[1.0], target)?)
            || backtrack(at, &between.step, &[1.0, 0.25, 0.06, 0.015], target)?;
        if !has_moved && has_lower_member {
            self.move_to_members(at, target)?;
        } else if !has_moved && self.look_inside(at)? {
            return Ok(true);
        }

        let moved = vector::difference(&at.point, &before);
        let went_far = moved.iter().zip(&self.axes).any(|(moved, axis)| moved.abs() > axis.length);
        Ok(went_far || (has_lower_member && at.point != before))
    }

    /// A move of a prior sd or more may pass right over the step that fits. Its secant then has a
    /// minimum inside the move. Bisects each such move that promises much, until one leads lower.
    fn look_inside(&self, at: &mut Trials<T>) -> Result<bool> {
        for (control, axis) in self.axes.iter().enumerate() {
            if axis.length < T::one() || axis.break_direction().is_none() {
                continue;
            }
            for (slope, &moved) in axis.slopes.iter().zip(&axis.moves) {
                let gradient = vector::dot(slope, &at.residuals);
                let newton = -gradient / vector::dot(slope, slope);
                let is_inside = (T::zero()..T::one()).contains(&(newton / moved));
                let promised = -gradient * newton * T::of(0.5);
                if is_inside && promised > T::one() && bisect(at, control, moved, slope)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Makes every move that helped alone, or failing that the best of them.
    fn move_to_members(&self, at: &mut Trials<T>, lowest: T) -> Result<()> {
        let cost = at.cost;
        let moves = |is_wanted: &dyn Fn(T) -> bool| -> Vec<T> {
            let pick = |axis: &Axis<T>| {
                if is_wanted(axis.best_cost) { axis.best_move } else { T::zero() }
            };
            self.axes.iter().map(pick).collect()
        };
        let together = moves(&|there| there < cost);
        let mut alone = moves(&|there| there == lowest);
        if let Some(first) = alone.iter().position(|change| !change.is_zero()) {
            alone[first + 1..].fill(T::zero());
        }

        if together == alone || !backtrack(at, &together, &[1.0], lowest)? {
            backtrack(at, &alone, &[1.0], cost)?;
        }
        Ok(())
    }

    /// The Newton step in the chosen unknowns, less any that press on a bound.
    fn newton(&self, at: &Trials<T>, is_chosen: impl Fn(&Axis<T>) -> bool) -> Result<Newton<T>> {
        let mut controls = Vec::new();
        let mut slopes = Vec::new();
        for (control, axis) in self.axes.iter().enumerate() {
            if let Some(slope) = axis.slope()
                && is_chosen(axis)
                && !at.is_blocked(control, vector::dot(&slope, &at.residuals))
            {
                controls.push(control);
                slopes.extend(slope);
            }
        }

        let directions = Matrix::from_fn(at.point.len(), controls.len(), |row, col| {
            if row == controls[col] { T::one() } else { T::zero() }
        });
        let slopes = Matrix::from_vec(slopes, at.residuals.len(), controls.len())?;
        Newton::new(at, &directions, &slopes)
    }

    /// The verdict of the finest survey. An unknown at a jump is at its minimum, since both its
    /// sides are higher, and the others must promise no fall. If two unknowns meet the same jump,
    /// it runs aslant, and the cost may fall along it unseen.
    pub fn verdict(&self, at: &Trials<T>) -> Result<Stop> {
        let breaks: Vec<_> = self.axes.iter().filter_map(Axis::break_direction).collect();
        let is_aslant = breaks.iter().enumerate().any(|(k, first)| {
            breaks[..k].iter().any(|second| vector::dot(first, second).abs() > T::of(0.99))
        });
        let has_unseen = self.axes.iter().any(|axis| axis.has_failed && axis.slopes.is_empty());

        let resolution = at.operator.resolution();
        let promised = self.newton(at, |axis| axis.break_direction().is_none())?.promised;
        let evidence = Evidence {
            floor: Evidence::whitened_floor(resolution),
            blind: is_aslant || has_unseen,
            ..Evidence::new(at.cost.as_f64(), promised.as_f64(), resolution)
        };
        Ok(evidence.verdict())
    }
}

/// Seeks the point within a move of `control` at which the residuals along `slope` change sign.
/// Moves to the first point on the way that is lower, and says whether there was one.
fn bisect<T: Real>(at: &mut Trials<T>, control: usize, moved: T, slope: &[T]) -> Result<bool> {
    let at_start = vector::dot(slope, &at.residuals);
    let mut near = T::zero();
    let mut far = moved;
    for _ in 0..8 {
        let middle = (near + far) * T::of(0.5);
        let mut step = Matrix::zeros(at.point.len(), 1);
        step[(control, 0)] = middle;
        let trial = Differences::along(at, step)?;
        if trial.costs[0] < at.cost {
            return backtrack(at, trial.moves.column(0), &[1.0], at.cost);
        }

        let there = at_start + vector::dot(slope, trial.responses.column(0));
        if there * at_start > T::zero() {
            near = middle;
        } else {
            far = middle;
        }
    }
    Ok(false)
}

/// Whether any of the first `observed` residuals responds to a long move of one of `controls`.
pub(super) fn responds_from_afar<T: Real>(
    at: &mut Trials<T>,
    controls: &[usize],
    observed: usize,
) -> Result<bool> {
    for length in [1.0, -1.0, LADDER, -LADDER] {
        let moves = Matrix::from_fn(at.point.len(), controls.len(), |row, col| {
            if row == controls[col] { T::of(length) } else { T::zero() }
        });
        let Differences { responses, failures, .. } = Differences::along(at, moves)?;
        for (member, response) in responses.columns().enumerate() {
            let has_run = failures.reason(member).is_none();
            if has_run && response[..observed].iter().any(|change| !change.is_zero()) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Eq. 19, with each unknown's differences as long as its own error bar: the shortest on the ladder
/// over which the first `observed` residuals change by an sd on both sides.
///
/// On a flat step that is the step's width. A smooth response is then below [`LADDER`], and a jump
/// counts for no more than that, since its height does not narrow the step.
pub(super) fn error_bars<T: Real>(
    at: &mut Trials<T>,
    observed: usize,
    noise: f64,
) -> Result<Option<Uncertainty<T>>> {
    let size = at.point.len();
    let mut slopes: Vec<Option<Vec<T>>> = vec![None; size];
    let mut is_open = vec![true; size];

    let mut length = 1.0;
    while is_open.contains(&true) && length >= at.operator.resolution().sqrt() {
        for (control, axis) in Survey::new(at, length)?.axes.into_iter().enumerate() {
            let response = |slope: &[T]| (vector::norm(&slope[..observed]) * axis.length).as_f64();
            let weaker = axis.slopes.iter().min_by(|a, b| response(a).total_cmp(&response(b)));
            let Some(mut slope) = weaker.filter(|_| is_open[control]).cloned() else { continue };

            let change = response(&slope);
            is_open[control] = change >= 1.0;
            if is_open[control] || slopes[control].is_none() {
                vector::scale(&mut slope[..observed], T::of((LADDER / change).min(1.0)));
                slopes[control] = Some(slope);
            }
        }
        length /= LADDER;
    }

    let Some(slopes) = slopes.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
    Spectral::uncertainty(&Matrix::from_columns(&slopes)?, noise).map(Some)
}
