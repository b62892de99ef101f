//! The BFGS estimator, against the paper's formulas on dense matrices and against the truth.

use crate::{PRIOR_SD, dense, problem, sd_error};
use varda_core::internal::stats::rms;
use varda_core::internal::vector::{cast, dot, largest_gap};
use varda_core::{Matrix, Problem, Real, Seed, SparseMatrix};
use varda_covariance::{BfgsEstimator, Hessian};
use varda_linalg::internal::{multiply, times_transpose};
use varda_optim::{DiagonalRule, Pairs};

/// The pairs of three short inversions. Those of different inversions are not conjugate.
fn pooled<T: Real>(hessian: &Hessian<T>, iterations: usize) -> Pairs<T> {
    let mut pooled = Pairs::default();
    for seed in 0..3 {
        let (_, pairs) = hessian.inversion(iterations, seed).unwrap();
        pooled.append(pairs).unwrap();
    }
    pooled
}

/// Bousserez et al. (2015), Eq. 12, for each of the first `count` pairs.
fn dense_bfgs<T: Real>(pairs: &Pairs<T>, count: usize, start: &[f64]) -> Matrix<f64> {
    let size = start.len();
    let mut inverse = Matrix::from_fn(size, size, |a, b| if a == b { start[a] } else { 0.0 });
    for (step, change) in pairs.iter().take(count) {
        let s: Vec<f64> = cast(step);
        let y: Vec<f64> = cast(change);
        let rho = 1.0 / dot(&s, &y);
        let left = Matrix::from_fn(size, size, |a, b| f64::from(a == b) - rho * s[a] * y[b]);
        let kept = times_transpose(multiply(left.view(), inverse.view()).view(), left.view());
        inverse = Matrix::from_fn(size, size, |a, b| kept[(a, b)] + rho * s[a] * s[b]);
    }
    inverse
}

/// The covariance after an update of the diagonal (Eq. 21) with each of these numbers of pairs.
fn dense_last_diag<T: Real>(
    pairs: &Pairs<T>,
    counts: &[usize],
    start: &[f64],
    cap: f64,
) -> Vec<f64> {
    let mut diagonal = start.to_vec();
    for &count in counts {
        let inverse = dense_bfgs(pairs, count, &diagonal);
        diagonal = (0..start.len()).map(|k| inverse[(k, k)].min(cap)).collect();
    }
    let inverse = dense_bfgs(pairs, pairs.len(), &diagonal);
    inverse.as_slice().iter().map(|entry| entry * PRIOR_SD.powi(2)).collect()
}

fn cycles_follow_the_paper<T: Real>(seed: u64) {
    let problem = problem(Seed::new(seed).normal_matrix::<T>(6, 14), None);
    let hessian = Hessian::at(&problem, &[T::zero(); 14]).unwrap();
    let pairs = pooled(&hessian, 2);
    let start: Vec<f64> = (0..14).map(|k| 0.25 * f64::from(1 + k % 4)).collect();
    let full = [1, 2, 3, 4, 5, 6].repeat(3);
    let shortcut = [1, 2, 3, 4, 5, 6, 6, 6];

    for (capped, cap) in [(false, f64::INFINITY), (true, 1.0)] {
        let by_full = dense_last_diag(&pairs, &full, &start, cap);
        let by_shortcut = dense_last_diag(&pairs, &shortcut, &start, cap);
        assert!(largest_gap(&by_full, &by_shortcut) > 0.05);

        for (growing, expected) in [(true, by_full), (false, by_shortcut)] {
            let estimator = BfgsEstimator::new(DiagonalRule::LastDiag)
                .with_cycles(3)
                .with_cap(capped)
                .with_growing_cycles(growing);
            let found = estimator.posterior_from(&hessian, &pairs, &cast(&start)).unwrap();
            let gap = largest_gap(dense(&found).as_slice(), &expected);
            assert!(gap < 1e4 * T::epsilon().as_f64(), "{gap}");
        }
    }
}

#[test]
fn both_kinds_of_cycle_equal_the_dense_updates() {
    for seed in 0..4 {
        cycles_follow_the_paper::<f32>(seed);
        cycles_follow_the_paper::<f64>(seed);
    }
}

/// Each observation sees one unknown and a little of the next. The gains are so uneven that the
/// posterior sds run from a fifth of the prior's to nearly all of it.
fn uneven<T: Real>(size: usize) -> Problem<T, SparseMatrix<T>> {
    let row = |k: usize| {
        let gain = 0.1 * 1.5f64.powi(k as i32 % 9);
        [(k, T::of(gain)), ((k + 1) % size, T::of(0.1 * gain))]
    };
    problem(SparseMatrix::from_rows(size, (0..size).map(row)).unwrap(), None)
}

fn beats_the_prior<T: Real>() {
    let problem = uneven::<T>(120);
    let hessian = Hessian::at(&problem, &[T::zero(); 120]).unwrap();
    let exact = hessian.exact().unwrap();
    let pairs = pooled(&hessian, 10);
    let error = |estimator: BfgsEstimator| {
        sd_error(&estimator.posterior(&hessian, &pairs).unwrap(), &exact)
    };

    // The prior is far off, and so are the pairs around it until the diagonal has learnt.
    assert!(rms(exact.sd().into_iter().map(|sd| PRIOR_SD / sd.as_f64() - 1.0)) > 1.5);
    assert!(error(BfgsEstimator::new(DiagonalRule::InitB)) > 1.0);
    for growing in [false, true] {
        let error = error(BfgsEstimator::default().with_growing_cycles(growing));
        assert!(error < 0.25, "{error}");
    }
}

#[test]
fn the_cycles_find_sds_that_are_far_from_the_prior() {
    beats_the_prior::<f32>();
    beats_the_prior::<f64>();
}

fn one_cycle_is_the_same<T: Real>() {
    let problem = uneven::<T>(1100);
    let hessian = Hessian::at(&problem, &[T::zero(); 1100]).unwrap();
    let pairs = pooled(&hessian, 5);
    let [plain, growing] = [false, true].map(|growing| {
        let estimator = BfgsEstimator::new(DiagonalRule::LastDiag).with_growing_cycles(growing);
        estimator.posterior(&hessian, &pairs).unwrap()
    });
    assert!(sd_error(&growing, &plain) < 1e3 * T::epsilon().as_f64());
}

#[test]
fn over_several_blocks_of_rows_the_first_cycle_is_the_same_either_way() {
    one_cycle_is_the_same::<f32>();
    one_cycle_is_the_same::<f64>();
}

#[test]
fn a_start_that_is_no_list_of_variances_is_refused() {
    let problem = uneven::<f64>(3);
    let hessian = Hessian::at(&problem, &[0.0; 3]).unwrap();
    let pairs = pooled(&hessian, 1);
    for start in [&[1.0, 1.0][..], &[1.0, 0.0, 1.0], &[1.0, f64::NAN, 1.0]] {
        assert!(BfgsEstimator::default().posterior_from(&hessian, &pairs, start).is_err());
    }
}
