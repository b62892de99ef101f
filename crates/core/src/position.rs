/// Where a variable or an observation lies. On a sphere, `x` is the longitude and `y` the latitude,
/// in degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct Position {
    /// The first horizontal coordinate.
    pub x: f64,
    /// The second horizontal coordinate.
    pub y: f64,
    /// The height, depth or level.
    pub z: f64,
}

impl Position {
    /// A position at level zero.
    pub fn new(x: f64, y: f64) -> Self {
        Self { x, y, z: 0.0 }
    }

    /// The same place at another level.
    #[must_use]
    pub fn with_z(self, z: f64) -> Self {
        Self { z, ..self }
    }

    /// Positions at x = 0, 1, 2 and so on.
    pub fn along_line(count: usize) -> Vec<Self> {
        (0..count).map(|index| Self::new(index as f64, 0.0)).collect()
    }
}

/// An operator that knows where its outputs lie, as localisation needs.
pub trait Located {
    /// One position for each output.
    fn positions(&self) -> Vec<Position>;
}

impl<H: Located + ?Sized> Located for &H {
    fn positions(&self) -> Vec<Position> {
        (**self).positions()
    }
}
