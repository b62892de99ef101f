//! The public kernels against identities and closed forms, and on bad input.

use crate::{assert_close, plain_product, to_f64};
use proptest::prelude::*;
use std::f64::consts::PI;
use varda_core::internal::vector::{cast, norm};
use varda_core::{Error, ErrorKind, Matrix, MatrixRef, Real, Result, Seed};
use varda_linalg::DenseOperator;
use varda_linalg::internal::transform_rows;
use varda_linalg::kernels::*;

fn epsilons<T: Real>(count: usize) -> f64 {
    count as f64 * T::epsilon().as_f64()
}

/// I + AᵀA/n for a random A. Its eigenvalues lie between 1 and about 5.
fn definite<T: Real>(seed: u64, size: usize) -> Matrix<T> {
    let a = Seed::new(seed).normal_matrix::<f64>(size, size);
    let square = plain_product(&a.view().transposed(), &a);
    Matrix::from_fn(size, size, |row, col| {
        T::of(f64::from(row == col) + square[(row, col)] / size as f64)
    })
}

/// `scale` times the second difference, whose k-th eigenvalue is 2 − 2·cos(kπ/(n + 1)).
fn second_difference<T: Real>(size: usize, scale: f64) -> Matrix<T> {
    Matrix::from_fn(size, size, |row, col| match row.abs_diff(col) {
        0 => T::of(2.0 * scale),
        1 => T::of(-scale),
        _ => T::zero(),
    })
}

fn diagonal<T: Real>(values: &[f64]) -> Matrix<T> {
    let size = values.len();
    Matrix::from_fn(size, size, |row, col| T::of(if row == col { values[row] } else { 0.0 }))
}

fn products_hold<T: Real>(seed: u64, rows: usize, inner: usize, cols: usize) {
    let a = Seed::new(seed).split(0).normal_matrix::<T>(rows, inner);
    let b = Seed::new(seed).split(1).normal_matrix::<T>(inner, cols);
    let a_transposed = a.view().transposed();
    let b_transposed = b.view().transposed();

    let expected = plain_product(&a, &b);
    for found in [
        multiply(a.view(), b.view()),
        transpose_times(a_transposed.view(), b.view()),
        times_transpose(a.view(), b_transposed.view()),
    ] {
        assert_close(found.unwrap().as_slice(), expected.as_slice(), epsilons::<T>(8 * inner + 1));
    }

    let found = gram(a.view()).unwrap();
    let expected = plain_product(&a_transposed, &a);
    assert_close(found.as_slice(), expected.as_slice(), epsilons::<T>(50 * rows + 1));
    assert_eq!(found, found.view().transposed());

    let square = Seed::new(seed).split(2).normal_matrix::<T>(inner, inner);
    let mut in_place = a.clone();
    transform_rows(in_place.view_mut(), square.view());
    let expected = plain_product(&a, &square);
    assert_close(in_place.as_slice(), expected.as_slice(), epsilons::<T>(8 * inner + 1));
}

/// L·Lᵀ = A, and both solvers give an x with A·x = b.
fn solvers_hold<T: Real>(seed: u64, size: usize) {
    let matrix = definite::<T>(seed, size);
    let mut right = Seed::new(seed).split(9).normal_matrix::<T>(size, 3);
    right.column_mut(1).fill(T::zero());
    let rounding = epsilons::<T>(20 * size);

    let factor = Cholesky::new(matrix.view()).unwrap();
    let square = plain_product(factor.lower(), &factor.lower().view().transposed());
    assert_close(square.as_slice(), matrix.as_slice(), rounding);
    let x = factor.solve(right.view()).unwrap();
    assert_close(plain_product(&matrix, &x).as_slice(), right.as_slice(), rounding);

    let tolerance = epsilons::<T>(200);
    let solver = ConjugateGradient::default().with_tolerance(tolerance);
    let found = solver.solve(&matrix, right.view()).unwrap();
    let allowed = tolerance * norm(right.as_slice()).as_f64();
    assert!(found.converged, "{found:?}");
    assert_close(plain_product(&matrix, &found.x).as_slice(), right.as_slice(), allowed);

    // With A⁻¹ itself as the preconditioner, one step is enough.
    let inverse = factor.solve(Matrix::identity(size).view()).unwrap();
    let found = solver.solve_preconditioned(&matrix, &inverse, right.view()).unwrap();
    assert!(found.converged && found.iterations == 1, "{found:?}");
}

/// A·V = V·Λ and VᵀV = I, for an indefinite A. A whole Krylov space gives every pair too.
fn eigenpairs_hold<T: Real>(seed: u64, size: usize) {
    let random = Seed::new(seed).normal_matrix::<T>(size, size);
    let matrix = Matrix::from_fn(size, size, |row, col| random[(row, col)] + random[(col, row)]);
    let rounding = epsilons::<T>(50 * size);

    for pairs in [symmetric_eigen(matrix.view()), lanczos(&matrix, size + 3, seed)] {
        let Eigenpairs { values, vectors, .. } = pairs.unwrap();
        assert!(values.len() == size && values.is_sorted());
        let stretched = plain_product(&to_f64(&vectors), &diagonal(&cast(&values)));
        assert_close(plain_product(&matrix, &vectors).as_slice(), stretched.as_slice(), rounding);
        let overlaps = plain_product(&vectors.view().transposed(), &vectors);
        assert_close(overlaps.as_slice(), Matrix::<f64>::identity(size).as_slice(), rounding);
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn products_equal_plain_sums(
        seed: u64,
        rows in prop_oneof![1usize..70, 2000usize..3000],
        inner in 1usize..70,
        cols in 1usize..70,
    ) {
        products_hold::<f32>(seed, rows, inner, cols);
        products_hold::<f64>(seed, rows, inner, cols);
    }

    #[test]
    fn the_solvers_solve(seed: u64, size in 1usize..80) {
        solvers_hold::<f32>(seed, size);
        solvers_hold::<f64>(seed, size);
    }

    #[test]
    fn eigenpairs_meet_their_definition(seed: u64, size in 1usize..60) {
        eigenpairs_hold::<f32>(seed, size);
        eigenpairs_hold::<f64>(seed, size);
    }
}

#[test]
fn products_take_empty_shapes() {
    for (rows, inner, cols) in [(0, 2, 3), (2, 0, 3), (2, 3, 0), (0, 0, 0)] {
        products_hold::<f64>(1, rows, inner, cols);
    }
}

fn closed_forms_hold<T: Real>(scale: f64) {
    let matrix = second_difference::<T>(9, scale);
    let exact: Vec<f64> = (1..=9).map(|k| 2.0 - 2.0 * (f64::from(k) * PI / 10.0).cos()).collect();
    for pairs in [symmetric_eigen(matrix.view()), lanczos(&matrix, 9, 1)] {
        let values: Vec<f64> = pairs.unwrap().values.iter().map(|v| v.as_f64() / scale).collect();
        assert_close(&values, &exact, epsilons::<T>(100));
    }

    // −u″ = 2 between u(0) = u(10) = 0.
    let source = [T::of(2.0 * scale); 9];
    let found = ConjugateGradient::default().solve(&matrix, MatrixRef::from_column(&source));
    let parabola: Vec<f64> = (1..=9).map(|k| f64::from(k * (10 - k))).collect();
    assert_close(found.unwrap().x.as_slice(), &parabola, epsilons::<T>(2000));
}

#[test]
fn closed_forms_hold_where_squares_would_overflow_or_vanish() {
    for scale in [1e-25, 1.0, 1e25] {
        closed_forms_hold::<f32>(scale);
        closed_forms_hold::<f64>(scale.powi(8));
    }
}

#[test]
fn a_few_lanczos_steps_find_the_outer_values_of_a_large_matrix() {
    let mut values: Vec<f64> = (0..500).map(|k| f64::from(k) / 500.0).collect();
    values[..3].copy_from_slice(&[-7.0, 20.0, 50.0]);

    let found = lanczos(&diagonal::<f64>(&values), 12, 1).unwrap().values;
    assert_close(&[found[0], found[10], found[11]], &values[..3], 1e-10);
}

#[test]
fn conjugate_gradients_say_when_they_stop_short() {
    let matrix = second_difference::<f32>(60, 1.0);
    let right = Seed::new(1).normal_matrix::<f32>(60, 1);
    let solver = ConjugateGradient::default();

    let cut_off = solver.with_max_iterations(3).solve(&matrix, right.view()).unwrap();
    assert!(!cut_off.converged && cut_off.iterations == 3 && cut_off.residual > 0.1);
    let beyond_f32 = solver.with_tolerance(1e-30).solve(&matrix, right.view()).unwrap();
    assert!(!beyond_f32.converged && beyond_f32.residual < 1e-3);
}

#[track_caller]
fn refusal<R: std::fmt::Debug>(outcome: Result<R>, cause: &str) -> Error {
    let error = outcome.unwrap_err();
    assert!(error.cause().contains(cause) && !error.remedy().is_empty(), "{error}");
    error
}

#[test]
fn shapes_that_do_not_fit_are_errors() {
    let wide = Matrix::<f64>::zeros(2, 3);
    let square = Matrix::<f64>::identity(4);
    let empty = Matrix::<f64>::zeros(0, 0);
    let solver = ConjugateGradient::default();

    for product in [multiply, transpose_times, times_transpose] {
        refusal(product(wide.view(), square.view()), "A is 2 × 3, and B is 4 × 4");
    }
    for (matrix, cause) in [(&wide, "size 3, not 2"), (&empty, "is 0")] {
        refusal(Cholesky::new(matrix.view()), cause);
        refusal(symmetric_eigen(matrix.view()), cause);
        refusal(lanczos(matrix, 2, 1), cause);
        refusal(solver.solve(matrix, matrix.view()), cause);
        refusal(solver.solve_preconditioned(&square, matrix, square.view()), cause);
    }
    refusal(Cholesky::new(square.view()).unwrap().solve(wide.view()), "size 2, not 4");
    refusal(solver.solve(&square, wide.view()), "size 2, not 4");
    refusal(lanczos(&square, 0, 1), "steps is 0");
    refusal(solver.with_tolerance(f64::NAN).solve(&square, square.view()), "tolerance");
}

#[test]
fn numbers_that_are_not_finite_are_errors() {
    let good = Matrix::<f32>::identity(2);
    let solver = ConjugateGradient::default();
    for (value, word) in [(f64::NAN, "NaN"), (f64::INFINITY, "inf")] {
        let bad = diagonal::<f32>(&[1.0, value]);
        for product in [multiply, transpose_times, times_transpose] {
            refusal(product(bad.view(), good.view()), word);
            refusal(product(good.view(), bad.view()), word);
        }
        refusal(gram(bad.view()), word);
        refusal(Cholesky::new(bad.view()), word);
        refusal(Cholesky::new(good.view()).unwrap().solve(bad.view()), word);
        refusal(symmetric_eigen(bad.view()), word);
        refusal(lanczos(&bad, 2, 1), word);
        refusal(solver.solve(&bad, good.view()), word);
        refusal(solver.solve(&good, bad.view()), word);
        refusal(solver.solve_preconditioned(&good, &bad, good.view()), word);
        refusal(DenseOperator::new(bad), word);
    }

    let huge = diagonal::<f32>(&[1e30, 1e30]);
    let tiny = diagonal::<f32>(&[1e-30, 1e-30]);
    assert_eq!(refusal(gram(huge.view()), "overflows").kind(), ErrorKind::Numerical);
    refusal(Cholesky::new(tiny.view()).unwrap().solve(huge.view()), "overflows");
    refusal(solver.solve(&tiny, huge.view()), "overflows");
}

#[test]
fn a_matrix_of_the_wrong_kind_is_refused() {
    let lopsided = Matrix::from_columns(&[[2.0, 1.0], [0.0, 2.0f64]]).unwrap();
    refusal(Cholesky::new(lopsided.view()), "not symmetric");
    refusal(symmetric_eigen(lopsided.view()), "not symmetric");
    refusal(lanczos(&lopsided, 2, 1), "not symmetric");

    let indefinite = diagonal::<f64>(&[1.0, -2.0]);
    let right = MatrixRef::from_column(&[1.0, 1.0]);
    refusal(Cholesky::new(indefinite.view()), "not positive definite");
    refusal(ConjugateGradient::default().solve(&indefinite, right), "not positive definite");
}
