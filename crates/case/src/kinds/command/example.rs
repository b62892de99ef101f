//! A cooling cup, whose model is a script.

use crate::kinds::example::{Files, table};
use varda_core::{Result, Stream};

pub fn example(noise: &mut Stream) -> Result<Files> {
    let temperature = |minute: f64| 21.0 + 69.0 * (-0.13 * minute).exp();
    let reading = |minute| vec![minute, temperature(minute) + 0.5 * noise.normal::<f64>()];
    Ok(vec![
        ("case.toml", include_bytes!("example.toml").into()),
        ("cooling.awk", include_bytes!("cooling.awk").into()),
        ("settings.template", b"{{rate}} {{room:12.6f}}\n".into()),
        ("readings.csv", table(&["minute", "reading"], (1..=20).map(f64::from).map(reading))),
    ])
}
