//! Emissions from a grid of cells, seen by soundings that are sensitive to the near ones.

use crate::kinds::example::{Files, table};
use varda_core::{Position, Result, Stream};
use varda_io::internal::Csv;

fn true_emission(cell: &Position) -> f64 {
    10.0 + 4.0 * (0.6 * cell.x).sin() * (0.5 * (cell.y - 45.0)).cos()
}

pub fn example(noise: &mut Stream) -> Result<Files> {
    let cells: Vec<Position> =
        (0..48).map(|k| Position::new(f64::from(k % 8), 45.0 + f64::from(k / 8))).collect();
    let names: Vec<String> = (1..=cells.len()).map(|number| format!("cell{number}")).collect();

    let mut prior = Csv::new(&["cell", "region", "lon", "lat", "emission"]);
    for (cell, name) in cells.iter().zip(&names) {
        let region = if cell.x < 4.0 { "west" } else { "east" };
        prior.row(&[name.as_str(), region], [cell.x, cell.y, 10.0]);
    }

    let mut jacobian = Vec::new();
    let mut soundings = Vec::new();
    for _ in 0..120 {
        let x = 7.0 * noise.uniform::<f64>();
        let y = 45.0 + 5.0 * noise.uniform::<f64>();
        let sensitivity = |cell: &Position| (-1.5 * (cell.x - x).hypot(cell.y - y)).exp();
        let row: Vec<f64> =
            cells.iter().map(|cell| (1e4 * sensitivity(cell)).round() / 1e4).collect();
        let signal: f64 =
            row.iter().zip(&cells).map(|(slope, cell)| slope * true_emission(cell)).sum();
        soundings.push(vec![signal + 0.5 * noise.normal::<f64>(), 0.5]);
        jacobian.push(row);
    }

    Ok(vec![
        ("case.toml", include_bytes!("example.toml").into()),
        ("cells.csv", prior.finish()),
        ("jacobian.csv", table(&names, jacobian)),
        ("soundings.csv", table(&["signal", "error"], soundings)),
    ])
}
