//! A key is used, or named as having no effect, or refused.

use crate::{example, read_with};
use varda_case::Options;

/// The keys that are said to have no effect, when `extra` is added to a kind's example.
fn idle_keys(kind: &str, method: &str, extra: &str) -> Vec<String> {
    let case = read_with(&example(kind), extra, Options::default().with_method(method)).unwrap();
    let warnings = case.warnings();
    assert!(warnings.iter().all(|warning| warning.kind == "unused_key"));
    warnings.iter().map(|warning| warning.text.split('`').nth(1).unwrap().into()).collect()
}

#[test]
fn the_examples_use_all_their_keys() {
    for kind in varda_case::internal::kind_names() {
        let case = read_with(&example(kind), "", Options::default()).unwrap();
        assert_eq!(case.warnings(), [], "{kind}");
    }
}

#[test]
fn a_key_with_no_effect_is_named() {
    let cases = [
        ("formula", "4dvar", "method.members = 20"),
        ("formula", "4dvar", "method.budget = 20"),
        ("formula", "4dvar", "observations.level = 3"),
        ("formula", "4dvar", "observations.sheet = 'one'"),
        ("formula", "4dvar", "observations.dates = 'day-first'"),
        ("formula", "tabu", "method.cooling = 0.5"),
        ("ode", "etkf", "method.lag = 3"),
        ("ode", "4dvar", "model.drivers.rain = 'prey'"),
        ("ode", "4dvar", "observations.dates = 'day-first'"),
        ("linear", "4dvar", "prior.taper_km = 100"),
        ("ode", "etkf", "method.max_iterations = 3"),
        ("ode", "esmda", "method.vertical_radius = 3"),
        ("ode", "envar", "method.inflation = 1.1"),
        ("command", "esmda", "method.radius_km = 100"),
        ("command", "envar", "method.localization = 'correlation'"),
        ("field", "letkf", "method.samples = 10"),
        ("linear", "4dvar", "method.max_iterations = 3"),
        ("linear", "4dvar", "model.variable = 'h'"),
        ("linear", "envar", "method.inversions = 30"),
        ("command", "mlef", "method.steps = 3"),
        ("field", "letkf", "observations.time = 'lat'"),
        ("field", "letkf", "observations.level = 5"),
        ("field", "letkf", "method.vertical_radius = 10"),
        ("field", "letkf", "method.members = 10"),
    ];
    for (kind, method, extra) in cases {
        let (key, _) = extra.split_once(" = ").unwrap();
        assert_eq!(idle_keys(kind, method, extra), [key], "{kind} by {method}");
    }
    let placed = "observations = { longitude = 'dose', latitude = 'dose' }";
    let both = ["observations.longitude", "observations.latitude"];
    assert_eq!(idle_keys("formula", "4dvar", placed), both);
}

#[test]
fn a_key_with_an_effect_is_not() {
    let cases = [
        ("formula", "anneal", "method = { cooling = 0.5, members = 5, max_runs = 99 }"),
        ("ode", "enks", "method = { lag = 3, inflation = 1.1, gross_error = 5 }"),
        ("linear", "4dvar", "method = { budget = 20, max_iterations = 99 }"),
        ("command", "envar", "model = { digits = 5, missing = -9, constants.unused = 1 }"),
    ];
    for (kind, method, extra) in cases {
        assert_eq!(idle_keys(kind, method, extra), [""; 0], "{extra}");
    }
}

#[test]
fn the_outcome_has_the_warning_too() {
    let case = read_with(&example("formula"), "method.lag = 2", Options::default()).unwrap();
    let warnings = case.solve().unwrap().warnings;
    assert_eq!(warnings.len(), 1);
    let expected = "`method.lag` has no effect with the kind formula and the method 4dvar.";
    assert_eq!(warnings[0].text, expected);
}

#[test]
fn a_misspelt_key_is_refused_in_every_section() {
    let cases = [
        ("formula", "titel = 'x'", "title"),
        ("formula", "model.constant.c = 1", "constants"),
        ("formula", "unknowns.top.minn = 0", "min"),
        ("formula", "observations.skip_line = 1", "skip_lines"),
        ("formula", "observations.columns.rate.logsd = 1", "log_sd"),
        ("formula", "method.radius_k = 1", "radius_km"),
        ("ode", "model.tolerence = 1e-6", "tolerance"),
        ("ode", "model.noise.pray = 1", "prey"),
        ("linear", "model.shet = 'a'", "sheet"),
        ("linear", "prior.total_by = 'region'", "totals_by"),
        ("linear", "prior.correlation.lenght = 1", "length"),
        ("command", "model.retrys = 1", "retries"),
        ("field", "prior.membres = '1-3'", "members"),
        ("field", "prior.bounds.temperature.maxi = 3", "max"),
    ];
    for (kind, extra, meant) in cases {
        let error = read_with(&example(kind), extra, Options::default()).unwrap_err();
        let (key, _) = extra.split_once(" = ").unwrap();
        assert!(key.starts_with(error.cause().split('"').nth(1).unwrap()), "{error}");
        assert!(error.remedy().ends_with(&format!("Did you mean \"{meant}\"?")), "{error}");
    }
}
