//! Checks on what the program writes.

use serde_json::Value;

#[track_caller]
pub fn number(value: &Value) -> f64 {
    let Some(number) = value.as_f64() else { panic!("{value} is not a number") };
    number
}

/// The two agree to one part in a million.
#[track_caller]
pub fn assert_close(found: &Value, expected: f64) {
    assert!((number(found) / expected - 1.0).abs() < 1e-6, "{found} is not {expected}");
}

#[track_caller]
pub fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in: {text}");
}

/// The largest gap between two results' unknowns, in the first one's sds.
pub fn gap(reference: &Value, other: &Value) -> f64 {
    let unknowns = reference["unknowns"].as_object().unwrap();
    let gaps = unknowns.iter().map(|(name, unknown)| {
        let difference = number(&unknown["value"]) - number(&other["unknowns"][name]["value"]);
        difference.abs() / number(&unknown["sd"])
    });
    gaps.reduce(f64::max).unwrap()
}

pub fn warns(result: &Value, words: &str) -> bool {
    let warnings = result["warnings"].as_array().unwrap();
    warnings.iter().any(|warning| warning.as_str().unwrap().contains(words))
}

#[track_caller]
pub fn assert_warns(result: &Value, words: &str) {
    assert!(warns(result, words), "{words:?} is not in: {}", result["warnings"]);
}
