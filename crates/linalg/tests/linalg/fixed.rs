//! Covariances in which some variables have an sd of 0.

use crate::covariances::{assert_equals, column, decay, line};
use proptest::prelude::*;
use varda_core::internal::vector::cast;
use varda_core::{Covariance, Diagonal, Matrix, MatrixRef, Position, Real, Seed};
use varda_linalg::{Correlation, Dense, Geometry, Kronecker, LowRank, Spatial};

/// The covariance has these sds and correlations, a control for each free variable, and exact zeros
/// for each fixed one.
fn assert_holds_fixed<T: Real>(
    covariance: &dyn Covariance<T>,
    sd: &[f64],
    correlation: impl Fn(usize, usize) -> f64,
) {
    assert_equals(covariance, |a, b| sd[a] * sd[b] * correlation(a, b));
    assert_eq!(covariance.rank(), sd.iter().filter(|&&sd| sd > 0.0).count());

    let v = Seed::new(3).stream().normals::<T>(covariance.rank());
    let mut moved = vec![T::nan(); sd.len()];
    let mut pulled = moved.clone();
    covariance.root(&v, &mut moved);
    covariance.whiten_transpose(&v, &mut pulled);
    let variances = covariance.variances();
    for fixed in (0..sd.len()).filter(|&k| sd[k] == 0.0) {
        assert_eq!([moved[fixed], pulled[fixed], variances[fixed]], [T::zero(); 3]);
    }
}

fn fixed_variables_hold<T: Real>(times: &[f64], sites: &[f64], scales: &[f64]) {
    assert_holds_fixed(&line::<T>(scales), scales, decay);

    let size = scales.len();
    let matrix = Matrix::from_fn(size, size, |a, b| T::of(scales[a] * scales[b] * decay(a, b)));
    assert_holds_fixed(&Dense::new(matrix.view()).unwrap(), scales, decay);

    // Zeros in the scales alone, in the factors alone, and in both.
    let count = sites.len();
    let separable = |a, b| decay(a / count, b / count) * decay(a % count, b % count);
    let plain = Kronecker::<T>::new(line(&vec![1.0; times.len()]), line(&vec![1.0; count]));
    assert_holds_fixed(&plain.unwrap().with_scales(cast(scales)).unwrap(), scales, separable);

    let masked = Kronecker::<T>::new(line(times), line(sites)).unwrap();
    let sd: Vec<f64> = (0..size).map(|k| times[k / count] * sites[k % count]).collect();
    assert_holds_fixed(&masked, &sd, separable);
    let sd: Vec<f64> = (0..size).map(|k| sd[k] * scales[k]).collect();
    assert_holds_fixed(&masked.with_scales(cast(scales)).unwrap(), &sd, separable);
}

/// So many sds, of which about a third are 0.
fn sds(count: usize) -> impl Strategy<Value = Vec<f64>> {
    prop::collection::vec(prop_oneof![1 => Just(0.0), 2 => 0.7..1.2], count)
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn the_free_variables_keep_their_matrix(times in sds(3), sites in sds(4), scales in sds(12)) {
        fixed_variables_hold::<f32>(&times, &sites, &scales);
        fixed_variables_hold::<f64>(&times, &sites, &scales);
    }
}

#[test]
fn every_variable_may_be_fixed() {
    fixed_variables_hold::<f64>(&[0.0; 2], &[1.0; 2], &[0.0; 4]);
}

#[test]
fn a_large_spatial_covariance_leaves_out_its_fixed_positions() {
    let sd: Vec<f64> = (0..6300).map(|k| f64::from(k % 3 != 0)).collect();
    let exact: Vec<f64> = (0..6300).map(|k| sd[k] * decay(k, 3001)).collect();
    crate::assert_close(&column(&line::<f64>(&sd), 3001), &exact, 1e-6);
}

#[test]
fn bad_sds_are_named_by_their_own_index() {
    let positions = Position::along_line(3);
    for bad in [-1.0, f64::NAN] {
        let sd = vec![0.0, 1.0, bad];
        let spatial =
            Spatial::new(Correlation::Gaussian, 1.0, Geometry::Plane, &positions, sd.clone());
        assert!(spatial.unwrap_err().cause().contains("index 2"));
        let separable = Kronecker::new(line(&[1.0]), line(&[1.0; 3])).unwrap();
        assert!(separable.with_scales(sd).unwrap_err().cause().contains("index 2"));
    }
}

#[test]
fn what_cannot_be_held_fixed_is_refused() {
    let tied = Dense::new(MatrixRef::new(&[1.0, 0.1, 0.1, 0.0], 2, 2).unwrap());
    assert!(tied.unwrap_err().cause().contains("variance 1 is 0"));

    let low_rank = LowRank::new(Matrix::from_fn(3, 1, |_, _| 1.0)).unwrap();
    assert!(Kronecker::new(low_rank, line(&[1.0])).unwrap_err().cause().contains("rank"));

    let factor = || Diagonal::isotropic(100, 1.0).unwrap();
    let half: Vec<f64> = (0..10_000).map(|k| f64::from(k % 2)).collect();
    let too_many = Kronecker::new(factor(), factor()).unwrap().with_scales(half);
    assert!(too_many.unwrap_err().remedy().contains("their own factor"));
}
