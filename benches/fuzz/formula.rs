//! No text makes the parser, the compiler or the derivatives panic.
#![no_main]

use varda_core::Differentiable;
use varda_formula::{Compiled, Formula, Scope};

libfuzzer_sys::fuzz_target!(|text: &str| check(text));

fn check(text: &str) {
    let Ok(formula) = Formula::parse(text) else { return };
    let Ok(compiled) = Compiled::new(&[formula], &["x", "y"], &["c"], &Scope::default()) else {
        return;
    };

    let rows = compiled.at_all(vec![0.0, 2.0], 2).unwrap();
    let mut values = [0.0; 2];
    assert!(rows.linearize(&[0.5, -1.0], &mut values).is_ok());
}
