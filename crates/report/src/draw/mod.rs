//! Reports: one HTML file each, with inline SVG.

mod aligned;
mod chart;
mod map;
mod page;

pub use aligned::aligned;
pub use chart::Chart;
pub use map::{Map, Scale};
pub use page::Page;

use serde::Serialize;
use varda_io::internal::Csv;

/// A plot, with its numbers.
pub enum Drawing {
    /// Series on two axes.
    Chart(Chart),
    /// Values on a plane.
    Map(Map),
}

impl From<Chart> for Drawing {
    fn from(chart: Chart) -> Self {
        Self::Chart(chart)
    }
}

impl From<Map> for Drawing {
    fn from(map: Map) -> Self {
        Self::Map(map)
    }
}

/// The numbers of some plots, as CSV.
pub fn numbers(drawings: &[Drawing]) -> Vec<u8> {
    let mut csv = Csv::new(&["panel", "series", "x", "y", "value"]);
    for drawing in drawings {
        match drawing {
            Drawing::Chart(chart) => chart.tabulate(&mut csv),
            Drawing::Map(map) => map.tabulate(&mut csv),
        }
    }
    csv.finish()
}

/// A plot as it stands on a page.
#[derive(Serialize)]
struct Panel {
    title: String,
    svg: String,
    legend: Vec<Key>,
}

/// An entry of a legend.
#[derive(Serialize)]
struct Key {
    name: String,
    colour: &'static str,
    /// The class in page.html that draws its symbol.
    mark: &'static str,
}

/// The values that an axis or a colour bar covers.
#[derive(Clone, Copy)]
struct Span {
    low: f64,
    high: f64,
}

impl Span {
    /// From the least to the greatest value that is not NaN. Both ends are NaN if there is none.
    fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut span = Self { low: f64::NAN, high: f64::NAN };
        for value in values {
            span.low = span.low.min(value);
            span.high = span.high.max(value);
        }
        span
    }

    fn width(self) -> f64 {
        self.high - self.low
    }

    fn has_width(self) -> bool {
        self.high > self.low
    }
}

/// A row of a table, from anything that prints.
#[doc(hidden)]
#[macro_export]
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
