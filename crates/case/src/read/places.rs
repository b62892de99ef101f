//! Where rows lie: by longitude and latitude in degrees, or by easting and northing in metres.

use super::Section;
use varda_core::{Position, Result};
use varda_linalg::Geometry;

/// A way to give positions.
#[derive(Clone, Copy)]
struct System {
    keys: [&'static str; 2],
    geometry: Geometry,
    /// What turns a coordinate into the geometry's, whose distances are in kilometres.
    factor: f64,
}

const SYSTEMS: [System; 2] = [
    System { keys: ["longitude", "latitude"], geometry: Geometry::EARTH, factor: 1.0 },
    System { keys: ["easting", "northing"], geometry: Geometry::Plane, factor: 1e-3 },
];

/// Every key that gives a coordinate.
pub fn keys() -> impl Iterator<Item = &'static str> {
    SYSTEMS.into_iter().flat_map(|system| system.keys)
}

/// The columns that a section names for its positions.
pub struct PlaceColumns<'a> {
    system: System,
    names: [Option<&'a str>; 2],
}

impl<'a> PlaceColumns<'a> {
    pub fn read(section: &Section<'a>) -> Result<Option<Self>> {
        let mut found = None;
        for system in SYSTEMS {
            let [x, y] = system.keys;
            let names = [section.text(x)?, section.text(y)?];
            if names != [None, None] && found.replace(Self { system, names }).is_some() {
                return section.refuse(
                    if names[0].is_some() { x } else { y },
                    "the positions are given in two ways",
                    "Give `longitude` and `latitude`, or `easting` and `northing`.",
                );
            }
        }
        Ok(found)
    }

    pub fn names(&self) -> impl Iterator<Item = &'a str> {
        self.names.into_iter().flatten()
    }

    pub fn geometry(&self) -> Geometry {
        self.system.geometry
    }

    /// Each row's position, from the values that `column` gives for a name.
    pub fn positions(
        &self,
        section: &Section,
        column: impl Fn(&str) -> Result<Vec<f64>>,
    ) -> Result<Vec<Position>> {
        let System { keys, factor, .. } = self.system;
        let values = |axis: usize| {
            section.at(keys[axis], column(section.required(keys[axis], self.names[axis])?))
        };
        let pairs = values(0)?.into_iter().zip(values(1)?);
        Ok(pairs.map(|(x, y)| Position::new(factor * x, factor * y)).collect())
    }

    /// Refuses positions that the geometry cannot have, such as a latitude of 100.
    pub fn check(&self, section: &Section, positions: &[Position]) -> Result<()> {
        section.at(self.system.keys[1], self.geometry().check(positions))
    }
}

/// Whether a row's position has both its coordinates.
pub fn is_known(position: &Position) -> bool {
    !(position.x.is_nan() || position.y.is_nan())
}
