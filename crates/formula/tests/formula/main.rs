//! Formulas and equations against closed forms.

mod derivatives;
mod equations;
mod parsing;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use varda_formula::{Compiled, Formula, Ode, Scope};

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// A formula of the variables x and y and the column c.
fn compiled(text: &str) -> varda_core::Result<Compiled> {
    Compiled::new(&[Formula::parse(text)?], &["x", "y"], &["c"], &Scope::default())
}

fn ode(equations: &[(&str, &str)], parameters: &[&str], drivers: &[&str]) -> Ode {
    let equations: Vec<_> =
        equations.iter().map(|&(name, text)| (name, Formula::parse(text).unwrap())).collect();
    Ode::new(&equations, parameters, drivers, &Scope::default()).unwrap()
}
