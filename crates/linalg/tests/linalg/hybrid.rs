//! The hybrid covariance against its dense matrix.

use crate::covariances::{assert_entries, decay, line, tolerance};
use crate::{assert_close, to_f64};
use proptest::prelude::*;
use varda_core::internal::vector::{cast, dot};
use varda_core::{Covariance, Diagonal, Matrix, Position, Real, Result, Seed};
use varda_linalg::{Correlation, Geometry, Hybrid, LowRank, Spatial, gaspari_cohn};

const RADIUS: f64 = 4.0;

fn on_line<T: Real>(kind: Correlation, length: f64, sd: &[f64]) -> Spatial<T> {
    Spatial::new(kind, length, Geometry::Plane, &Position::along_line(sd.len()), cast(sd)).unwrap()
}

/// The sample covariance of two variables, by its definition.
fn sample_covariance(members: &Matrix<f64>, a: usize, b: usize) -> f64 {
    let mean = members.view().mean();
    let sum: f64 = members.columns().map(|x| (x[a] - mean[a]) * (x[b] - mean[b])).sum();
    sum / (members.cols() as f64 - 1.0)
}

/// Whitening is the root's pseudo-inverse: for x = C·y it gives Sᵀy, the shortest v with S·v = x.
fn assert_whitens<T: Real>(covariance: &dyn Covariance<T>, seed: u64) {
    let mut stream = Seed::new(seed).stream();
    let y = stream.normals::<T>(covariance.size());
    let mut shortest = vec![T::nan(); covariance.rank()];
    let mut x = vec![T::nan(); covariance.size()];
    covariance.root_transpose(&y, &mut shortest);
    covariance.root(&shortest, &mut x);

    let mut v = vec![T::nan(); covariance.rank()];
    covariance.whiten(&x, &mut v);
    assert_close(&v, &shortest, tolerance::<T>());

    // ⟨S⁺x, w⟩ = ⟨x, S⁺ᵀw⟩.
    let w = stream.normals::<T>(covariance.rank());
    let mut back = vec![T::nan(); covariance.size()];
    covariance.whiten_transpose(&w, &mut back);
    assert_close(&[dot(&v, &w)], &[dot(&x, &back)], tolerance::<T>());
}

fn hybrid_holds<T: Real>(seed: u64, weight: f64, count: usize) {
    // Variable 5 has neither a static sd nor any spread, and variable 6 has only a spread.
    let mut sd: Vec<f64> = (0..14).map(|k| 0.5 + f64::from(k) / 14.0).collect();
    sd[5..=6].fill(0.0);
    let mut members = Seed::new(seed).normal_matrix::<T>(14, count);
    for member in members.columns_mut() {
        member[5] = T::zero();
    }
    let exact = to_f64(&members);

    for sd in [&sd[..], &[1.0; 14]] {
        // The taper's own sds must not count.
        let taper = on_line(Correlation::GaspariCohn, RADIUS, &[3.0; 14]);
        let hybrid = Hybrid::new(weight, line(sd), members.view(), taper).unwrap();
        assert_entries(&hybrid, |a, b| {
            let taper = gaspari_cohn(a.abs_diff(b) as f64, RADIUS);
            let tapered = taper * sample_covariance(&exact, a, b);
            weight * sd[a] * sd[b] * decay(a, b) + (1.0 - weight) * tapered
        });
        assert_whitens(&hybrid, seed);
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn the_hybrid_equals_its_dense_matrix(
        seed: u64,
        weight in prop_oneof![1 => Just(0.0), 1 => Just(1.0), 4 => 0.0..1.0],
        count in 2usize..9,
    ) {
        hybrid_holds::<f32>(seed, weight, count);
        hybrid_holds::<f64>(seed, weight, count);
    }
}

/// With a taper of ones, which has rank 1, the ensemble's covariance stays whole.
#[test]
fn a_taper_of_low_rank_takes_few_controls() {
    let members = Seed::new(1).normal_matrix::<f64>(9, 4);
    let ones = LowRank::new(Matrix::from_fn(9, 1, |_, _| 1.0)).unwrap();
    let hybrid = Hybrid::new(0.3, line(&[1.0; 9]), members.view(), ones).unwrap();

    assert_eq!(hybrid.rank(), 9 + 4);
    assert_entries(&hybrid, |a, b| 0.3 * decay(a, b) + 0.7 * sample_covariance(&members, a, b));
    assert_whitens(&hybrid, 2);
}

fn smooth_static_part_whitens<T: Real>() {
    let members = Seed::new(1).normal_matrix::<T>(40, 5);
    let smooth = on_line(Correlation::Gaussian, 5.0, &[1.0; 40]);
    let taper = on_line(Correlation::GaspariCohn, RADIUS, &[1.0; 40]);
    assert_whitens(&Hybrid::new(0.5, smooth, members.view(), taper).unwrap(), 2);
}

#[test]
fn whitening_converges_with_a_static_part_that_is_nearly_singular() {
    smooth_static_part_whitens::<f32>();
    smooth_static_part_whitens::<f64>();
}

#[test]
fn a_hybrid_of_a_hundred_thousand_variables_needs_no_matrix() {
    let size = 100_000;
    let members = Seed::new(1).normal_matrix::<f64>(size, 3);
    let independent = || Diagonal::isotropic(size, 2.0).unwrap();
    let hybrid = Hybrid::new(0.5, independent(), members.view(), independent()).unwrap();

    let spread = members.view().spread();
    let exact: Vec<f64> = spread.iter().map(|sd| 0.5 * 4.0 + 0.5 * sd * sd).collect();
    assert_close(&hybrid.variances(), &exact, 1e-12);
    assert_whitens(&hybrid, 2);
}

#[test]
fn bad_parts_are_refused() {
    let build = |weight, members: &Matrix<f64>, taper: &[f64]| -> Result<Hybrid<f64>> {
        Hybrid::new(weight, line(&[1.0, 1.0, 0.0]), members.view(), line(taper))
    };
    let members = Seed::new(1).normal_matrix(3, 2);
    let broken = Matrix::from_fn(3, 2, |_, _| f64::NAN);
    for (outcome, cause) in [
        (build(1.5, &members, &[1.0; 3]), "weight of the static covariance is 1.5"),
        (build(f64::NAN, &members, &[1.0; 3]), "weight of the static covariance is NaN"),
        (build(0.5, &Matrix::zeros(4, 2), &[1.0; 3]), "each member has size 4"),
        (build(0.5, &Matrix::zeros(3, 1), &[1.0; 3]), "number of members is 1"),
        (build(0.5, &broken, &[1.0; 3]), "NaN"),
        (build(0.5, &members, &[1.0; 2]), "the taper has size 2"),
        (build(0.5, &members, &[1.0, 0.0, 1.0]), "variance at index 1 is 0"),
    ] {
        let error = outcome.unwrap_err();
        assert!(error.cause().contains(cause), "{error}");
    }

    let low_rank = || LowRank::new(members.clone()).unwrap();
    let error = Hybrid::new(0.5, low_rank(), members.view(), low_rank()).unwrap_err();
    assert!(error.cause().contains("full rank"), "{error}");
}
