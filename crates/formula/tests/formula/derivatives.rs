//! Tangents and adjoints of random formulas, over rows and as equations.

use crate::{compiled, ode};
use proptest::prelude::*;
use varda_core::{Differentiable, Identity, Operator, Real, Schedule, Seed, Window, check};

/// Formulas that are smooth and finite everywhere, with every function among them.
fn smooth() -> impl Strategy<Value = String> {
    const FORMS: [&str; 22] = [
        "(A + B)",
        "(A - B)",
        "(A * B)",
        "(A / (2 + B^2))",
        "(-A)",
        "(2 + sin(A))^cos(B)",
        "exp(sin(A))",
        "log(1 + A^2)",
        "log10(2 + A^2)",
        "sqrt(1 + A**2)",
        "tan(0.5 * tanh(A))",
        "asin(0.5 * sin(A))",
        "acos(0.5 * cos(A))",
        "atan(A)",
        "atan2(A, 2 + B^2)",
        "sinh(cos(A))",
        "cosh(sin(A))",
        "asinh(A)",
        "acosh(2 + A^2)",
        "atanh(0.5 * sin(A))",
        "if(2 > sin(A), B, sqrt(-1 - B^2))",
        "max(min(sin(A), 2), -abs(3 + cos(B)))",
    ];
    let leaves = prop::sample::select(&["x", "y", "c", "0.7"][..]).prop_map(String::from);
    leaves.prop_recursive(3, 12, 2, |inner| {
        (prop::sample::select(&FORMS[..]), inner.clone(), inner)
            .prop_map(|(form, a, b)| form.replace('A', &a).replace('B', &b))
    })
}

fn derivatives_hold<T: Real>(text: &str, seed: u64) {
    let mut stream = Seed::new(seed).stream();
    let rows =
        compiled(&format!("{text} + x + y")).unwrap().at_all(stream.normals(11), 11).unwrap();
    let equations = ode(&[("x", &format!("sin({text}) - x * y"))], &["y"], &["c"])
        .with_drivers(vec![0.0, 0.4], stream.normals(2))
        .unwrap();
    let window =
        Window::new(equations, Schedule::every(0.3, 3).unwrap(), Identity::new(2)).unwrap();

    for operator in [&rows as &dyn Differentiable<T>, &window] {
        let x = stream.normals::<T>(2);
        let dot = check::dot_product(operator, &x, seed).unwrap();
        let taylor = check::taylor(operator, &x, &[T::of(0.1), T::of(-0.13)]).unwrap();
        assert!(dot.passed() && taylor.passed(), "{dot:?} {taylor:?}");
    }
}

/// The formula's value for each entry of `column`.
fn values(text: &str, column: &[f64]) -> Vec<f64> {
    let rows = compiled(text).unwrap().at_all(column.to_vec(), column.len()).unwrap();
    let mut values = vec![0.0; column.len()];
    rows.apply(&[0.3, -1.1], &mut values).unwrap();
    values
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn random_formulas_have_exact_derivatives(text in smooth(), seed: u64) {
        derivatives_hold::<f32>(&text, seed);
        derivatives_hold::<f64>(&text, seed);
    }

    #[test]
    fn rows_in_the_lanes_equal_rows_alone(
        text in smooth(),
        column in prop::collection::vec(-3.0..3.0, 1..20),
    ) {
        let alone: Vec<f64> = column.chunks(1).flat_map(|row| values(&text, row)).collect();
        prop_assert_eq!(values(&text, &column), alone);
    }
}
