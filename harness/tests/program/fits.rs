//! Formulas and ODEs, fitted where the answer has a closed form.

use crate::{Case, assert_close, assert_warns, number};
use varda_core::internal::vector::largest_gap;

#[test]
fn a_straight_line_has_the_textbook_estimate_and_errors() {
    let result = Case::line().run(&[]);

    // Σ(x − x̄)² is 5, and the residuals' squares add up to 1.8.
    let slope = &result["unknowns"]["b"];
    assert_close(&slope["value"], 2.2);
    assert_close(&slope["sd"], (0.9f64 / 5.0).sqrt());

    assert_eq!(result["observations"]["used"], 4);
    assert_eq!(result["observations"]["missing"], 2);
}

#[test]
fn noise_makes_the_kalman_smoother_on_unsorted_and_repeated_dates() {
    let settings = r#"
        [model]
        kind = 'ode'
        equations.level = 0
        noise.level = 0.5
        start = 2024-01-01

        [unknowns]
        level = { mean = 0, sd = 1 }

        [observations]
        file = 'data.csv'
        validation = 'more.csv'
        time = 'day'
        columns.y = { equals = 'level', sd = 'sqrt(2)' }

        [method]
        members = 1000
    "#;
    let case = Case::with_data(settings, "day,y\n2024-01-05,4\n2024-01-03,\n2024-01-05,2\n");
    case.write("more.csv", "day,y\n2024-01-03,2\n");

    for (method, tolerance) in [("4dvar", 1e-6), ("enks", 0.12)] {
        let result = case.run(&["--method", method]);
        let levels = case.column("states.csv", "level");
        let sds = case.column("states.csv", "level_sd");
        let variances: Vec<f64> = sds.iter().map(|sd| sd * sd).collect();
        let rmse = number(&result["validation"]["rmse"]);

        // The level is a random walk. These are its moments on 1, 3 and 5 January.
        let exact_variances = [2.0 / 3.0, 0.75, 2.0 / 3.0];
        assert_eq!(levels.len(), 3, "{method}");
        assert!(largest_gap(&levels, &[1.0, 1.5, 2.0]) < tolerance, "{method}: {levels:?}");
        assert!(largest_gap(&variances, &exact_variances) < tolerance, "{method}: {variances:?}");
        assert!((rmse - 0.5).abs() < tolerance, "{method}: {rmse}");
    }
}

#[test]
fn a_long_oscillation_is_fitted_from_a_poor_start() {
    let settings = r#"
        unknowns.w.start = 2.4

        [model]
        kind = 'ode'
        equations = { x = 'v', v = '-w^2 * x' }
        initial = { x = 1, v = 0 }

        [observations]
        file = 'data.csv'
        time = 't'
        columns.x = { equals = 'x', sd = 0.1 }
    "#;
    let frequency = 2.0;
    let mut data = String::from("t,x\n");
    for row in 0..200 {
        let time = 0.25 * f64::from(row);
        data += &format!("{time},{}\n", (frequency * time).cos());
    }

    let result = Case::with_data(settings, &data).run(&[]);
    assert_close(&result["unknowns"]["w"]["value"], frequency);
}

#[test]
fn varying_and_correlated_errors_are_used() {
    let settings = r#"
        model.kind = 'formula'
        unknowns.m.start = 0

        [observations]
        file = 'data.csv'
        time = 't'
        correlation = { kind = 'exponential', length = 1 }
        columns.y = { equals = 'm', sd = 'error bar' }
    "#;
    let result = Case::with_data(settings, "t,y,error bar\n0,1,1\n1,4,2\n").run(&[]);

    // With R = [1 c; c 4], generalised least squares weighs the values 1 and 4 as 4 − c to 1 − c.
    let covariance = 2.0 * (-1f64).exp();
    let first_weight = 4.0 - covariance;
    let second_weight = 1.0 - covariance;
    let total = first_weight + second_weight;
    let determinant = 4.0 - covariance * covariance;

    let mean = &result["unknowns"]["m"];
    assert_close(&mean["value"], (first_weight + 4.0 * second_weight) / total);
    assert_close(&mean["sd"], (determinant / total).sqrt());
}

#[test]
fn a_bound_and_what_is_undetermined_are_named() {
    let case = Case::line();
    case.edit("case.toml", "start = 1", "start = 1, max = 2");
    assert_warns(&case.run(&[]), "upper bound: b at 2");

    case.edit("case.toml", "'a + b * x'", "'(a + b) * x'");
    let result = case.run(&[]);
    assert_warns(&result, "cannot determine a and b");
    assert!(result["unknowns"]["a"]["sd"].is_null());
}
