//! Lines, points and bands on two axes.

mod axis;
mod series;

use super::{Key, Panel, Span};
use axis::{Axis, Spacing};
use kuva::prelude::{Layout, Plot};
use series::{Mark, Point, Series};
use varda_io::internal::Csv;

/// The palette of Okabe and Ito, which readers with any colour vision can tell apart.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
/// A longer legend is cut short.
const MOST_KEYS: usize = 20;
/// A chart with more series has thin lines.
const FEW_SERIES: usize = 12;
const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 330.0;

/// Series with one name share a colour and a key. A band takes the colour of the series after it.
#[derive(Default)]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

impl Chart {
    /// An empty chart, with the labels of its axes.
    pub fn new(title: &str, x: &str, y: &str) -> Self {
        Self { title: title.into(), x: Axis::new(x), y: Axis::new(y), series: Vec::new() }
    }

    /// A logarithmic x axis.
    pub fn log_x(mut self) -> Self {
        self.x.spacing = Spacing::Log;
        self
    }

    /// A logarithmic y axis.
    pub fn log_y(mut self) -> Self {
        if !self.y.is_log() {
            self.y.spacing = Spacing::Log;
        }
        self
    }

    /// A logarithmic axis for values below zero.
    pub fn negative_log_y(mut self) -> Self {
        self.y.spacing = Spacing::NegativeLog;
        self
    }

    /// Labels x as dates, if `origin` gives the day of x = 0.
    pub fn dates(mut self, origin: Option<f64>) -> Self {
        self.x.origin = origin;
        self
    }

    /// A solid line through each x and y.
    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Line, points)
    }

    /// A dashed line through each x and y.
    pub fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Dashed, points)
    }

    /// A dot at each x and y.
    pub fn points(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Points, points)
    }

    /// A line through values at x = `first`, `first` + 1 and so on.
    pub fn steps(self, name: &str, first: usize, values: impl IntoIterator<Item = f64>) -> Self {
        self.line(name, (first..).map(|x| x as f64).zip(values))
    }

    /// A shaded band. Each point is x, low and high.
    pub fn band(self, name: &str, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.with(name, Mark::Band, points)
    }

    /// Error bars. Each point is x, low and high.
    pub fn ranges(self, name: &str, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.with(name, Mark::Ranges, points)
    }

    fn with(
        mut self,
        name: &str,
        mark: Mark,
        points: impl IntoIterator<Item: Into<Point>>,
    ) -> Self {
        let points = points.into_iter().map(Into::into).collect();
        self.series.push(Series { name: name.into(), mark, points });
        self
    }

    pub(super) fn tabulate(&self, csv: &mut Csv) {
        for series in &self.series {
            let has_height = matches!(series.mark, Mark::Band | Mark::Ranges);
            for point in &series.points {
                let high = if has_height { point.high } else { f64::NAN };
                csv.row(&[&self.title, &series.name], [point.x, point.low, high]);
            }
        }
    }

    /// `id` tells this plot's clip path from the others' on the page.
    pub(super) fn panel(&self, id: usize) -> Panel {
        let is_crowded = self.series.len() > FEW_SERIES;
        let mut legend = Legend::default();
        let mut plots = Vec::new();
        let mut drawn = Vec::new();
        for series in &self.series {
            let placed = series.placed_on(&self.x, &self.y);
            if !placed.points.is_empty() {
                plots.push(placed.plot(legend.colour_for(series), is_crowded));
                drawn.extend(placed.points);
            }
        }

        let svg = if plots.is_empty() { String::new() } else { self.svg(plots, &drawn, id) };
        Panel { title: self.title.clone(), svg, legend: legend.into_keys() }
    }

    fn svg(&self, plots: Vec<Plot>, drawn: &[Point], id: usize) -> String {
        let layout = self.layout(&plots, drawn);
        let opening = format!(r#"<svg role="img" viewBox="0 0 {WIDTH} {HEIGHT}" "#);
        let svg = kuva::render_to_svg(plots, layout);
        svg.replace("kuva-clip", &format!("clip{id}")).replacen("<svg ", &opening, 1)
    }

    fn layout(&self, plots: &[Plot], drawn: &[Point]) -> Layout {
        let x = self.x.padded(Span::of(drawn.iter().map(|point| point.x)));
        let y = self.y.padded(Span::of(drawn.iter().flat_map(|point| [point.low, point.high])));

        let mut layout = Layout::auto_from_plots(plots)
            .with_width(WIDTH)
            .with_height(HEIGHT)
            .with_x_label(&self.x.label)
            .with_y_label(&self.y.label)
            .with_x_axis_min(x.low)
            .with_x_axis_max(x.high)
            .with_y_axis_min(y.low)
            .with_y_axis_max(y.high)
            .with_font_family("sans-serif")
            .with_tick_size(13)
            .with_label_size(14)
            .with_ticks(5)
            .with_force_margins(84.0, 32.0)
            .with_force_margins_y(12.0, 52.0)
            .with_x_tick_format(self.x.tick_format(x))
            .with_y_tick_format(self.y.tick_format(y));

        if self.x.origin.is_some() {
            layout = layout.with_x_tick_step(axis::days_between_ticks(x));
        }
        if self.x.is_log() {
            layout = layout.with_log_x();
        }
        if self.y.is_log() {
            layout = layout.with_log_y();
        }
        layout
    }
}

/// Hands out the colours, and keeps a key for each name.
#[derive(Default)]
struct Legend {
    keys: Vec<Key>,
    colours_used: usize,
}

impl Legend {
    fn colour_for(&mut self, series: &Series) -> &'static str {
        if let Some(key) = self.keys.iter().find(|key| key.name == series.name) {
            return key.colour;
        }

        let colour = COLOURS[self.colours_used % COLOURS.len()];
        self.keys.push(Key { name: series.name.clone(), colour, mark: series.mark.class() });
        if series.mark != Mark::Band {
            self.colours_used += 1;
        }
        colour
    }

    /// A lone series needs no key.
    fn into_keys(mut self) -> Vec<Key> {
        if self.keys.len() == 1 {
            return Vec::new();
        }
        self.keys.truncate(MOST_KEYS);
        self.keys
    }
}
