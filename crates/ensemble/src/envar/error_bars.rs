//! Error bars that take further runs at the estimate.

use super::directions::{STRETCHES, control_steps};
use super::responses::respond;
use super::{EnVar, ErrorBars};
use varda_core::internal::vector;
use varda_core::{Error, Estimate, Matrix, Real, Result, Uncertainty};
use varda_linalg::internal::{Spectral, gram, inverse_root, multiply};
use varda_optim::internal::Trials;

/// The automatic choice is the Hessian if that takes no more runs than this many iterations.
const AFFORDABLE_ITERATIONS: usize = 20;
/// Its Jacobian must also have no more entries than this.
const AFFORDABLE_ENTRIES: usize = 100_000_000;

/// Adds the error bars that the settings ask for, at the estimate's own point.
pub(super) fn add<T: Real>(
    settings: &EnVar,
    estimate: Estimate<T>,
    members: usize,
    mut at: Trials<T>,
    whitened: bool,
) -> Result<Estimate<T>> {
    let size = at.point.len();
    let affordable = size <= AFFORDABLE_ITERATIONS * members
        && size.saturating_mul(at.residuals.len()) <= AFFORDABLE_ENTRIES;
    let sampled = match settings.error_bars {
        ErrorBars::Hessian => false,
        ErrorBars::Automatic if affordable => false,
        ErrorBars::Automatic | ErrorBars::Ensemble if whitened => true,
        ErrorBars::Ensemble => {
            return Err(Error::input(
                "error bars from the ensemble need a prior on every unknown",
                "Use `ErrorBars::Hessian`.",
            ));
        }
        _ => return Ok(estimate),
    };

    at.move_to(estimate.mean())?;
    let uncertainty = if sampled {
        Some(from_ensemble(settings, members, &mut at)?)
    } else {
        difference_error_bars(&mut at, whitened)?
    };

    let (runs, failed) = at.runs;
    let estimate = estimate.with_runs(runs, failed);
    Ok(match uncertainty {
        Some(uncertainty) => estimate.with_uncertainty(uncertainty),
        None => estimate,
    })
}

/// The Jacobian from one run a control, and whether it is whole: a control whose runs all fail gets
/// a column of zeros. The differences are `length` long, or else follow the operator's resolution.
pub(crate) fn difference_jacobian<T: Real>(
    at: &mut Trials<T>,
    length: Option<T>,
) -> Result<(Matrix<T>, bool)> {
    let size = at.point.len();
    let spread = at.operator.resolution().sqrt();
    let mut jacobian = Matrix::zeros(at.residuals.len(), size);
    let mut responses = Matrix::default();
    let mut missing: Vec<usize> = (0..size).collect();

    for stretch in STRETCHES {
        let steps = match length {
            Some(length) => vec![length * T::of(stretch); size],
            None => control_steps(&at.point, T::of(spread * stretch), at.bounds),
        };
        let mut moves = Matrix::zeros(size, missing.len());
        for (member, &control) in missing.iter().enumerate() {
            moves[(control, member)] = steps[control];
        }
        let failures = respond(at, &mut moves, &mut responses)?;

        for (member, &control) in missing.iter().enumerate() {
            if failures.reason(member).is_none() {
                let step = moves[(control, member)];
                let slopes = jacobian.column_mut(control);
                vector::update(slopes, responses.column(member), |_, change| change / step);
            }
        }
        missing = failures.iter().map(|(member, _)| missing[member]).collect();
        if missing.is_empty() {
            break;
        }
    }
    Ok((jacobian, missing.is_empty()))
}

/// The inverse Gauss-Newton Hessian, by differences. `None` if some control cannot be perturbed.
pub(crate) fn difference_error_bars<T: Real>(
    at: &mut Trials<T>,
    whitened: bool,
) -> Result<Option<Uncertainty<T>>> {
    let (jacobian, whole) = difference_jacobian(at, None)?;
    if !whole {
        return Ok(None);
    }
    // A prior on everything determines everything, however noisy the differences are.
    let noise =
        if whitened { 30.0 * T::epsilon().as_f64() } else { 3.0 * at.operator.resolution().sqrt() };
    Spectral::uncertainty(&jacobian, noise).map(Some)
}

/// X·(I + ΓᵀR⁻¹Γ)^(−1/2), for X drawn from the prior (Eq. 20). Γ is taken at a small spread.
fn from_ensemble<T: Real>(
    settings: &EnVar,
    members: usize,
    at: &mut Trials<T>,
) -> Result<Uncertainty<T>> {
    let size = at.point.len();
    let spread = T::of(at.operator.resolution().sqrt());
    let mut moves = settings.seed.split(usize::MAX - 1).normal_matrix(size, members);
    vector::scale(moves.as_mut_slice(), spread);
    let mut responses = Matrix::default();
    let failures = respond(at, &mut moves, &mut responses)?;

    // Back to the prior's spread, and over √N.
    let survivors = (members - failures.len()).max(1);
    let scale = (spread * T::of(survivors as f64).sqrt()).recip();
    for matrix in [&mut moves, &mut responses] {
        matrix.retain_columns(|member| failures.reason(member).is_none());
        vector::scale(matrix.as_mut_slice(), scale);
    }

    // The identity stands for the prior's rows.
    let observed = at.residuals.len() - size;
    for response in responses.columns_mut() {
        response[observed..].fill(T::zero());
    }
    let transform = inverse_root(gram(responses.view()).view(), T::one())?;
    Ok(Uncertainty::new(multiply(moves.view(), transform.view())).into_sampled())
}
