//! Maps of the fields, or of unknowns that have positions.

use crate::draw::{Drawing, Map, Page, Scale};
use varda_case::{Found, Outcome};

pub fn add(page: &mut Page, outcome: &Outcome) {
    let mut maps = Vec::new();
    for layer in &outcome.details.layers {
        let scale = if layer.is_change { Scale::Signed } else { Scale::Rising };
        maps.push(Map::geographic(&layer.title, scale, layer.points.iter().copied()).into());
    }
    if !outcome.details.positions.is_empty() {
        let change = |found: &Found| Some(found.value() - found.unknown.value(found.unknown.mean));
        maps.extend([
            of_unknowns(outcome, "Estimate", Scale::Rising, |found| Some(found.value())),
            of_unknowns(outcome, "Change from the prior", Scale::Signed, change),
            of_unknowns(outcome, "sd", Scale::Rising, Found::sd),
            of_unknowns(outcome, "Error reduction", Scale::Fixed(0.0, 1.0), Found::error_reduction),
        ]);
    }
    if !maps.is_empty() {
        page.heading("Maps");
        page.figure("Grey cells have no value.", &maps);
    }
}

fn of_unknowns(
    outcome: &Outcome,
    title: &str,
    scale: Scale,
    quantity: fn(&Found) -> Option<f64>,
) -> Drawing {
    let placed = outcome.details.positions.iter().zip(&outcome.unknowns);
    let points = placed.map(|(at, found)| [at.x, at.y, quantity(found).unwrap_or(f64::NAN)]);
    Map::geographic(title, scale, points).into()
}
