//! The outer eigenvalues of a matrix that is known by its products.

use crate::conjugate_gradient::BlockMap;
use crate::factor::Eigen;
use crate::product::multiply;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixMut, MatrixRef, Real, Result, Seed};

/// Takes out of `next` its parts along the orthonormal `basis`, and returns the length that is
/// left. The second pass removes what rounding left of them in the first.
fn orthogonalize<T: Real>(next: &mut [T], basis: MatrixRef<T>) -> T {
    for _ in 0..2 {
        for earlier in basis.columns() {
            vector::add_scaled(next, -vector::dot(earlier, next), earlier);
        }
    }
    vector::norm(next)
}

/// The Ritz pairs of a symmetric matrix from `steps` Lanczos products, with full
/// reorthogonalisation.
pub fn lanczos<T: Real>(
    matrix: &mut BlockMap<T>,
    size: usize,
    steps: usize,
    seed: Seed,
) -> Result<Eigen<T>> {
    let steps = steps.min(size);
    let mut stream = seed.stream();
    // Q, and the lower triangle of the tridiagonal QᵀA·Q.
    let mut basis = Matrix::zeros(size, steps);
    let mut projected = Matrix::zeros(steps, steps);

    let mut next = stream.normals::<T>(size);
    for step in 0..steps {
        let done = basis.view().column_range(0..step);
        let before = vector::norm(&next);
        let mut length = orthogonalize(&mut next, done);
        if !(length > before * T::epsilon().sqrt()) {
            // The Krylov space has closed. Carry on in the rest of the space.
            stream.fill_normal(&mut next);
            length = orthogonalize(&mut next, done);
        } else if step > 0 {
            projected[(step, step - 1)] = length;
        }

        vector::update(basis.column_mut(step), &next, |_, value| value / length);
        matrix(MatrixRef::from_column(basis.column(step)), MatrixMut::from_column(&mut next))?;
        projected[(step, step)] = vector::dot(basis.column(step), &next);
    }

    let Eigen { values, vectors } = Eigen::new(projected.view())?;
    Ok(Eigen { values, vectors: multiply(basis.view(), vectors.view()) })
}
