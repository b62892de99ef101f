//! Conjugate gradients for a block of right-hand sides.

use varda_core::internal::vector;
use varda_core::{Matrix, MatrixMut, MatrixRef, Real, Result};

/// A linear map that is applied to a block of columns.
pub type BlockMap<'a, T> = dyn FnMut(MatrixRef<T>, MatrixMut<T>) -> Result<()> + 'a;

/// What [`conjugate_gradient`] found.
#[derive(Clone, Debug)]
pub struct Solution<T> {
    /// A solution for each right-hand side.
    pub x: Matrix<T>,
    /// The number of block products taken.
    pub iterations: usize,
    /// Whether every column met the tolerance.
    pub converged: bool,
}

/// Solves A·x = b for each column of `right`, all in step so that each product takes a whole block.
///
/// A column stops at a residual of `tolerance` times its first, or at a direction without positive
/// curvature.
pub fn conjugate_gradient<T: Real>(
    matrix: &mut BlockMap<T>,
    mut preconditioner: Option<&mut BlockMap<T>>,
    right: MatrixRef<T>,
    tolerance: T,
    most_iterations: usize,
) -> Result<Solution<T>> {
    let mut x = Matrix::zeros(right.rows(), right.cols());
    let mut residual = right.to_matrix();
    let mut direction = x.clone();
    // It holds z = M⁻¹·r, and later A·d.
    let mut work = x.clone();
    // Each column's rᵀz.
    let mut alignments = vec![T::infinity(); right.cols()];

    let goals: Vec<T> = right.columns().map(|column| vector::norm(column) * tolerance).collect();
    let mut open: Vec<usize> = (0..right.cols()).collect();
    let mut broke_down = false;
    let mut iterations = 0;
    loop {
        open.retain(|&col| vector::norm(residual.column(col)) > goals[col]);
        if open.is_empty() || iterations == most_iterations {
            return Ok(Solution { x, iterations, converged: open.is_empty() && !broke_down });
        }
        iterations += 1;

        // d ← z + β·d, where β is the new rᵀz over the old. The first β is 0.
        match &mut preconditioner {
            Some(preconditioner) => preconditioner(residual.view(), work.view_mut())?,
            None => work.as_mut_slice().copy_from_slice(residual.as_slice()),
        }
        for &col in &open {
            let alignment = vector::dot(residual.column(col), work.column(col));
            let beta = alignment / alignments[col];
            alignments[col] = alignment;
            vector::update(direction.column_mut(col), work.column(col), |d, z| z + beta * d);
        }

        // x ← x + α·d and r ← r − α·A·d, where α = rᵀz/dᵀAd.
        matrix(direction.view(), work.view_mut())?;
        open.retain(|&col| {
            let alpha = alignments[col] / vector::dot(direction.column(col), work.column(col));
            if !(alpha > T::zero() && alpha.is_finite()) {
                broke_down = true;
                return false;
            }
            vector::add_scaled(x.column_mut(col), alpha, direction.column(col));
            vector::add_scaled(residual.column_mut(col), -alpha, work.column(col));
            true
        });
    }
}
