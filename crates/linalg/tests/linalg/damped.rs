//! The damped solve and the inverse root, against their definitions.

use crate::{assert_close, plain_product, to_f64};
use proptest::prelude::*;
use varda_core::internal::vector::{add_scaled, cast, dot};
use varda_core::{LinearOperator, Matrix, Real, Seed};
use varda_linalg::internal::{DampedSystem, gram, inverse_root};

/// The step zeroes the penalised cost's gradient, and the cost falls as promised.
fn damped_step_holds<T: Real>(seed: u64, cols: usize, is_singular: bool, penalty: f64) {
    let rows = 3 * cols + 5;
    let mut a = Seed::new(seed).normal_matrix::<T>(rows, cols);
    if is_singular {
        a = Matrix::from_fn(rows, cols, |row, col| a[(row, col.min(cols - 2))]);
    }
    let r = Seed::new(seed).stream().normals::<T>(rows);
    let scales: Vec<f64> = (0..cols).map(|k| 1.0 + (k % 3) as f64).collect();
    let (step, fall) = DampedSystem::new(&a, &r, cast(&scales)).unwrap().solve(T::of(penalty));

    let a = to_f64(&a);
    let before: Vec<f64> = cast(&r);
    let step: Vec<f64> = cast(&step);
    let mut after = vec![0.0; rows];
    a.tangent(&step, &mut after).unwrap();
    add_scaled(&mut after, 1.0, &before);
    let tolerance = 200.0 * rows as f64 * T::epsilon().as_f64();

    // Aᵀ(r + A·w) = −penalty·D²·w.
    let mut gradient = vec![0.0; cols];
    a.adjoint(&after, &mut gradient).unwrap();
    let pull: Vec<f64> = (0..cols).map(|k| -penalty * scales[k].powi(2) * step[k]).collect();
    assert_close(&gradient, &pull, tolerance);

    let true_fall = 0.5 * (dot(&before, &before) - dot(&after, &after) + dot(&pull, &step));
    assert_close(&[fall], &[true_fall], tolerance);
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_damped_step_is_the_minimum(
        seed: u64,
        cols in 2usize..130,
        is_singular: bool,
        penalty in 0.1f64..100.0,
    ) {
        damped_step_holds::<f32>(seed, cols, is_singular, penalty);
        damped_step_holds::<f64>(seed, cols, is_singular, penalty);
    }

    #[test]
    fn the_inverse_root_squares_to_the_inverse(seed: u64, shift in 0.01f64..100.0) {
        let mut matrix = gram(Seed::new(seed).normal_matrix::<f64>(9, 14).view());
        let root = inverse_root(matrix.view(), shift).unwrap();

        for k in 0..14 {
            matrix[(k, k)] += shift;
        }
        let identity = plain_product(&plain_product(&root, &root), &matrix);
        assert_close(identity.as_slice(), Matrix::<f64>::identity(14).as_slice(), 1e-10);
    }
}
