//! Error bars that take further runs at the estimate.

use super::directions::{STRETCHES, control_steps};
use super::ladder::runs_left;
use super::predict::{OutputErrors, Rows};
use super::responses::respond;
use super::{EnVar, ErrorBars, Penalty};
use varda_core::internal::vector;
use varda_core::{Error, Estimate, Matrix, Real, Result, Uncertainty};
use varda_linalg::internal::{Spectral, gram, inverse_root, multiply};
use varda_optim::Stopping;
use varda_optim::internal::Trials;

/// The automatic choice is the Hessian if that takes no more runs than this many iterations.
pub(super) const AFFORDABLE_ITERATIONS: usize = 20;
/// Its Jacobian must also have no more entries than this.
const AFFORDABLE_ENTRIES: usize = 100_000_000;

/// Error bars that take runs of their own.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Hessian,
    Ensemble,
}

impl Source {
    /// What the settings ask for.
    pub fn of<T: Real>(
        settings: &EnVar,
        members: usize,
        at: &Trials<T>,
        whitened: bool,
    ) -> Result<Option<Self>> {
        match settings.error_bars {
            ErrorBars::Hessian => Ok(Some(Self::Hessian)),
            ErrorBars::Automatic if is_hessian_affordable(members, at) => Ok(Some(Self::Hessian)),
            ErrorBars::Automatic | ErrorBars::Ensemble if whitened => Ok(Some(Self::Ensemble)),
            ErrorBars::Ensemble => Err(Error::input(
                "error bars from the ensemble need a prior on every unknown",
                "Use `ErrorBars::Hessian`.",
            )),
            _ => Ok(None),
        }
    }

    fn runs<T>(self, members: usize, at: &Trials<T>) -> usize {
        match self {
            Self::Hessian => at.point.len(),
            Self::Ensemble => members,
        }
    }
}

pub(super) fn is_hessian_affordable<T>(members: usize, at: &Trials<T>) -> bool {
    let size = at.point.len();
    size <= AFFORDABLE_ITERATIONS * members
        && size.saturating_mul(at.residuals.len()) <= AFFORDABLE_ENTRIES
}

/// The stopping rules, less the runs that the error bars take, if that leaves one iteration.
pub(super) fn leaving_runs<T: Real>(
    settings: &EnVar,
    source: Option<Source>,
    members: usize,
    at: &Trials<T>,
) -> Stopping {
    // An imposed penalty may leave the best point behind, which is then run again.
    let stopping = settings.stopping.reserving(usize::from(settings.penalty != Penalty::Adaptive));
    let runs = source.map_or(0, |source| source.runs(members, at));
    let is_affordable = runs_left(at, stopping) >= runs + members + settings.pilots(members);
    if is_affordable { stopping.reserving(runs) } else { stopping }
}

/// Adds error bars at the estimate's own point, if the limit of runs allows. Also returns the
/// errors of the outputs.
pub(super) fn add<T: Real>(
    settings: &EnVar,
    source: Option<Source>,
    estimate: Estimate<T>,
    members: usize,
    at: &mut Trials<T>,
    rows: Rows,
    whitened: bool,
) -> Result<(Estimate<T>, Option<OutputErrors<T>>)> {
    if source.is_some() || rows.are_predicted {
        at.move_to(estimate.mean())?;
    }
    let left = runs_left(at, settings.stopping);
    let found = match source.filter(|source| source.runs(members, at) <= left) {
        Some(Source::Ensemble) => Some(from_ensemble(settings, members, at)?),
        Some(Source::Hessian) => match jacobian_within(at, None, left)? {
            (jacobian, true) => Some(from_jacobian(jacobian, rows, noise(at, whitened))?),
            (_, false) => None,
        },
        None => None,
    };

    let (runs, failed) = at.runs;
    let estimate = estimate.with_runs(runs, failed);
    Ok(match found {
        Some((controls, outputs)) => (estimate.with_uncertainty(controls), Some(outputs)),
        None => (estimate, None),
    })
}

/// The Jacobian from one run a control, and whether it is whole: a control whose runs all fail gets
/// a column of zeros. The differences are `length` long, or else follow the operator's resolution.
pub(crate) fn difference_jacobian<T: Real>(
    at: &mut Trials<T>,
    length: Option<T>,
) -> Result<(Matrix<T>, bool)> {
    jacobian_within(at, length, usize::MAX)
}

/// The same, from no more than `runs` runs.
fn jacobian_within<T: Real>(
    at: &mut Trials<T>,
    length: Option<T>,
    mut runs: usize,
) -> Result<(Matrix<T>, bool)> {
    let size = at.point.len();
    let spread = at.operator.resolution().sqrt();
    let mut jacobian = Matrix::zeros(at.residuals.len(), size);
    let mut responses = Matrix::default();
    let mut missing: Vec<usize> = (0..size).collect();

    for stretch in STRETCHES {
        if missing.is_empty() || missing.len() > runs {
            break;
        }
        runs -= missing.len();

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
    Spectral::uncertainty(&jacobian, noise(at, whitened)).map(Some)
}

/// A combination of controls whose relative effect is below this is undetermined. A prior on
/// everything determines everything, however noisy the differences are.
pub(super) fn noise<T: Real>(at: &Trials<T>, has_prior: bool) -> f64 {
    if has_prior { 30.0 * T::epsilon().as_f64() } else { 3.0 * at.operator.resolution().sqrt() }
}

/// (AᵀA)⁻¹ for the responses A, without the rows of outputs that are not fitted.
pub(super) fn inverse_hessian<T: Real>(
    responses: &Matrix<T>,
    rows: Rows,
    noise: f64,
) -> Result<Uncertainty<T>> {
    if rows.fitted == rows.outputs {
        return Spectral::uncertainty(responses, noise);
    }
    let mut fitted = responses.clone();
    for response in fitted.columns_mut() {
        response[rows.fitted..rows.outputs].fill(T::zero());
    }
    Spectral::uncertainty(&fitted, noise)
}

/// The errors of the controls and of the outputs, from the whole Jacobian.
pub(super) fn from_jacobian<T: Real>(
    jacobian: Matrix<T>,
    rows: Rows,
    noise: f64,
) -> Result<(Uncertainty<T>, OutputErrors<T>)> {
    let controls = inverse_hessian(&jacobian, rows, noise)?;
    Ok((controls.clone(), OutputErrors::new(controls, jacobian)))
}

/// X·(I + ΓᵀR⁻¹Γ)^(−1/2), for X drawn from the prior (Eq. 20). Γ is taken at a small spread.
fn from_ensemble<T: Real>(
    settings: &EnVar,
    members: usize,
    at: &mut Trials<T>,
) -> Result<(Uncertainty<T>, OutputErrors<T>)> {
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
    let controls = Uncertainty::new(multiply(moves.view(), transform.view())).into_sampled();
    Ok((controls, OutputErrors::new(Uncertainty::new(transform), responses)))
}
