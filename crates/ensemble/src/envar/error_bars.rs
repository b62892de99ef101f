use super::directions::control_steps;
use super::surrogate::respond;
use super::{EnVar, ErrorBars};
use varda_core::internal::vector;
use varda_core::{Error, Estimate, Matrix, Real, Result, Uncertainty};
use varda_linalg::internal::{Spectral, gram, inverse_root, multiply};
use varda_optim::internal::Trials;

/// Adds the error bars that the settings ask for, at the estimate's own point.
pub(super) fn add<T: Real>(
    settings: &EnVar,
    estimate: Estimate<T>,
    members: usize,
    mut at: Trials<T>,
    whitened: bool,
) -> Result<Estimate<T>> {
    let size = at.point.len();
    let affordable = size <= 20 * members && size.saturating_mul(at.residuals.len()) <= 100_000_000;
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
    Ok(uncertainty
        .into_iter()
        .fold(estimate.with_runs(at.runs.0, at.runs.1), Estimate::with_uncertainty))
}

/// The Jacobian from one run a control, and whether it is whole: a control whose runs all fail gets a column of zeros.
/// The differences are `length` long, or else follow the operator's resolution.
pub(crate) fn difference_jacobian<T: Real>(
    at: &mut Trials<T>,
    length: Option<T>,
) -> Result<(Matrix<T>, bool)> {
    let (size, spread) = (at.point.len(), at.operator.resolution().sqrt());
    let (mut jacobian, mut responses) =
        (Matrix::zeros(at.residuals.len(), size), Matrix::default());
    let mut open: Vec<usize> = (0..size).collect();
    for stretch in super::directions::STRETCHES {
        let steps = length.map_or_else(
            || control_steps(&at.point, T::of(spread * stretch), at.bounds),
            |length| vec![length * T::of(stretch); size],
        );
        let mut moves = Matrix::from_fn(size, open.len(), |row, col| {
            if row == open[col] { steps[row] } else { T::zero() }
        });
        let failures = respond(at, &mut moves, &mut responses)?;
        for (member, &control) in
            open.iter().enumerate().filter(|(member, _)| failures.reason(*member).is_none())
        {
            vector::update(jacobian.column_mut(control), responses.column(member), |_, change| {
                change / moves[(control, member)]
            });
        }
        open = failures.iter().map(|(member, _)| open[member]).collect();
        if open.is_empty() {
            break;
        }
    }
    Ok((jacobian, open.is_empty()))
}

/// The inverse Gauss-Newton Hessian, by differences. `None` if some control cannot be perturbed.
pub(crate) fn difference_error_bars<T: Real>(
    at: &mut Trials<T>,
    whitened: bool,
) -> Result<Option<Uncertainty<T>>> {
    let (jacobian, whole) = difference_jacobian(at, None)?;
    let noise =
        if whitened { 30.0 * T::epsilon().as_f64() } else { 3.0 * at.operator.resolution().sqrt() };
    whole.then(|| Spectral::uncertainty(&jacobian, noise)).transpose()
}

/// X·(I + ΓᵀΓ)^(−1/2), for X drawn from the prior and its response Γ taken at a small spread.
fn from_ensemble<T: Real>(
    settings: &EnVar,
    members: usize,
    at: &mut Trials<T>,
) -> Result<Uncertainty<T>> {
    let (size, spread) = (at.point.len(), T::of(at.operator.resolution().sqrt()));
    let (mut moves, mut responses) =
        (settings.seed.split(usize::MAX - 1).normal_matrix(size, members), Matrix::default());
    vector::scale(moves.as_mut_slice(), spread);
    let failures = respond(at, &mut moves, &mut responses)?;
    let (scale, observed) = (
        (spread * T::of((members - failures.len()).max(1) as f64).sqrt()).recip(),
        at.residuals.len() - size,
    );
    for matrix in [&mut moves, &mut responses] {
        matrix.retain_columns(|member| failures.reason(member).is_none());
        vector::scale(matrix.as_mut_slice(), scale);
    }
    responses.columns_mut().for_each(|column| column[observed..].fill(T::zero()));
    let transform = inverse_root(gram(responses.view()).view(), T::one())?;
    Ok(Uncertainty::new(multiply(moves.view(), transform.view())).into_sampled())
}
