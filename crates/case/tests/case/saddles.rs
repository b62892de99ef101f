//! A start with no slope is not taken for a minimum.

use crate::{assert_near, solve};
use varda_case::{Columns, Options, Outcome};

fn fit(equals: &str, truth: fn(f64) -> f64, method: &str) -> Outcome {
    let text = format!(
        "model.kind = 'formula'
         unknowns = {{ a = {{ mean = 0, sd = 2 }}, b = {{ mean = 0, sd = 1 }}, c.start = 0 }}
         observations = {{ file = 'data', columns.y = {{ equals = 'c + {equals}', sd = 0.01 }} }}"
    );
    let times = (0..12).map(|step| 0.5 * f64::from(step));
    let data =
        Columns::default().with_numbers("t", times.clone()).with_numbers("y", times.map(truth));
    solve(&text, Options::default().with_table("data", data).with_method(method))
}

#[test]
fn a_saddle_and_a_maximum_are_left() {
    for method in ["4dvar", "envar", "mlef"] {
        let saddle = fit("a * (1 - exp(-b * t))", |t| 5.0 + 3.0 * (1.0 - (-0.7 * t).exp()), method);
        assert_near(saddle.unknowns[0].value(), 3.0, 1e-2);
        assert_near(saddle.unknowns[1].value(), 0.7, 1e-2);

        let maximum = fit("a^2 * t", |t| 4.0 * t, method);
        assert_near(maximum.unknowns[0].value().abs(), 2.0, 1e-2);
    }
}

#[test]
fn the_user_is_told_only_if_the_start_was_no_minimum() {
    let warns =
        |outcome: Outcome| outcome.warnings.iter().any(|warning| warning.kind == "flat_start");
    assert!(warns(fit("a^2 * t", |t| 4.0 * t, "4dvar")));
    assert!(!warns(fit("a * t", |t| 4.0 * t, "4dvar")));
}
