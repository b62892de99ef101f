//! The line-search minimisers and linear conjugate gradients.

use crate::DIRECTIONS;
use std::ops::ControlFlow;
use varda_core::internal::vector::largest_gap;
use varda_core::{Estimate, Iteration, Stop};
use varda_optim::internal::unwatched;
use varda_optim::*;

const START: [f64; 12] = [-2.0; 12];

/// Σ k·(xₖ − 1)² + (xₖ − 1)⁴, with its minimum at 1.
fn bowl(x: &[f64], gradient: &mut [f64]) -> f64 {
    let mut cost = 0.0;
    for k in 0..x.len() {
        let weight = (k + 1) as f64;
        let gap = x[k] - 1.0;
        gradient[k] = 2.0 * weight * gap + 4.0 * gap.powi(3);
        cost += weight * gap.powi(2) + gap.powi(4);
    }
    cost
}

fn is_at_the_bottom(found: &Estimate<f64>) -> bool {
    found.converged() && largest_gap(found.mean(), &[1.0; 12]) < 1e-6
}

#[test]
fn every_direction_finds_the_minimum() {
    for direction in DIRECTIONS {
        let found = Descent::new(direction).minimize(bowl, &START).unwrap();
        assert!(is_at_the_bottom(&found), "{direction:?}");
    }
}

#[test]
fn every_preconditioner_finds_the_minimum() {
    use DiagonalRule::{GlDiag, GlDiagCapped, InitB, InitO, LastDiag, LcDiag};

    for rule in [InitO, InitB, LcDiag, GlDiag, GlDiagCapped, LastDiag] {
        let mut preconditioner = rule.starting_from(vec![1.0; 12]).unwrap();
        let (found, pairs) = Descent::new(Direction::Bfgs)
            .minimize_preconditioned(&mut bowl, &START, &mut preconditioner, &mut unwatched)
            .unwrap();
        assert!(is_at_the_bottom(&found) && !pairs.is_empty(), "{rule:?}");
    }
}

#[test]
fn linear_cg_solves_a_system_and_an_exact_preconditioner_takes_one_step() {
    let diagonal = [1.0, 2.0, 3.0, 4.0, 5.0];
    let matrix = |v: &[f64], product: &mut [f64]| {
        for k in 0..5 {
            product[k] = diagonal[k] * v[k];
        }
    };
    let inverse = |v: &mut [f64]| {
        for k in 0..5 {
            v[k] /= diagonal[k];
        }
    };

    let plain = LinearCg::default().solve(matrix, None, &diagonal).unwrap();
    assert!(largest_gap(plain.mean(), &[1.0; 5]) < 1e-12);
    assert_eq!(plain.iterations(), 5);

    let preconditioned = LinearCg::default().solve(matrix, Some(&inverse), &diagonal).unwrap();
    assert_eq!(preconditioned.iterations(), 1);
}

#[test]
fn a_cost_that_turns_nan_makes_the_search_step_back() {
    let barrier = |x: &[f64], gradient: &mut [f64]| {
        gradient[0] = 100.0 - 1.0 / x[0];
        100.0 * x[0] - x[0].ln()
    };
    for search in [LineSearch::Wolfe, LineSearch::Backtracking] {
        let found = Descent::default().with_line_search(search).minimize(barrier, &[0.5]).unwrap();
        assert!((found.mean()[0] - 0.01).abs() < 1e-7);
        assert!(found.failed_runs() > 0);
    }
}

#[test]
fn a_direction_that_is_not_downhill_restarts() {
    let cosine = |x: &[f64], gradient: &mut [f64]| {
        gradient[0] = -x[0].sin();
        x[0].cos()
    };
    // Newton's step points uphill at 0.3.
    let found = Descent::new(Direction::Newton).minimize(cosine, &[0.3]).unwrap();
    assert!((found.cost() + 1.0).abs() < 1e-12);
}

#[test]
fn a_wrong_gradient_returns_the_best_point() {
    let wrong_sign = |x: &[f64], gradient: &mut [f64]| {
        gradient[0] = -2.0 * x[0];
        x[0] * x[0]
    };
    let found = Descent::default().minimize(wrong_sign, &[3.0]).unwrap();
    assert_eq!(found.stop(), Stop::Stalled);
    assert_eq!(found.cost(), found.mean()[0].powi(2));
    assert!(found.history().iter().all(|iteration| found.cost() <= iteration.cost));
}

#[test]
fn a_limit_stops_a_run_and_says_so() {
    let stop_under = |stopping| {
        let minimizer = Descent::new(Direction::Steepest).with_stopping(stopping);
        minimizer.minimize(bowl, &START).unwrap().stop()
    };
    assert_eq!(stop_under(Stopping::after(2)), Stop::IterationLimit);
    assert_eq!(stop_under(Stopping::default().with_max_runs(5)), Stop::RunLimit);
}

#[test]
fn the_monitor_stops_a_run_and_says_so() {
    let mut monitor = |at: &Iteration, _: &[f64]| {
        if at.index == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let found = Descent::default().minimize_monitored(&mut bowl, &START, &mut monitor).unwrap();
    assert_eq!(found.stop(), Stop::Monitor);
    assert_eq!(found.iterations(), 3);
}
