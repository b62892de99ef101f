//! The two-loop recursion and the compact form against the dense BFGS update.

use crate::config;
use proptest::prelude::*;
use varda_core::internal::vector::{cast, dot, largest_gap};
use varda_core::{LinearOperator, Matrix, Real, Seed};
use varda_optim::internal::Compact;
use varda_optim::{DiagonalRule, Pairs};

/// y = A·s, where A is diagonal and runs through 1 to 7.
fn change_after(step: &[f64]) -> Vec<f64> {
    step.iter().enumerate().map(|(k, s)| s * (1 + k % 7) as f64).collect()
}

/// H − ρ·(s·yᵀH + H·y·sᵀ) + ρ·(1 + ρ·yᵀH·y)·s·sᵀ, with ρ = 1/sᵀy.
fn dense_update(h: &Matrix<f64>, s: &[f64], y: &[f64]) -> Matrix<f64> {
    let rho = dot(s, y).recip();
    let mut hy = vec![0.0; y.len()];
    h.tangent(y, &mut hy).unwrap();
    let weight = rho * (1.0 + rho * dot(y, &hy));

    Matrix::from_fn(s.len(), s.len(), |a, b| {
        h[(a, b)] - rho * (s[a] * hy[b] + hy[a] * s[b]) + weight * s[a] * s[b]
    })
}

fn check_against_dense<T: Real>(seed: u64) {
    let tolerance = 200.0 * T::epsilon().as_f64();
    let mut stream = Seed::new(seed).stream();
    let start: Vec<f64> = (0..7).map(|_| 0.5 + stream.uniform::<f64>()).collect();

    let mut pairs = Pairs::<T>::default();
    let mut dense = Matrix::from_fn(7, 7, |a, b| if a == b { start[a] } else { 0.0 });
    for _ in 0..4 {
        let step = stream.normals::<f64>(7);
        let change = change_after(&step);
        dense = dense_update(&dense, &step, &change);
        assert!(pairs.push(cast(&step), cast(&change)).unwrap());
    }

    let mut column = Matrix::<T>::identity(7).column(2).to_vec();
    let preconditioner = DiagonalRule::InitB.starting_from(cast(&start)).unwrap();
    pairs.apply(&preconditioner, &mut column).unwrap();
    assert!(largest_gap(&cast(&column), dense.column(2)) < tolerance);

    let mut diagonal = cast::<f64, T>(&start);
    Compact::new(&pairs).unwrap().update_diagonal(4, &mut diagonal);
    let expected: Vec<f64> = (0..7).map(|k| dense[(k, k)]).collect();
    assert!(largest_gap(&cast(&diagonal), &expected) < tolerance);

    // A pair with negative curvature is skipped.
    assert!(!pairs.push(vec![T::one(); 7], vec![-T::one(); 7]).unwrap());
    assert_eq!(pairs.len(), 4);
    assert_eq!(pairs.skipped(), 1);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn the_compact_diagonal_and_the_two_loops_equal_the_dense_update(seed: u64) {
        check_against_dense::<f32>(seed);
        check_against_dense::<f64>(seed);
    }
}

#[test]
fn long_vectors_in_blocks_and_on_threads_satisfy_the_secant_equation() {
    let size = 100_003;
    let identity = |_: &mut [f64]| ();
    let older = Seed::new(1).stream().normals::<f64>(size);
    let newer = Seed::new(2).stream().normals::<f64>(size);

    let mut pairs = Pairs::<f64>::default();
    for step in [&older, &newer] {
        assert!(pairs.push(step.clone(), change_after(step)).unwrap());
    }

    // H·y = s for the newest pair.
    let mut image = change_after(&newer);
    pairs.apply(&identity, &mut image).unwrap();
    assert!(largest_gap(&image, &newer) < 1e-12);

    // Both forms give the same last entry of the diagonal.
    let last = size - 1;
    let mut column = vec![0.0; size];
    column[last] = 1.0;
    pairs.apply(&identity, &mut column).unwrap();

    let mut diagonal = vec![1.0; size];
    Compact::new(&pairs).unwrap().update_diagonal(2, &mut diagonal);
    assert!((diagonal[last] - column[last]).abs() < 1e-14);
    assert_ne!(column[last], 1.0);
}
