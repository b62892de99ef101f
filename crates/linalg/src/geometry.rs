//! Distances on a plane, a ring or a sphere.

use std::f64::consts::TAU;
use varda_core::internal::require;
use varda_core::{Error, Position, Result};

/// How horizontal distances between [`Position`]s are measured.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Geometry {
    /// Straight lines in x and y.
    Plane,
    /// x wraps round after this length: a ring, or with y a cylinder.
    Ring(f64),
    /// Great circles on a sphere of this radius. x and y are longitude and latitude, in degrees.
    Sphere(f64),
}

impl Geometry {
    /// The Earth, with distances in km.
    pub const EARTH: Self = Self::Sphere(6371.0);

    /// The horizontal distance along the surface.
    #[inline]
    pub fn distance(self, a: Position, b: Position) -> f64 {
        match self {
            Self::Plane => squared_gap([a.x, a.y, 0.0], [b.x, b.y, 0.0]).sqrt(),
            Self::Ring(length) => {
                let ahead = (a.x - b.x).abs();
                let ahead = if ahead < length { ahead } else { ahead % length };
                squared_gap([ahead.min(length - ahead), a.y, 0.0], [0.0, b.y, 0.0]).sqrt()
            }
            Self::Sphere(radius) => arc(radius, squared_gap(self.embed(a), self.embed(b))),
        }
    }

    /// A point in space, such that no straight line is longer than the distance along the surface.
    pub(crate) fn embed(self, at: Position) -> [f64; 3] {
        match self {
            Self::Plane => [at.x, at.y, 0.0],
            Self::Ring(length) => {
                let (sin, cos) = (TAU * at.x / length).sin_cos();
                [length / TAU * cos, length / TAU * sin, at.y]
            }
            Self::Sphere(radius) => {
                let (sin_lon, cos_lon) = at.x.to_radians().sin_cos();
                let (sin_lat, cos_lat) = at.y.to_radians().sin_cos();
                [radius * cos_lat * cos_lon, radius * cos_lat * sin_lon, radius * sin_lat]
            }
        }
    }

    /// Checks the geometry's size, and that the positions lie on it.
    pub fn check(self, positions: &[Position]) -> Result<()> {
        if let Self::Ring(size) | Self::Sphere(size) = self {
            require::positive("the size of the ring or sphere", size)?;
        }

        // Beyond this, squares of distances might overflow.
        const FAR: f64 = 1e100;
        let y_limit = if matches!(self, Self::Sphere(_)) { 90.0 + 1e-4 } else { FAR };
        for (index, at) in positions.iter().enumerate() {
            if !(at.x.abs() < FAR && at.y.abs() <= y_limit && at.z.abs() < FAR) {
                return Err(Error::input(
                    format!("position {index} is at ({}, {})", at.x, at.y),
                    "Positions must be finite, and latitudes between -90 and 90.",
                ));
            }
        }
        Ok(())
    }
}

#[inline]
pub(crate) fn squared_gap(a: [f64; 3], b: [f64; 3]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2) + (a[2] - b[2]).powi(2)
}

/// The length of the great circle over a chord.
#[inline]
pub(crate) fn arc(radius: f64, squared_chord: f64) -> f64 {
    2.0 * radius * (squared_chord.sqrt() / (2.0 * radius)).min(1.0).asin()
}
