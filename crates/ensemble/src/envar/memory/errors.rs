//! Error bars from the memory, which take no runs.

use super::basis::{Memory, subtract_product};
use crate::envar::error_bars::inverse_hessian;
use crate::envar::frame::Frame;
use crate::envar::predict::{OutputErrors, Rows};
use varda_core::internal::vector;
use varda_core::{Matrix, Real, Result, Uncertainty};
use varda_linalg::internal::{multiply, multiply_transposed};

/// The prior, narrowed along the directions in memory, and the errors of the outputs.
///
/// `probes` is a root of A⊥·A⊥ᵀ, where A⊥ is the Jacobian of the outputs along the unexplored
/// directions. `noise` is the relative error of the responses. The result is `None` if some unknown
/// with no prior is unexplored or undetermined.
pub(super) fn from_memory<T: Real>(
    memory: &Memory<T>,
    probes: &Matrix<T>,
    frame: &Frame<T>,
    rows: Rows,
    noise: f64,
) -> Result<Option<(Uncertainty<T>, OutputErrors<T>)>> {
    let is_explored =
        |control: usize| vector::norm(&memory.directions.view().row(control)).as_f64() > 0.9999;
    if !(0..frame.size()).all(|control| !frame.free[control] || is_explored(control)) {
        return Ok(None);
    }
    if memory.len() == 0 {
        return Ok(None);
    }

    // W·Wᵀ = (YᵀY)⁻¹ is the posterior covariance of the directions' weights (Eq. 20).
    let weights = inverse_hessian(&memory.responses, rows, noise)?;
    let within = weights.factor();
    if within.cols() < memory.len() {
        return Ok(None);
    }
    let unknowns = Uncertainty::narrowed(&frame.prior, memory.directions.clone(), within)?;
    if !rows.are_predicted {
        return Ok(Some((unknowns, OutputErrors::none())));
    }

    // An unexplored direction moves the outputs, and the fit takes up a part of that by moving
    // along the explored ones. What it leaves is an error: A⊥ − Y·W·WᵀYᵀA⊥.
    let pull = multiply_transposed(memory.responses.view(), probes.view());
    let taken_up = multiply(within, multiply_transposed(within, pull.view()).view());
    let mut unexplored = probes.clone();
    subtract_product(&mut unexplored, memory.responses.view(), taken_up.view());

    let outputs = OutputErrors { weights, responses: memory.responses.clone(), unexplored };
    Ok(Some((unknowns, outputs)))
}

/// Whether the data narrow the unexplored directions by more than a tenth of their variance, so
/// that error bars from the memory are too wide.
pub(super) fn misses_much<T: Real>(memory: &Memory<T>, probes: &Matrix<T>, rows: Rows) -> bool {
    // The variance that they lose is at most tr(A⊥·A⊥ᵀ), and at most 1 an observation.
    let information = vector::dot(probes.as_slice(), probes.as_slice()).as_f64();
    let lost = information.min(rows.fitted as f64);
    memory.unexplored() > 0 && (probes.cols() == 0 || lost > 0.1 * memory.unexplored() as f64)
}
