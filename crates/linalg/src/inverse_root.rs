//! The symmetric inverse square root, which ensemble transforms need.

use crate::factor::{Eigen, add_to_diagonal};
use crate::product::multiply_into;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result};

/// (shift·I + G)^(−1/2), for a positive semi-definite G.
///
/// A well-conditioned matrix takes a few matrix products. At an ensemble's size that is several
/// times faster than an eigendecomposition.
pub fn inverse_root<T: Real>(gram: MatrixRef<T>, shift: T) -> Result<Matrix<T>> {
    // The eigenvalues lie in [shift, top].
    let top = shift + vector::norm(gram.as_slice());
    let low = (shift / top).as_f64().sqrt();
    if !(low > 0.03) {
        return Ok(Eigen::new(gram)?.map(|value| (value.max(T::zero()) + shift).sqrt().recip()));
    }

    let mut scaled = gram.to_matrix();
    add_to_diagonal(&mut scaled, shift);
    vector::scale(scaled.as_mut_slice(), top.recip());
    let mut inverse = newton_schulz(scaled, low);
    vector::scale(inverse.as_mut_slice(), top.sqrt().recip());
    Ok(inverse)
}

/// A^(−1/2), for an A whose eigenvalues lie in [low², 1], by the coupled Newton-Schulz iteration.
///
/// From Y = A and Z = I, each step forms M = ½·s·(3·I − s²·Z·Y), and then Y ← Y·M and Z ← M·Z.
/// Y tends to the root, and Z to its inverse.
fn newton_schulz<T: Real>(matrix: Matrix<T>, mut low: f64) -> Matrix<T> {
    let is_unfinished = |low: f64| 1.0 - low > 4.0 * T::epsilon().as_f64();
    let mut root = matrix;
    let mut inverse = Matrix::identity(root.rows());
    let mut step = root.clone();
    let mut spare = root.clone();
    // While Z = I, the products with it are left out.
    let mut is_first = true;

    while is_unfinished(low) {
        // The roots of the eigenvalues of Z·Y lie in [low, 1]. This s sends both ends to one value.
        let stretch = (3.0 / (1.0 + low + low * low)).sqrt();
        low = 0.5 * stretch * low * (3.0 - (stretch * low).powi(2));

        if !is_first {
            multiply_into(inverse.view(), root.view(), step.view_mut());
        }
        vector::scale(step.as_mut_slice(), T::of(-0.5 * stretch.powi(3)));
        add_to_diagonal(&mut step, T::of(1.5 * stretch));

        if is_first {
            inverse.clone_from(&step);
        } else {
            multiply_into(step.view(), inverse.view(), spare.view_mut());
            std::mem::swap(&mut inverse, &mut spare);
        }
        if is_unfinished(low) {
            multiply_into(root.view(), step.view(), spare.view_mut());
            std::mem::swap(&mut root, &mut spare);
        }
        is_first = false;
    }
    inverse
}
