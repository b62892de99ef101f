//! One series of a chart: which of its points are drawn, and with what mark.

use super::axis::Axis;
use kuva::prelude::{BandPlot, LinePlot, Plot, ScatterPlot};

/// A longer series is drawn by the lowest and highest points of each stretch.
const MOST_POINTS: usize = 1900;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
    Line,
    Dashed,
    Points,
    Band,
    Ranges,
}

impl Mark {
    /// The class in page.html that draws its symbol in a legend.
    pub(super) fn class(self) -> &'static str {
        match self {
            Self::Line => "line",
            Self::Dashed => "dashed",
            Self::Points | Self::Ranges => "points",
            Self::Band => "band",
        }
    }
}

/// `low` and `high` are both y, except in a band or a range.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub x: f64,
    pub low: f64,
    pub high: f64,
}

impl From<(f64, f64)> for Point {
    fn from((x, y): (f64, f64)) -> Self {
        Self { x, low: y, high: y }
    }
}

impl From<[f64; 3]> for Point {
    fn from([x, low, high]: [f64; 3]) -> Self {
        Self { x, low, high }
    }
}

pub(super) struct Series {
    pub name: String,
    pub mark: Mark,
    pub points: Vec<Point>,
}

impl Series {
    /// The points that the axes can show, in the coordinates in which kuva draws them.
    pub(super) fn placed_on(&self, x: &Axis, y: &Axis) -> Self {
        let shown = |point: &Point| {
            Some(Point {
                x: x.shown(point.x)?,
                low: y.shown(point.low)?,
                high: y.shown(point.high)?,
            })
        };
        let mut points = thinned(self.points.iter().filter_map(shown).collect());

        for point in &mut points {
            point.x *= x.lift();
            point.low *= y.lift();
            point.high *= y.lift();
        }
        Self { name: self.name.clone(), mark: self.mark, points }
    }

    /// Lines are thinner and dots smaller where there are many.
    pub(super) fn plot(&self, colour: &str, is_crowded: bool) -> Plot {
        let count = self.points.len();
        let xs = self.points.iter().map(|point| point.x);
        let lows = self.points.iter().map(|point| point.low);
        let highs = self.points.iter().map(|point| point.high);

        match self.mark {
            Mark::Band => {
                Plot::Band(BandPlot::new(xs, lows, highs).with_color(colour).with_opacity(0.22))
            }
            Mark::Line if count > 1 => {
                let stroke = if is_crowded || count > 300 { 0.9 } else { 1.8 };
                let line = LinePlot::new().with_data(xs.zip(lows)).with_color(colour);
                Plot::Line(line.with_stroke_width(stroke))
            }
            Mark::Dashed => {
                let line = LinePlot::new().with_data(xs.zip(lows)).with_color(colour);
                Plot::Line(line.with_stroke_width(1.5).with_dashed())
            }
            Mark::Ranges => {
                let middles = self.points.iter().map(|point| 0.5 * (point.low + point.high));
                let reaches = self.points.iter().map(|point| 0.5 * (point.high - point.low));
                let bars = ScatterPlot::new().with_data(xs.zip(middles)).with_y_err(reaches);
                Plot::Scatter(bars.with_color(colour).with_size(2.5))
            }
            // A line of one point would not be seen.
            Mark::Points | Mark::Line => {
                let size = if count > 150 { 1.4 } else { 2.8 };
                let dots = ScatterPlot::new().with_data(xs.zip(lows)).with_color(colour);
                Plot::Scatter(dots.with_size(size))
            }
        }
    }
}

fn thinned(points: Vec<Point>) -> Vec<Point> {
    if points.len() <= MOST_POINTS {
        return points;
    }
    let stretch = points.len().div_ceil(MOST_POINTS / 3);
    points.chunks(stretch).flat_map(extremes).collect()
}

/// The lowest and the highest point of a stretch, in the order in which they come.
fn extremes(stretch: &[Point]) -> [Point; 2] {
    let mut lowest = 0;
    let mut highest = 0;
    for (index, point) in stretch.iter().enumerate() {
        if point.low.total_cmp(&stretch[lowest].low).is_lt() {
            lowest = index;
        }
        if point.high.total_cmp(&stretch[highest].high).is_ge() {
            highest = index;
        }
    }
    [stretch[lowest.min(highest)], stretch[lowest.max(highest)]]
}
