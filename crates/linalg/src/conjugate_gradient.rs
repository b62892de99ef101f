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
/// A column stops at a residual of `tolerance` times its first, or at a direction without positive curvature.
pub fn conjugate_gradient<T: Real>(
    matrix: &mut BlockMap<T>,
    mut preconditioner: Option<&mut BlockMap<T>>,
    right: MatrixRef<T>,
    tolerance: T,
    most_iterations: usize,
) -> Result<Solution<T>> {
    let (mut residual, mut x) = (right.to_matrix(), Matrix::zeros(right.rows(), right.cols()));
    let (mut direction, mut work) = (x.clone(), x.clone());
    let goals: Vec<T> = right.columns().map(|column| vector::norm(column) * tolerance).collect();
    let mut previous = vec![T::infinity(); right.cols()];
    let (mut open, mut broke_down) = ((0..right.cols()).collect::<Vec<_>>(), false);
    for iterations in 0.. {
        open.retain(|&col| vector::norm(residual.column(col)) > goals[col]);
        if open.is_empty() || iterations == most_iterations {
            return Ok(Solution { x, iterations, converged: open.is_empty() && !broke_down });
        }
        match &mut preconditioner {
            Some(preconditioner) => preconditioner(residual.view(), work.view_mut())?,
            None => work.as_mut_slice().copy_from_slice(residual.as_slice()),
        }
        for &col in &open {
            let current = vector::dot(residual.column(col), work.column(col));
            let keep = current / std::mem::replace(&mut previous[col], current);
            vector::update(direction.column_mut(col), work.column(col), |old, new| {
                new + keep * old
            });
        }
        matrix(direction.view(), work.view_mut())?;
        open.retain(|&col| {
            let step = previous[col] / vector::dot(direction.column(col), work.column(col));
            let sound = step > T::zero() && step.is_finite();
            if sound {
                vector::add_scaled(x.column_mut(col), step, direction.column(col));
                vector::add_scaled(residual.column_mut(col), -step, work.column(col));
            }
            broke_down |= !sound;
            sound
        });
    }
    unreachable!("the loop returns at its limit")
}
