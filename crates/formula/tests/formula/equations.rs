//! Integration, against known solutions.

use crate::ode;
use varda_core::internal::vector::largest_gap;
use varda_core::{Identity, Matrix, Model, Operator, Schedule, Window, check};

#[test]
fn equations_match_their_solution_with_drivers_that_hold_until_the_next_row() {
    let model = ode(&[("x", "v"), ("v", "-x"), ("total", "rain * t")], &[], &["rain"])
        .with_drivers(vec![0.0, 1.0, 3.0], vec![2.0, 0.0, 1.0])
        .unwrap();
    let mut members =
        Matrix::from_fn(3, 11, |row, member| if row == 0 { member as f64 } else { 0.0 });
    model.advance_many(members.view_mut(), 0.0, 20.0).unwrap();

    // The total is 2·∫t dt up to 1, plus ∫t dt from 3 to 20.
    let exact = [10.0 * 20f64.cos(), -10.0 * 20f64.sin(), 196.5];
    assert!(largest_gap(members.column(10), &exact) < 1e-5);
}

#[test]
fn robertsons_stiff_kinetics_reach_the_published_values_with_their_sensitivity() {
    let kinetics = [
        ("a", "-k * a + 1e4 * b * c"),
        ("b", "k * a - 1e4 * b * c - 3e7 * b^2"),
        ("c", "3e7 * b^2"),
    ];
    let schedule = Schedule::every(1e5, 1).unwrap();
    let window = Window::new(ode(&kinetics, &["k"], &[]), schedule, Identity::new(4)).unwrap();
    let start = [1.0, 0.0, 0.0, 0.04];
    let mut end = [0.0f64; 4];
    window.apply(&start, &mut end).unwrap();

    // The reference solution of Hairer and Wanner (1996).
    for (found, published) in end.iter().zip([1.786592114e-2, 7.274751468e-8, 9.821340061e-1]) {
        assert!((found / published - 1.0).abs() < 1e-5, "{end:?}");
    }
    let taylor = check::taylor(&window, &start, &[0.0, 0.0, 0.0, 0.01]).unwrap();
    assert!(taylor.order.is_some() && taylor.passed(), "{taylor:?}");
}

#[test]
fn a_member_that_blows_up_fails_alone() {
    // x = x₀/(1 − x₀·t), which is infinite at t = 1/x₀.
    let model = ode(&[("x", "x^2")], &[], &[]);
    let mut members = Matrix::from_vec(vec![0.1, 5.0, 0.2f64], 1, 3).unwrap();
    let failures = model.advance_many(members.view_mut(), 0.0, 1.0).unwrap();

    assert_eq!(failures.len(), 1);
    assert!(failures.reason(1).is_some());
    assert!((members[(0, 2)] - 0.25).abs() < 1e-7);
}
