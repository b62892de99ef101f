//! Yearly counts of predators and prey.

use crate::kinds::example::{Files, table};
use varda_core::{Model, Result, Stream};
use varda_formula::{Formula, Ode, Scope};

pub fn example(noise: &mut Stream) -> Result<Files> {
    let equations = [
        ("prey", Formula::parse("(0.6 - 0.03 * predator) * prey")?),
        ("predator", Formula::parse("(0.02 * prey - 0.8) * predator")?),
    ];
    let model = Ode::new(&equations, &[], &[], &Scope::default())?;

    let mut state = [30.0, 6.0];
    let mut rows = Vec::new();
    for year in 0..25 {
        let [prey, predator] = state.map(|count: f64| count * (0.15 * noise.normal::<f64>()).exp());
        rows.push(vec![f64::from(year), prey, predator]);
        model.advance(&mut state, 0.0, 1.0)?;
    }
    Ok(vec![
        ("case.toml", include_bytes!("example.toml").into()),
        ("counts.csv", table(&["year", "prey", "predator"], rows)),
    ])
}
