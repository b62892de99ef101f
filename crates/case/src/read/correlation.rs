//! The `correlation` of a prior, or of the observations' errors.

use super::Section;
use varda_core::{Error, Gaussian, Position, Result};
use varda_linalg::{Correlation, Geometry, Kronecker, Spatial};

const KINDS: [(&str, Correlation); 5] = [
    ("exponential", Correlation::Exponential),
    ("gaussian", Correlation::Gaussian),
    ("matern32", Correlation::Matern32),
    ("matern52", Correlation::Matern52),
    ("gaspari-cohn", Correlation::GaspariCohn),
];

/// Over what distances errors are alike.
#[derive(Clone, Copy)]
enum Lengths {
    Space { km: f64 },
    Time { length: f64 },
    SpaceAndTime { km: f64, length: f64 },
}

#[derive(Clone, Copy)]
pub struct Correlated {
    kind: Correlation,
    lengths: Lengths,
    geometry: Geometry,
}

impl Correlated {
    /// `geometry` is that of the section's positions, and `is_timed` says whether it has times.
    pub fn read(
        parent: &Section,
        geometry: Option<Geometry>,
        is_timed: bool,
    ) -> Result<Option<Self>> {
        if !parent.has("correlation") {
            return Ok(None);
        }
        let section = parent.section("correlation")?;
        let kind = section.choice("kind", &KINDS)?;
        let km = section.positive("length_km")?;
        let length = section.positive("length")?;
        section.refuse_unknown()?;

        let is_placed = geometry.is_some();
        let lengths = match (km, length) {
            (Some(km), None) if is_placed => Lengths::Space { km },
            (None, Some(length)) if is_timed => Lengths::Time { length },
            (Some(km), Some(length)) if is_placed && is_timed => {
                Lengths::SpaceAndTime { km, length }
            }
            _ => {
                return parent.refuse(
                    "correlation",
                    "the correlation has no length that can be used",
                    "Give `length_km` with `longitude` and `latitude`, or with `easting` and \
                     `northing`. Give `length` with `time`.",
                );
            }
        };
        let kind = section.required("kind", kind)?;
        Ok(Some(Self { kind, lengths, geometry: geometry.unwrap_or(Geometry::Plane) }))
    }

    /// The length in space, if there is one.
    pub fn length_km(self) -> Option<f64> {
        match self.lengths {
            Lengths::Space { km } | Lengths::SpaceAndTime { km, .. } => Some(km),
            Lengths::Time { .. } => None,
        }
    }

    pub fn is_in_time(self) -> bool {
        !matches!(self.lengths, Lengths::Space { .. })
    }

    /// Each position holds the time as its z.
    pub fn gaussian(
        self,
        mean: Vec<f64>,
        sd: Vec<f64>,
        positions: &[Position],
    ) -> Result<Gaussian<f64>> {
        match self.lengths {
            Lengths::Space { km } => Gaussian::new(mean, self.in_space(km, positions, sd)?),
            Lengths::Time { length } => Gaussian::new(mean, self.in_time(length, positions, sd)?),
            Lengths::SpaceAndTime { km, length } => {
                // The correlation is that in time ⊗ that in space.
                let periods = periods(positions)?;
                let starts: Vec<Position> = periods.iter().map(|period| period[0]).collect();
                let time = self.in_time(length, &starts, vec![1.0; starts.len()])?;
                let space = self.in_space(km, periods[0], vec![1.0; periods[0].len()])?;
                Gaussian::new(mean, Kronecker::new(time, space)?.with_scales(sd)?)
            }
        }
    }

    fn in_space(self, km: f64, positions: &[Position], sd: Vec<f64>) -> Result<Spatial<f64>> {
        Spatial::new(self.kind, km, self.geometry, positions, sd)
    }

    fn in_time(self, length: f64, positions: &[Position], sd: Vec<f64>) -> Result<Spatial<f64>> {
        let times: Vec<Position> = positions.iter().map(|at| Position::new(at.z, 0.0)).collect();
        Spatial::new(self.kind, length, Geometry::Plane, &times, sd)
    }
}

/// The positions at each time, which must be the same places.
fn periods(positions: &[Position]) -> Result<Vec<&[Position]>> {
    let periods: Vec<&[Position]> = positions.chunk_by(|a, b| a.z == b.z).collect();
    let places = |period: &[Position]| period.iter().map(|at| (at.x, at.y)).collect::<Vec<_>>();
    if periods.iter().any(|period| places(period) != places(periods[0])) {
        return Err(Error::input(
            "a correlation in space and time needs the same places at every time",
            "Sort the rows by time, with the places in one order.",
        ));
    }
    Ok(periods)
}
