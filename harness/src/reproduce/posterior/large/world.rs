//! Made-up continents and their biosphere, in place of the paper's ecosystem model.

use crate::reproduce::posterior::inversion::{CELLS, COLUMNS, Inversion, ROWS, Signal};
use crate::reproduce::posterior::inversion::{SOUNDINGS_A_MONTH, STEPS_A_MONTH, soundings};
use std::f64::consts::TAU;
use varda_core::{Real, Result, Seed};
use varda_models::Tracer;

pub const MONTHS: usize = 12;

/// A flux of 1 g of carbon per m² and day adds this many ppm to the column above it in a step.
const PPM_A_STEP: f64 = 0.03;
/// The error of a sounding, in ppm.
const SOUNDING_SD: f64 = 2.0;
/// The median prior sd of a scaling factor at the height of summer.
const MEDIAN_SD: f64 = 0.2;
/// The sd of its logarithm, from cell to cell.
const UNEVENNESS: f64 = 1.0;

/// An ellipse, in degrees.
struct Continent {
    longitude: f64,
    latitude: f64,
    half_width: f64,
    half_height: f64,
}

/// Roughly the Americas, Africa, Eurasia, southern Asia and Australia.
const CONTINENTS: [Continent; 6] = [
    Continent { longitude: -100.0, latitude: 48.0, half_width: 35.0, half_height: 22.0 },
    Continent { longitude: -60.0, latitude: -15.0, half_width: 17.0, half_height: 28.0 },
    Continent { longitude: 20.0, latitude: 3.0, half_width: 23.0, half_height: 33.0 },
    Continent { longitude: 78.0, latitude: 53.0, half_width: 78.0, half_height: 20.0 },
    Continent { longitude: 95.0, latitude: 25.0, half_width: 26.0, half_height: 14.0 },
    Continent { longitude: 134.0, latitude: -25.0, half_width: 19.0, half_height: 11.0 },
];

pub fn longitude(cell: usize) -> f64 {
    360.0 * (cell % COLUMNS) as f64 / COLUMNS as f64 - 180.0
}

pub fn latitude(cell: usize) -> f64 {
    180.0 * (cell / COLUMNS) as f64 / (ROWS - 1) as f64 - 90.0
}

fn is_land(cell: usize) -> bool {
    CONTINENTS.iter().any(|continent| {
        let east = (longitude(cell) - continent.longitude) / continent.half_width;
        let north = (latitude(cell) - continent.latitude) / continent.half_height;
        east.hypot(north) < 1.0
    })
}

/// The size of the flux, in g of carbon per m² and day: forests at the equator and at 52°, and
/// deserts between them.
fn flux(cell: usize) -> f64 {
    let belt = |centre: f64| (-((latitude(cell).abs() - centre) / 13.0).powi(2)).exp();
    if is_land(cell) { 0.1 + 1.5 * belt(0.0) + belt(52.0) } else { 0.0 }
}

/// The share of its summer uncertainty that a flux has. The tropics have no winter.
fn season(cell: usize, month: usize) -> f64 {
    let northern_summer = (TAU * (month as f64 - 6.0) / MONTHS as f64).cos();
    let swing = 0.45 * (latitude(cell) / 50.0).clamp(-1.0, 1.0);
    1.0 - swing.abs() + swing * northern_summer
}

/// The prior sd of every cell's scaling factor, month after month. It is 0 at sea.
pub fn prior_sds(seed: Seed) -> Vec<f64> {
    let normals = seed.stream().normals::<f64>(CELLS);
    let mut sds = vec![0.0; MONTHS * CELLS];
    for cell in (0..CELLS).filter(|&cell| is_land(cell)) {
        let in_summer = MEDIAN_SD * (UNEVENNESS * normals[cell]).exp();
        for month in 0..MONTHS {
            sds[month * CELLS + cell] = in_summer * season(cell, month);
        }
    }
    sds
}

pub fn inversion<T: Real>(prior_sds: &[f64], seed: Seed) -> Result<Inversion<T, Tracer<T>>> {
    let land: Vec<usize> = (0..CELLS).filter(|&cell| is_land(cell)).collect();
    let soundings = soundings(MONTHS * SOUNDINGS_A_MONTH, MONTHS * STEPS_A_MONTH, &land, seed);
    let sources = (0..CELLS).map(|cell| (cell, T::of(PPM_A_STEP * flux(cell)))).collect();
    let winds = Signal::Lasting.transport()?;

    let tracer = Tracer::new(winds, sources, MONTHS, STEPS_A_MONTH, &soundings)?;
    let positions = tracer.source_positions();
    Inversion::new(tracer, positions, prior_sds, SOUNDING_SD)
}
