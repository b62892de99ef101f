//! The members' runs: from perturbations X to their responses Γ (Eqs. 27-28).

use varda_core::internal::simd::Level;
use varda_core::internal::{WORTH_A_THREAD, scratch, spread, vector};
use varda_core::{Failures, Matrix, MatrixMut, MatrixRef, Real, Result};
use varda_optim::internal::Trials;

/// Runs the point plus each perturbation. `perturbations` becomes what rounding and the bounds made
/// of them, and `responses` the changes of the residuals.
pub(super) fn respond<T: Real>(
    at: &mut Trials<T>,
    perturbations: &mut Matrix<T>,
    responses: &mut Matrix<T>,
) -> Result<Failures> {
    for member in perturbations.columns_mut() {
        vector::add_scaled(member, T::one(), &at.point);
        if let Some(bounds) = at.bounds {
            bounds.clamp(member);
        }
    }

    resize(responses, at.residuals.len(), perturbations.cols());
    let failures = run_members(at, perturbations.view(), responses)?;
    let (runs, failed) = &mut at.runs;
    *runs += perturbations.cols();
    *failed += failures.len();

    subtract_from_columns(perturbations.view_mut(), &at.point);
    Ok(failures)
}

pub(super) fn subtract_from_columns<T: Real>(mut matrix: MatrixMut<T>, origin: &[T]) {
    for column in matrix.columns_mut() {
        vector::add_scaled(column, -T::one(), origin);
    }
}

/// Gives `matrix` this shape, in storage that an earlier solve left if there is any.
fn resize<T: Real>(matrix: &mut Matrix<T>, rows: usize, cols: usize) {
    let fits = |matrix: &Matrix<T>| matrix.rows() == rows && matrix.cols() == cols;
    if !fits(matrix) {
        *matrix = scratch::reused().filter(fits).unwrap_or_else(|| Matrix::zeros(rows, cols));
    }
}

/// Writes each member's residuals, less those of the point.
fn run_members<T: Real>(
    at: &Trials<T>,
    members: MatrixRef<T>,
    responses: &mut Matrix<T>,
) -> Result<Failures> {
    // An operator that states its work runs in this process. A block of members then takes all its
    // passes in cache.
    let is_large = at.operator.work() < usize::MAX && responses.as_slice().len() > WORTH_A_THREAD;
    let width = if is_large { Level::best().lanes::<T>().max(4) } else { members.cols() };
    let blocks = members.blocks(width).zip(responses.blocks_mut(width)).collect();

    let failures_by_block = spread(blocks, true, |(members, mut responses)| {
        let failures = at.operator.apply_many(members, responses.view_mut());
        subtract_from_columns(responses, &at.residuals);
        failures
    });

    let mut outcomes = vec![Ok(()); members.cols()];
    for (block, failures) in failures_by_block.into_iter().enumerate() {
        for (member, reason) in failures?.iter() {
            outcomes[block * width + member] = Err(reason.clone());
        }
    }
    Failures::from_outcomes(outcomes)
}
