use crate::conjugate_gradient::BlockMap;
use crate::factor::Eigen;
use crate::product::multiply;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixMut, MatrixRef, Real, Result, Seed};

/// The Ritz pairs of a symmetric matrix from `steps` Lanczos products, with full reorthogonalisation.
pub fn lanczos<T: Real>(
    matrix: &mut BlockMap<T>,
    size: usize,
    steps: usize,
    seed: Seed,
) -> Result<Eigen<T>> {
    let (steps, mut stream) = (steps.min(size), seed.stream());
    let (mut basis, mut projected) = (Matrix::zeros(size, steps), Matrix::zeros(steps, steps));
    let mut next = stream.normals::<T>(size);
    let purge = |next: &mut [T], done: MatrixRef<T>| {
        for earlier in done.columns().chain(done.columns()) {
            vector::add_scaled(next, -vector::dot(earlier, next), earlier);
        }
        vector::norm(next)
    };
    for step in 0..steps {
        let before = vector::norm(&next);
        let mut length = purge(&mut next, basis.view().column_range(0..step));
        if !(length > before * T::epsilon().sqrt()) {
            // The Krylov space has closed. Carry on in the rest of the space.
            stream.fill_normal(&mut next);
            length = purge(&mut next, basis.view().column_range(0..step));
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
