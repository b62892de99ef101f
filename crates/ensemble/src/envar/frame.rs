//! The prior's whitened space, in which ensembles of few members draw their directions.

use super::responses::{respond, subtract_from_columns};
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{
    Differentiable, Failures, Gaussian, Identity, Matrix, MatrixRef, Operator, Problem, Real,
    Residuals, Result, Seed,
};
use varda_optim::internal::Trials;

/// A member's largest move, in spreads: about that of a normal draw.
const LARGEST_MOVE: f64 = 3.0;

/// The coordinates u of x = xb + S·u, in which the prior's cost is ½|u|².
///
/// They are the controls of [`Residuals`], unless bounds meet a correlated prior. The controls are
/// then D⁻¹S·u, where D holds the prior's sds.
pub(crate) struct Frame<T> {
    /// Its root is S. An unknown with no prior has its scale here.
    pub prior: Gaussian<T>,
    /// 1/sd, or zero for an unknown that is fixed.
    weights: Vec<T>,
    /// The unknowns that are not fixed.
    pub uncertain: Vec<usize>,
    /// For each control, whether the prior correlates it with no other.
    pub independent: Vec<bool>,
    /// Whether the controls differ from u.
    pub is_slanted: bool,
    /// For each coordinate, whether it has no prior.
    pub free: Vec<bool>,
    /// The prior's residuals begin at this row.
    pub outputs: usize,
}

impl<T: Real> Frame<T> {
    pub fn new<G: Operator<T>>(
        problem: &Problem<T, G>,
        residuals: &Residuals<T, G>,
    ) -> Result<Self> {
        let (prior, free) = match problem.prior() {
            Some(prior) => (prior.clone(), vec![false; prior.covariance().rank()]),
            None => scales_and_free(problem)?,
        };
        let weight = |sd: T| if sd > T::zero() { sd.recip() } else { T::zero() };
        let weights: Vec<T> = prior.sd().into_iter().map(weight).collect();
        let mut frame = Self {
            uncertain: (0..weights.len()).filter(|&index| weights[index] > T::zero()).collect(),
            independent: Vec::new(),
            is_slanted: problem.prior().is_some() && !residuals.is_whitened(),
            outputs: problem.observations().size(),
            weights,
            prior,
            free,
        };
        frame.independent = frame.find_independent(residuals.shape().inputs);
        Ok(frame)
    }

    /// The correlation matrix leaves an independent control's entry of any vector as it is.
    fn find_independent(&self, controls: usize) -> Vec<bool> {
        let draw: Vec<T> = Seed::new(0).stream().normals(controls);
        let mixed = if self.is_slanted {
            self.to_controls(&self.standardized_transpose(&self.by_unknown(&draw)))
        } else {
            self.standardized_transpose(&self.standardized(&draw))
        };
        let rounding = T::of(16.0) * T::epsilon();
        let is_kept = |(&before, after): (&T, T)| (after - before).abs() <= rounding * before.abs();
        draw.iter().zip(mixed).map(is_kept).collect()
    }

    /// From a value for each unknown that is not fixed, one for every unknown.
    fn by_unknown(&self, values: &[T]) -> Vec<T> {
        let mut all = vec![T::zero(); self.weights.len()];
        for (&index, &value) in self.uncertain.iter().zip(values) {
            all[index] = value;
        }
        all
    }

    /// The number of coordinates.
    pub fn size(&self) -> usize {
        self.free.len()
    }

    pub fn is_correlated(&self) -> bool {
        self.independent.contains(&false)
    }

    /// D⁻¹S·u: the move of each unknown, in units of its sd.
    pub fn standardized(&self, u: &[T]) -> Vec<T> {
        let mut moves = vec![T::zero(); self.weights.len()];
        self.prior.covariance().root(u, &mut moves);
        vector::update(&mut moves, &self.weights, |value, weight| value * weight);
        moves
    }

    /// SᵀD⁻¹·z: the transpose of `standardized`.
    pub fn standardized_transpose(&self, z: &[T]) -> Vec<T> {
        let mut weighted = z.to_vec();
        vector::update(&mut weighted, &self.weights, |value, weight| value * weight);
        let mut u = vec![T::zero(); self.size()];
        self.prior.covariance().root_transpose(&weighted, &mut u);
        u
    }

    /// A whitened direction, as a change of the controls.
    pub fn to_controls(&self, u: &[T]) -> Vec<T> {
        if !self.is_slanted {
            return u.to_vec();
        }
        let moves = self.standardized(u);
        self.uncertain.iter().map(|&index| moves[index]).collect()
    }

    /// A change of the controls, as a whitened direction.
    pub fn to_whitened(&self, change: &[T]) -> Vec<T> {
        if !self.is_slanted {
            return change.to_vec();
        }
        let mut moves = self.by_unknown(change);
        for &index in &self.uncertain {
            moves[index] /= self.weights[index];
        }
        let mut u = vec![T::zero(); self.size()];
        self.prior.covariance().whiten(&moves, &mut u);
        u
    }

    /// The gradient of one control of a slanted frame, by the whitened coordinates.
    pub fn normal(&self, control: usize) -> Vec<T> {
        let mut unit = vec![T::zero(); self.weights.len()];
        unit[self.uncertain[control]] = T::one();
        self.standardized_transpose(&unit)
    }

    /// The prior's rows of the responses need no run: they are the directions themselves.
    pub fn write_prior_rows(&self, directions: &Matrix<T>, responses: &mut Matrix<T>) {
        for (direction, response) in directions.columns().zip(responses.columns_mut()) {
            let rows = response[self.outputs..].iter_mut().zip(direction).zip(&self.free);
            for ((row, &value), &free) in rows {
                *row = if free { T::zero() } else { value };
            }
        }
    }

    /// How many runs `respond` takes beside those of the members.
    pub fn spare_runs(&self, at: &Trials<T>, spread: T) -> usize {
        usize::from(inward_shift(at, &reaches(at, spread.abs())).is_some())
    }

    /// Runs a member a little way along each whitened direction, and writes the slopes of the
    /// residuals along them. A negative spread goes the other way.
    ///
    /// Next to a bound the members start from a point just inside, which takes one more run.
    pub fn respond(
        &self,
        at: &mut Trials<T>,
        directions: &Matrix<T>,
        spread: T,
        responses: &mut Matrix<T>,
    ) -> Result<Failures> {
        let members = directions.cols();
        let reaches = reaches(at, spread.abs());
        let shift = inward_shift(at, &reaches);

        // Each member goes as far as the reach of every unknown allows.
        let mut moves = Matrix::zeros(at.point.len(), members + usize::from(shift.is_some()));
        let changes = each_column(directions.view(), |u| self.to_controls(u))?;
        let lengths = self.lengths(&changes, &reaches, spread);
        for (member, column) in moves.columns_mut().enumerate() {
            if let Some(shift) = &shift {
                column.copy_from_slice(shift);
            }
            if member < members {
                vector::add_scaled(column, lengths[member], changes.column(member));
            }
        }
        let failures = respond(at, &mut moves, responses)?;

        if shift.is_some() {
            let origin = responses.column(members).to_vec();
            responses.retain_columns(|member| member < members);
            subtract_from_columns(responses.view_mut(), &origin);
        }
        for (response, length) in responses.columns_mut().zip(lengths) {
            vector::scale(response, length.recip());
        }

        // Without the run from the shifted point, no member is of use.
        let reason = |member| failures.reason(member).or(failures.reason(members));
        Failures::from_outcomes((0..members).map(|k| reason(k).cloned().map_or(Ok(()), Err)))
    }

    /// How far to go along each change of the controls.
    fn lengths(&self, changes: &Matrix<T>, reaches: &[T], spread: T) -> Vec<T> {
        let length = |change: &[T]| {
            // A smooth whitened direction moves the unknowns far more than the controls.
            let in_reaches = if self.is_correlated() && !self.is_slanted {
                let moves = self.standardized(change).into_iter().map(T::abs);
                moves.fold(T::zero(), T::max) / (spread.abs() * T::of(LARGEST_MOVE))
            } else {
                let moves = change.iter().zip(reaches).map(|(&value, &reach)| value.abs() / reach);
                moves.fold(T::zero(), T::max)
            };
            if in_reaches.is_normal() { spread.signum() / in_reaches } else { spread }
        };
        let threads = 20 * changes.as_slice().len() > WORTH_A_THREAD;
        varda_core::internal::spread(changes.columns().collect(), threads, length)
    }
}

/// The matrix whose columns are `map` of these columns.
pub(super) fn each_column<T: Real>(
    columns: MatrixRef<T>,
    map: impl Fn(&[T]) -> Vec<T> + Send + Sync,
) -> Result<Matrix<T>> {
    let threads = 20 * columns.as_slice().len() > WORTH_A_THREAD;
    Matrix::from_columns(&spread(columns.columns().collect(), threads, map))
}

/// The controls that lie on a bound.
pub(super) fn on_bounds<T: Real>(at: &Trials<T>) -> Vec<usize> {
    let Some(bounds) = at.bounds else { return Vec::new() };
    let is_on_bound = |&control: &usize| {
        at.point[control] <= bounds.lower()[control] || at.point[control] >= bounds.upper()[control]
    };
    (0..at.point.len()).filter(is_on_bound).collect()
}

/// How far a member may move each control. One far from zero moves in proportion.
fn reaches<T: Real>(at: &Trials<T>, spread: T) -> Vec<T> {
    let reach = |(control, &value): (usize, &T)| {
        let wanted = T::of(LARGEST_MOVE) * spread * value.abs().max(T::one());
        match at.bounds {
            Some(bounds) => {
                wanted.min(T::of(0.25) * (bounds.upper()[control] - bounds.lower()[control]))
            }
            None => wanted,
        }
    };
    at.point.iter().enumerate().map(reach).collect()
}

/// The least move that leaves each control its reach on both sides, if any is needed.
fn inward_shift<T: Real>(at: &Trials<T>, reaches: &[T]) -> Option<Vec<T>> {
    let bounds = at.bounds?;
    let shift_of = |(control, &value): (usize, &T)| {
        let lowest = bounds.lower()[control] + reaches[control];
        let highest = bounds.upper()[control] - reaches[control];
        value.max(lowest).min(highest) - value
    };
    let shift: Vec<T> = at.point.iter().enumerate().map(shift_of).collect();
    shift.iter().any(|shift| !shift.is_zero()).then_some(shift)
}

/// For a problem in which some unknowns have no prior: the scale of each unknown, and which
/// controls are free. Both are read from the residuals of a problem that observes the unknowns.
fn scales_and_free<T: Real, G: Operator<T>>(
    problem: &Problem<T, G>,
) -> Result<(Gaussian<T>, Vec<bool>)> {
    let size = problem.size();
    let origin = vec![T::zero(); size];
    let observed = Gaussian::isotropic(origin.clone(), T::one())?;
    let direct = problem.with_data(Identity::new(size), observed)?;
    let residuals = Residuals::new(&direct)?;

    let controls = residuals.shape().inputs;
    let mut slopes = vec![T::zero(); residuals.shape().outputs];
    let jacobian = residuals.linearize(residuals.start(), &mut slopes)?;
    jacobian.tangent(&vec![T::one(); controls], &mut slopes)?;

    let (scales, prior_rows) = slopes.split_at(size);
    let free = (0..controls).map(|control| prior_rows.get(control).is_none_or(T::is_zero));
    Ok((Gaussian::diagonal(origin, scales.to_vec())?, free.collect()))
}
