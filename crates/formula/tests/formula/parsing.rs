//! What a formula's text means, and the errors that bad text gets.

use crate::compiled;
use proptest::prelude::*;
use varda_core::Operator;
use varda_formula::{Compiled, Formula, Scope};

/// Scraps of formulas, in any order.
const SCRAPS: &str = "([xyc0-9eE.+*/^<>=!(),` −-]|if|min|exp){0,24}";

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn any_text_compiles_or_gets_a_remedy(text in prop_oneof![".{0,30}", SCRAPS]) {
        if let Err(error) = compiled(&text) {
            prop_assert!(!error.remedy().is_empty());
        }
    }
}

#[test]
fn formulas_follow_the_usual_precedence() {
    let cases = [
        ("-x^2", -9.0),
        ("2^3^2", 512.0),
        ("2**-1", 0.5),
        ("1e-3 * 1E3", 1.0),
        ("x - y - 1", 0.0),
        ("12 / x / y", 2.0),
        ("1 + 1 >= y", 1.0),
        ("if(x < y, 1, c)", 5.0),
        ("min(x, y, 0.5)", 0.5),
        ("cos(pi)", -1.0),
    ];
    for (text, expected) in cases {
        let row = compiled(text).unwrap().at_all(vec![5.0], 1).unwrap();
        let mut value = [f64::NAN];
        row.apply(&[3.0, 2.0], &mut value).unwrap();
        assert_eq!(value, [expected], "{text}");
    }
}

#[test]
fn errors_and_limits_name_their_place() {
    let deep = "(".repeat(500);
    let long = "x+".repeat(60_000);
    for (text, cause) in [
        ("x +* y", "character 4"),
        ("2 x", "character 3"),
        ("sine(x)", "\"sin"),
        ("z", "unknown name \"z\""),
        (&deep, "too deep"),
        (&long, "100000"),
    ] {
        assert!(compiled(text).unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn a_circle_of_definitions_is_refused() {
    let circle = Scope::default().with("a", Formula::name("b")).with("b", Formula::name("a"));
    let error = Compiled::new(&[Formula::name("a")], &[], &[], &circle).unwrap_err();
    assert!(error.cause().contains("defined by itself"), "{error}");
}
