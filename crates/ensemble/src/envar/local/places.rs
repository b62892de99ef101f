//! Rows that are grouped by where they lie, and the taper between two places.

use varda_core::internal::require;
use varda_core::{Position, Result};
use varda_linalg::{Geometry, gaspari_cohn};

/// A Gaspari-Cohn taper on the horizontal distance, and perhaps one on the difference in z.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Taper {
    pub geometry: Geometry,
    /// Where it reaches 0. It may be infinite.
    pub radius: f64,
    pub vertical_radius: Option<f64>,
}

impl Taper {
    pub fn check(&self) -> Result<()> {
        if self.radius != f64::INFINITY {
            require::positive("the radius", self.radius)?;
        }
        require::positive("the vertical radius", self.vertical_radius.unwrap_or(1.0))
    }

    /// ρ between two positions that lie `distance` apart horizontally.
    pub fn weight(&self, distance: f64, a: Position, b: Position) -> f64 {
        let vertical = self.vertical_radius.map_or(1.0, |radius| gaspari_cohn(a.z - b.z, radius));
        gaspari_cohn(distance, self.radius) * vertical
    }
}

/// The rows of a matrix, grouped into places that the taper cannot tell apart.
pub(crate) struct Places {
    /// One for each place.
    pub positions: Vec<Position>,
    /// The rows, place after place.
    rows: Vec<usize>,
    /// Where each place's rows begin, and at the end their number.
    starts: Vec<usize>,
}

impl Places {
    /// Takes a position for each row.
    pub fn new(positions: &[Position], taper: Taper) -> Self {
        let key = |&row: &usize| {
            let at = positions[row];
            let level = if taper.vertical_radius.is_some() { at.z } else { 0.0 };
            [at.y, at.x, level].map(f64::to_bits)
        };
        let mut rows: Vec<usize> = (0..positions.len()).collect();
        rows.sort_by_key(key);

        let mut places = Vec::new();
        let mut starts = vec![0];
        for group in rows.chunk_by(|a, b| key(a) == key(b)) {
            starts.push(starts[places.len()] + group.len());
            places.push(positions[group[0]]);
        }
        Self { positions: places, rows, starts }
    }

    pub fn rows_at(&self, place: usize) -> &[usize] {
        &self.rows[self.starts[place]..self.starts[place + 1]]
    }
}
