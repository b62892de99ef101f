//! Each covariance against its dense matrix.

use crate::{assert_close, plain_product};
use proptest::prelude::*;
use varda_core::internal::vector::cast;
use varda_core::{Covariance, Gaussian, Matrix, MatrixRef, Position, Real, Seed};
use varda_linalg::{BlockDiagonal, Correlation, Dense, Geometry, Kronecker, LowRank, Spatial};

/// A row of S. What the output held before must not count.
pub fn root_row<T: Real>(covariance: &dyn Covariance<T>, index: usize) -> Vec<T> {
    let mut unit = vec![T::zero(); covariance.size()];
    unit[index] = T::one();
    let mut row = vec![T::nan(); covariance.rank()];
    covariance.root_transpose(&unit, &mut row);
    row
}

/// A column of S·Sᵀ.
pub fn column<T: Real>(covariance: &dyn Covariance<T>, index: usize) -> Vec<f64> {
    let mut x = vec![T::nan(); covariance.size()];
    covariance.root(&root_row(covariance, index), &mut x);
    cast(&x)
}

/// It allows for the share √ε of a spatial covariance that is uncorrelated.
pub fn tolerance<T: Real>() -> f64 {
    30.0 * T::epsilon().as_f64().sqrt()
}

/// The covariance has these entries, by its root and by its variances.
pub fn assert_entries<T: Real>(
    covariance: &dyn Covariance<T>,
    entry: impl Fn(usize, usize) -> f64,
) {
    let size = covariance.size();
    let expected = Matrix::from_fn(size, size, &entry);
    for col in 0..size {
        assert_close(&column(covariance, col), expected.column(col), tolerance::<T>());
    }
    let diagonal: Vec<f64> = (0..size).map(|k| entry(k, k)).collect();
    assert_close(&covariance.variances(), &diagonal, tolerance::<T>());

    // The diagonal of S·diag(weights)·Sᵀ, from the rows of S.
    let weights = Seed::new(2).stream().normals::<T>(covariance.rank());
    let weighted = |index| -> T {
        root_row(covariance, index).iter().zip(&weights).map(|(&s, &weight)| s * s * weight).sum()
    };
    let diagonal: Vec<T> = (0..size).map(weighted).collect();
    assert_close(&covariance.weighted_variances(&weights), &diagonal, tolerance::<T>());
}

/// The covariance has these entries, and its whitening undoes its root.
pub fn assert_equals<T: Real>(covariance: &dyn Covariance<T>, entry: impl Fn(usize, usize) -> f64) {
    assert_entries(covariance, entry);

    let v = Seed::new(1).stream().normals::<T>(covariance.rank());
    let mut x = vec![T::zero(); covariance.size()];
    let mut back = vec![T::zero(); covariance.rank()];
    covariance.root(&v, &mut x);
    covariance.whiten(&x, &mut back);
    assert_close(&back, &v, tolerance::<T>());

    covariance.whiten_transpose(&v, &mut x);
    covariance.root_transpose(&x, &mut back);
    assert_close(&back, &v, tolerance::<T>());
}

/// Points on a line with these sds, whose correlation is [`decay`].
pub fn line<T: Real>(sd: &[f64]) -> Spatial<T> {
    let positions = Position::along_line(sd.len());
    Spatial::new(Correlation::Exponential, 2.0, Geometry::Plane, &positions, cast(sd)).unwrap()
}

pub fn decay(a: usize, b: usize) -> f64 {
    (-0.5 * a.abs_diff(b) as f64).exp()
}

fn covariances_hold<T: Real>(seed: u64) {
    let root = Seed::new(seed).normal_matrix::<T>(6, 3);
    let square = plain_product(&root, &root.view().transposed());
    assert_equals(&LowRank::new(root).unwrap(), |a, b| square[(a, b)]);

    let full = |a: usize, b: usize| square[(a, b)] + f64::from(a == b);
    let dense = Dense::new(Matrix::from_fn(6, 6, |a, b| T::of(full(a, b))).view()).unwrap();
    assert_equals(&dense, full);
    assert_equals(&line::<T>(&[1.0; 3]), decay);

    let scales: Vec<f64> = (0..18).map(|k| 0.5 + f64::from(k) / 40.0).collect();
    let separable = Kronecker::new(line(&[1.0; 3]), dense.clone()).unwrap();
    assert_equals(&separable.with_scales(cast(&scales)).unwrap(), |a, b| {
        scales[a] * scales[b] * decay(a / 6, b / 6) * full(a % 6, b % 6)
    });

    let parts = vec![
        Gaussian::new(vec![T::zero(); 6], dense).unwrap(),
        Gaussian::new(vec![T::zero(); 3], line(&[1.0; 3])).unwrap(),
    ];
    assert_equals(BlockDiagonal::join(parts).unwrap().covariance(), |a, b| match (a, b) {
        (..6, ..6) => full(a, b),
        (6.., 6..) => decay(a, b),
        _ => 0.0,
    });
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn each_covariance_equals_its_dense_matrix(seed: u64) {
        covariances_hold::<f32>(seed);
        covariances_hold::<f64>(seed);
    }
}

#[test]
fn a_large_spatial_covariance_stays_close_to_its_kernel() {
    let positions: Vec<_> =
        (0..4900).map(|k| Position::new(f64::from(k % 70), f64::from(k / 70))).collect();
    let middle = 2485;
    for kind in [Correlation::Exponential, Correlation::Matern32] {
        let covariance =
            Spatial::new(kind, 3.0, Geometry::Plane, &positions, vec![1.0f64; 4900]).unwrap();
        let exact = |&at| kind.at(Geometry::Plane.distance(at, positions[middle]) / 3.0);
        let exact: Vec<f64> = positions.iter().map(exact).collect();
        assert_close(&column(&covariance, middle), &exact, 0.02);
    }
}

#[test]
fn an_indefinite_covariance_is_refused() {
    let error = Dense::new(MatrixRef::new(&[1.0, 2.0, 2.0, 1.0], 2, 2).unwrap()).unwrap_err();
    assert!(error.cause().contains("not positive definite"));
}
