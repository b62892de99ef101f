//! No text makes the parser, the compiler or the derivatives panic.
#![no_main]

use varda_core::Differentiable;
use varda_formula::{Compiled, Formula, Scope};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let compiled = Formula::parse(text)
        .and_then(|formula| Compiled::new(&[formula], &["x", "y"], &["c"], &Scope::default()));
    if let Ok(compiled) = compiled {
        assert!(
            compiled
                .at_all(vec![0.0, 2.0], 2)
                .unwrap()
                .linearize(&[0.5, -1.0], &mut [0.0; 2])
                .is_ok()
        );
    }
});
