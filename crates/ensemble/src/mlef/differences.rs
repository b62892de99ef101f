//! Differences over long perturbations (Eq. 12), and the Newton step that they give.

use varda_core::internal::vector;
use varda_core::{Failures, LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::DampedSystem;
use varda_optim::internal::Trials;

/// The members x + pᵢ, as seen from x.
pub(super) struct Differences<T> {
    /// The pᵢ, as far as the bounds allow them.
    pub moves: Matrix<T>,
    /// r(x + pᵢ) − r(x).
    pub responses: Matrix<T>,
    /// Each member's cost, which is infinite if its run failed.
    pub costs: Vec<T>,
    pub failures: Failures,
}

impl<T: Real> Differences<T> {
    /// Runs the current point plus each column of `moves`.
    pub fn along(at: &mut Trials<T>, moves: Matrix<T>) -> Result<Self> {
        let mut members = moves;
        for member in members.columns_mut() {
            vector::add_scaled(member, T::one(), &at.point);
            if let Some(bounds) = at.bounds {
                bounds.clamp(member);
            }
        }

        let mut responses = Matrix::zeros(at.residuals.len(), members.cols());
        let failures = at.operator.apply_many(members.view(), responses.view_mut())?;
        let (runs, failed) = at.runs;
        at.runs = (runs + members.cols(), failed + failures.len());

        let mut costs = Vec::new();
        for (k, (member, response)) in
            members.columns_mut().zip(responses.columns_mut()).enumerate()
        {
            let has_run = failures.reason(k).is_none();
            costs.push(if has_run { vector::half_square(response) } else { T::infinity() });
            vector::add_scaled(member, -T::one(), &at.point);
            vector::add_scaled(response, -T::one(), &at.residuals);
        }
        Ok(Self { moves: members, responses, costs, failures })
    }

    /// The Newton step in the span of the members that ran.
    pub fn newton(mut self, at: &Trials<T>) -> Result<Newton<T>> {
        let has_run = |member| self.failures.reason(member).is_none();
        self.moves.retain_columns(has_run);
        self.responses.retain_columns(has_run);
        Newton::new(at, &self.moves, &self.responses)
    }
}

/// The minimum of ½|r + A·w|², where A holds the responses to some directions.
pub(super) struct Newton<T> {
    pub step: Vec<T>,
    /// How far that lies below the cost.
    pub promised: T,
}

impl<T: Real> Newton<T> {
    pub fn new(at: &Trials<T>, directions: &Matrix<T>, responses: &Matrix<T>) -> Result<Self> {
        let mut step = vec![T::zero(); at.point.len()];
        if responses.cols() == 0 {
            return Ok(Self { step, promised: T::zero() });
        }

        // Unit columns keep a weak direction from being lost in the rounding of a strong one.
        let lengths = responses.columns().map(vector::norm);
        let scales = lengths.map(|length| if length.is_normal() { length } else { T::one() });
        let system = DampedSystem::new(responses, &at.residuals, scales.collect())?;
        let (weights, promised) = system.solve(T::zero());
        directions.tangent(&weights, &mut step)?;
        Ok(Self { step, promised })
    }
}

/// Moves by the first of these `shares` of `step` that brings the cost below `target`, and says
/// whether there was one.
pub(super) fn backtrack<T: Real>(
    at: &mut Trials<T>,
    step: &[T],
    shares: &[f64],
    target: T,
) -> Result<bool> {
    if step.iter().all(|change| change.is_zero()) {
        return Ok(false);
    }
    for &share in shares {
        let shortened = step.iter().map(|&change| change * T::of(share)).collect();
        if at.try_steps(vec![(shortened, T::zero())])?[0].cost < target {
            at.accept(0);
            return Ok(true);
        }
    }
    Ok(false)
}

/// One of the paper's iterations, over the perturbations `moves`. Returns the promised fall.
///
/// The step is taken only if it gains a fair share of that. One that does not has trusted a secant
/// of a strongly curved cost, and may have left for a worse valley.
pub(super) fn stride<T: Real>(at: &mut Trials<T>, moves: Matrix<T>) -> Result<T> {
    let Newton { step, promised } = Differences::along(at, moves)?.newton(at)?;
    backtrack(at, &step, &[1.0, 0.5], at.cost - promised * T::of(0.25))?;
    Ok(promised)
}
