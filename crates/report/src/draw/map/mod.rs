//! Values on a plane, as coloured cells.

mod grid;
mod palette;
mod svg;
mod ticks;

use super::{Panel, Span};
use grid::Grid;
use palette::Palette;
use varda_io::internal::Csv;

/// What the colours span.
#[derive(Clone, Copy)]
pub enum Scale {
    /// The values' own range.
    Rising,
    /// As far to either side of zero as the values reach.
    Signed,
    /// This range: with zero in the middle if it begins below it.
    Fixed(f64, f64),
}

struct Sample {
    x: f64,
    y: f64,
    value: f64,
}

/// Values at the nodes of a grid, or at scattered points.
pub struct Map {
    title: String,
    x_label: &'static str,
    y_label: &'static str,
    scale: Scale,
    samples: Vec<Sample>,
}

impl Map {
    /// Each point is x, y and a value, which may be NaN.
    pub fn new(
        title: &str,
        labels: [&'static str; 2],
        scale: Scale,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        let [x_label, y_label] = labels;
        let samples = points.into_iter().map(|[x, y, value]| Sample { x, y, value }).collect();
        Self { title: title.into(), x_label, y_label, scale, samples }
    }

    /// Points in degrees, with the longitudes in whichever convention keeps them together.
    pub fn geographic(
        title: &str,
        scale: Scale,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        let mut map = Self::new(title, ["longitude", "latitude"], scale, points);

        // Longitudes run from −180°, unless a map that runs from 0° is over a degree narrower.
        let width_from = |west: f64| {
            let sorted = grid::distinct(map.samples.iter().map(|sample| east_of(west, sample.x)));
            match sorted[..] {
                [first, .., last] => last - first,
                _ => 0.0,
            }
        };
        let west = if width_from(0.0) < width_from(-180.0) - 1.0 { 0.0 } else { -180.0 };

        for sample in &mut map.samples {
            sample.x = east_of(west, sample.x) + west;
        }
        map
    }

    pub(super) fn tabulate(&self, csv: &mut Csv) {
        for &Sample { x, y, value } in &self.samples {
            csv.row(&[self.title.as_str(), ""], [x, y, value]);
        }
    }

    pub(super) fn panel(&self) -> Panel {
        let grid = Grid::new(&self.samples);
        let palette = Palette::new(self.scale, Span::of(grid.means.iter().copied()));
        let svg = svg::draw(&grid, &palette, self.x_label, self.y_label);
        Panel { title: self.title.clone(), svg, legend: Vec::new() }
    }
}

/// How many degrees a longitude lies east of a meridian.
fn east_of(meridian: f64, longitude: f64) -> f64 {
    (longitude - meridian).rem_euclid(360.0)
}
