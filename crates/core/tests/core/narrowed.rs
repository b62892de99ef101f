//! Error bars that narrow the prior, against the dense covariance.

use varda_core::{
    Covariance, Gaussian, LinearOperator, Matrix, PosteriorErrors, Real, Seed, Uncertainty,
};

const SIZE: usize = 6;
/// The posterior sds of the weights of two explored directions.
const WITHIN: [f64; 2] = [0.1, 0.5];

/// A random walk: S is the lower triangle of ones.
struct Walk;

impl<T: Real> Covariance<T> for Walk {
    fn size(&self) -> usize {
        SIZE
    }
    fn root(&self, v: &[T], x: &mut [T]) {
        for k in 0..SIZE {
            x[k] = v[..=k].iter().copied().sum();
        }
    }
    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        for k in 0..SIZE {
            v[k] = x[k..].iter().copied().sum();
        }
    }
    fn whiten(&self, x: &[T], v: &mut [T]) {
        for k in 0..SIZE {
            v[k] = if k == 0 { x[k] } else { x[k] - x[k - 1] };
        }
    }
    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        for k in 0..SIZE {
            x[k] = if k + 1 == SIZE { v[k] } else { v[k] - v[k + 1] };
        }
    }
}

/// An entry of an orthonormal basis of cosines.
fn cosine(row: usize, wave: usize) -> f64 {
    let angle = std::f64::consts::PI * (row as f64 + 0.5) * (wave + 1) as f64 / SIZE as f64;
    (2.0 / SIZE as f64).sqrt() * angle.cos()
}

fn narrowed<T: Real>() -> Uncertainty<T> {
    let prior = Gaussian::new(vec![T::zero(); SIZE], Walk).unwrap();
    let explored = Matrix::from_fn(SIZE, 2, |row, wave| T::of(cosine(row, wave)));
    let within = Matrix::from_fn(2, 2, |a, b| T::of(if a == b { WITHIN[a] } else { 0.0 }));
    Uncertainty::narrowed(&prior, explored, within.view()).unwrap()
}

/// An entry of S·Sᵀ − Σ (1 − w²)·S·q·qᵀSᵀ.
fn covariance(a: usize, b: usize) -> f64 {
    let walked = |row: usize, wave| (0..=row).map(|k| cosine(k, wave)).sum::<f64>();
    let removed = |wave: usize| (1.0 - WITHIN[wave].powi(2)) * walked(a, wave) * walked(b, wave);
    (a.min(b) + 1) as f64 - removed(0) - removed(1)
}

fn sd_of_total<T: Real>(weights: &[T]) -> f64 {
    let term = |a: usize, b: usize| weights[a].as_f64() * covariance(a, b) * weights[b].as_f64();
    (0..SIZE * SIZE).map(|k| term(k / SIZE, k % SIZE)).sum::<f64>().sqrt()
}

/// An entry of F·Fᵀ.
fn product<T: Real>(factor: &Matrix<T>, a: usize, b: usize) -> f64 {
    factor.columns().map(|column| (column[a] * column[b]).as_f64()).sum()
}

fn equals_the_dense_covariance<T: Real>() {
    let errors = narrowed::<T>();
    let is_near = |found: f64, exact: f64| (found - exact).abs() < 300.0 * T::epsilon().as_f64();
    let factor = errors.factor().to_matrix();
    assert_eq!(errors.explored_directions(), Some(2));

    for a in 0..SIZE {
        assert!(is_near(errors.sd()[a].unwrap().as_f64(), covariance(a, a).sqrt()));
        for b in 0..SIZE {
            let correlation = covariance(a, b) / (covariance(a, a) * covariance(b, b)).sqrt();
            assert!(is_near(errors.correlation(a, b).unwrap().as_f64(), correlation));
            assert!(is_near(product(&factor, a, b), covariance(a, b)));
        }
    }

    // Few outputs go by the adjoint, and many by the tangent.
    for outputs in [3, 40] {
        let map: Matrix<T> = Seed::new(1).normal_matrix(outputs, SIZE);
        let sds = errors.sd_of(&map).unwrap();
        for output in 0..map.dimensions().outputs {
            let weights = map.view().row(output);
            let total = errors.sd_of_total(&weights).unwrap().unwrap();
            assert!(is_near(sds[output].unwrap().as_f64(), sd_of_total(&weights)));
            assert!(is_near(total.as_f64(), sd_of_total(&weights)));
        }
    }
}

#[test]
fn every_method_agrees_with_the_dense_covariance() {
    equals_the_dense_covariance::<f32>();
    equals_the_dense_covariance::<f64>();
}

#[test]
fn draws_have_the_dense_covariance() {
    let count = 20_000;
    let draws = narrowed::<f64>().draws(count, Seed::new(2)).unwrap();
    for a in 0..SIZE {
        for b in 0..SIZE {
            let scale = (covariance(a, a) * covariance(b, b)).sqrt();
            assert!((product(&draws, a, b) / count as f64 - covariance(a, b)).abs() < 0.04 * scale);
        }
    }
}

#[test]
fn a_million_unknowns_need_no_dense_factor() {
    let size = 1_000_000;
    let prior = Gaussian::isotropic(vec![0.0_f64; size], 3.0).unwrap();
    let mean = Matrix::from_fn(size, 1, |_, _| 1e-3);
    let within = Matrix::from_fn(1, 1, |_, _| 0.5);
    let errors = Uncertainty::narrowed(&prior, mean, within.view()).unwrap();

    assert!((errors.sd_of_total(&vec![1.0; size]).unwrap().unwrap() - 1500.0).abs() < 1e-6);
    assert!((errors.correlation(0, 1).unwrap() + 0.75e-6).abs() < 1e-11);
}

#[test]
fn directions_that_are_not_orthonormal_are_refused() {
    let prior = Gaussian::isotropic(vec![0.0; 2], 1.0).unwrap();
    let slanted = Matrix::from_columns(&[[1.0, 0.0], [0.6, 0.8]]).unwrap();
    let error = Uncertainty::narrowed(&prior, slanted, Matrix::identity(2).view()).unwrap_err();
    assert!(error.cause().contains("not orthonormal"));
}
