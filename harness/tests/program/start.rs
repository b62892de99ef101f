//! A user's first steps: the version, the completions, and each kind's example.

use crate::{Case, assert_has, number};
use serde_json::Value;

/// Writes a kind's example, checks it and runs it.
fn example_result(kind: &str) -> Value {
    let case = Case::init(kind);
    assert_has(&case.succeeds(&["check", "case.toml"]), "header on line 1");

    let result = case.run(&[]);
    assert_has(&case.read("varda-out/report.html"), "<svg");
    assert_eq!(case.call(&["init", kind, "."]).code, 2, "it keeps what is there");
    result
}

#[test]
fn each_kind_starts_checks_and_recovers_its_simulated_truth() {
    let recovers = |kind: &str, name: &str, truth: f64| {
        let result = example_result(kind);
        let found = &result["unknowns"][name];
        let error = number(&found["value"]) - truth;
        assert!(error.abs() < 3.0 * number(&found["sd"]), "{kind}: {result}");
    };
    recovers("formula", "half", 3.0);
    recovers("ode", "death", 0.8);
    recovers("linear", "cell12", 13.42);
    recovers("command", "rate", 0.13);
}

#[test]
fn the_field_example_starts_checks_and_halves_the_priors_error() {
    let result = example_result("field");
    let scores = &result["validation"];
    assert!(number(&scores["rmse"]) < 0.5 * number(&scores["prior_rmse"]), "{result}");
}

#[test]
fn the_program_prints_its_version_and_its_completions() {
    let case = Case::new(&[]);
    assert_has(&case.succeeds(&["--version"]), env!("CARGO_PKG_VERSION"));
    assert_has(&case.succeeds(&["completions", "bash"]), "reproduce");
}
