//! Maps of the fields, or of unknowns that have positions.

use crate::draw::{Drawing, Map, Page, Scale};
use varda_case::internal::Placement;
use varda_case::{Found, Outcome};

pub fn add(page: &mut Page, outcome: &Outcome) {
    let mut maps = Vec::new();
    for layer in &outcome.details.layers {
        let scale = if layer.is_change { Scale::Signed } else { Scale::Rising };
        maps.push(Map::geographic(&layer.title, scale, layer.points.iter().copied()).into());
    }
    if let Some(placement) = &outcome.details.placement {
        let placed = &outcome.unknowns[outcome.unknowns.len() - placement.positions.len()..];
        let map = |title, scale, quantity| of_unknowns(placement, placed, title, scale, quantity);
        let change = |found: &Found| Some(found.value() - found.unknown.value(found.unknown.mean));
        maps.extend([
            map("Estimate", Scale::Rising, |found| Some(found.value())),
            map("Change from the prior", Scale::Signed, change),
            map("sd", Scale::Rising, Found::sd),
            map("Error reduction", Scale::Fixed(0.0, 1.0), Found::error_reduction),
        ]);
    }
    if !maps.is_empty() {
        page.heading("Maps");
        page.figure("Grey cells have no value.", &maps);
    }
}

fn of_unknowns(
    placement: &Placement,
    unknowns: &[Found],
    title: &str,
    scale: Scale,
    quantity: fn(&Found) -> Option<f64>,
) -> Drawing {
    let placed = placement.positions.iter().zip(unknowns);
    let points = placed.map(|(at, found)| [at.x, at.y, quantity(found).unwrap_or(f64::NAN)]);
    if placement.is_planar() {
        Map::new(title, ["easting, km", "northing, km"], scale, points).into()
    } else {
        Map::geographic(title, scale, points).into()
    }
}
