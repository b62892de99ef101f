//! The `correlation` of a prior, or of the observations' errors.

use super::file::Section;
use varda_core::{Gaussian, Position, Result};
use varda_linalg::{Correlation, Geometry, Kronecker, Spatial};

const KINDS: [(&str, Correlation); 5] = [
    ("exponential", Correlation::Exponential),
    ("gaussian", Correlation::Gaussian),
    ("matern32", Correlation::Matern32),
    ("matern52", Correlation::Matern52),
    ("gaspari-cohn", Correlation::GaspariCohn),
];

#[derive(Clone, Copy)]
pub struct Correlated {
    kind: Correlation,
    length_km: Option<f64>,
    length: Option<f64>,
}

impl Correlated {
    /// `placed` and `timed` say whether the section has positions and times.
    pub fn read(parent: &Section, placed: bool, timed: bool) -> Result<Option<Self>> {
        if !parent.has("correlation") {
            return Ok(None);
        }
        let section = parent.section("correlation")?;
        section.only(&["kind", "length_km", "length"])?;
        let (length_km, length) = (section.positive("length_km")?, section.positive("length")?);
        if (length_km.is_some() && !placed)
            || (length.is_some() && !timed)
            || length_km.or(length).is_none()
        {
            return parent.refuse(
                "correlation",
                "the correlation has no length that can be used",
                "Give `length_km` with `longitude` and `latitude`, or `length` with `time`.",
            );
        }
        Ok(Some(Self {
            kind: section.need("kind", |section, key| section.choice(key, &KINDS))?,
            length_km,
            length,
        }))
    }

    /// Each position holds the longitude, the latitude, and the time as z.
    pub fn gaussian(
        self,
        mean: Vec<f64>,
        sd: Vec<f64>,
        positions: &[Position],
    ) -> Result<Gaussian<f64>> {
        let in_time = |length, positions: &[Position], sd| {
            Spatial::new(
                self.kind,
                length,
                Geometry::Plane,
                &positions.iter().map(|at| Position::new(at.z, 0.0)).collect::<Vec<_>>(),
                sd,
            )
        };
        match (self.length_km, self.length) {
            (Some(length_km), Some(length)) => {
                let periods: Vec<&[Position]> = positions.chunk_by(|a, b| a.z == b.z).collect();
                let places =
                    |period: &[Position]| period.iter().map(|at| (at.x, at.y)).collect::<Vec<_>>();
                if periods.iter().any(|period| places(period) != places(periods[0])) {
                    return Err(varda_core::Error::input(
                        "a correlation in space and time needs the same places at every time",
                        "Sort the rows by time, with the places in one order.",
                    ));
                }
                let times = in_time(
                    length,
                    &periods.iter().map(|period| period[0]).collect::<Vec<_>>(),
                    vec![1.0; periods.len()],
                )?;
                let space = Spatial::new(
                    self.kind,
                    length_km,
                    Geometry::EARTH,
                    periods[0],
                    vec![1.0; periods[0].len()],
                )?;
                Gaussian::new(mean, Kronecker::new(times, space)?.with_scales(sd)?)
            }
            (Some(length_km), None) => Gaussian::new(
                mean,
                Spatial::new(self.kind, length_km, Geometry::EARTH, positions, sd)?,
            ),
            (None, length) => Gaussian::new(mean, in_time(length.unwrap_or(1.0), positions, sd)?),
        }
    }
}
