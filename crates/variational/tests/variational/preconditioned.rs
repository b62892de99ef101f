//! Incremental 4D-Var with the limited-memory preconditioner.

use crate::{config, twin};
use proptest::prelude::*;
use varda_core::internal::vector::largest_gap;
use varda_core::{Bounds, Differentiable, ErrorKind, Problem, Real, Solver};
use varda_optim::{DiagonalRule, LevenbergMarquardt, LimitedMemory};
use varda_variational::FourDVar;

/// The scalar, the identity, and LAST_DIAG_CYC.
fn memories(pairs: usize) -> [LimitedMemory; 3] {
    let memory = LimitedMemory::new(pairs);
    [
        memory,
        memory.with_diagonal(DiagonalRule::InitB, 1),
        memory.with_diagonal(DiagonalRule::LastDiag, 60),
    ]
}

/// The default minimiser forms the Jacobian, and factorises it.
fn check_against_dense<T: Real>(problem: &Problem<T, impl Differentiable<T>>) {
    let dense = FourDVar::default().solve(problem).unwrap();
    let tolerance = 100.0 * T::epsilon().as_f64().sqrt();

    for memory in [memories(3), memories(30)].concat() {
        let found = FourDVar::incremental(100).with_preconditioner(memory).solve(problem).unwrap();
        let gap = largest_gap(found.mean(), dense.mean());
        assert!(found.converged() && gap < tolerance, "{memory:?}: {:?}, {gap}", found.stop());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 6, ..config() })]

    #[test]
    fn it_finds_the_minimum_of_the_dense_solve(seed: u64) {
        check_against_dense(&twin::<f32>(16, seed));
        check_against_dense(&twin::<f64>(16, seed));
    }
}

#[test]
fn it_keeps_to_bounds() {
    let problem = twin::<f64>(16, 1);
    let free = FourDVar::default().solve(&problem).unwrap();

    let mut upper = vec![f64::INFINITY; 16];
    upper[3] = free.mean()[3] - 0.2;
    let bounds = Bounds::new(vec![f64::NEG_INFINITY; 16], upper).unwrap();
    check_against_dense(&problem.with_bounds(bounds).unwrap());
}

#[test]
fn it_saves_inner_iterations() {
    for seed in 1..=3 {
        let problem = twin::<f64>(60, seed);
        let plain = FourDVar::incremental(200).with_error_bars(false);

        // All but a few runs of an outer loop are the tangents and adjoints of its inner loop.
        let runs = |solver: FourDVar<LevenbergMarquardt>| {
            let found = solver.solve(&problem).unwrap();
            found.history().last().unwrap().runs as f64
        };
        let shares =
            memories(60).map(|memory| runs(plain.with_preconditioner(memory)) / runs(plain));
        let [scalar, identity, cycled] = shares;

        assert!(scalar < 0.7 && identity < 0.9 && cycled < 0.7, "{shares:?}");
        assert!(cycled < identity, "{shares:?}");
    }
}

#[test]
fn a_memory_of_nothing_is_refused() {
    let no_cycles = LimitedMemory::default().with_diagonal(DiagonalRule::LastDiag, 0);
    for memory in [LimitedMemory::new(0), no_cycles] {
        let solver = FourDVar::incremental(10).with_preconditioner(memory);
        assert_eq!(solver.solve(&twin::<f64>(8, 1)).unwrap_err().kind(), ErrorKind::Input);
    }
}
