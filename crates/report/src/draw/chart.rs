//! Lines, points and bands on two axes.

use super::{Key, Panel};
use kuva::prelude::{BandPlot, Layout, LinePlot, Plot, ScatterPlot, TickFormat};
use std::sync::Arc;
use varda_core::internal::{round_to, rounded};
use varda_io::internal::Csv;

/// The palette of Okabe and Ito, which readers with any colour vision can tell apart.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
/// A longer series is drawn by the lowest and highest points of each stretch.
const MOST_POINTS: usize = 1900;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Line,
    Dashed,
    Points,
    Band,
    Ranges,
}

/// Each point is x, y, and for a band or a range its upper y.
struct Series {
    name: String,
    mark: Mark,
    points: Vec<[f64; 3]>,
}

/// Series with one name share a colour and a key. A band takes the colour of the series after it.
#[derive(Default)]
pub struct Chart {
    title: String,
    labels: [String; 2],
    log: [bool; 2],
    negative: bool,
    origin: Option<f64>,
    series: Vec<Series>,
}

impl Chart {
    pub fn new(title: &str, x: &str, y: &str) -> Self {
        let short = |label: &str| label.chars().filter(|c| !c.is_control()).take(40).collect();
        Self { title: title.into(), labels: [short(x), short(y)], ..Self::default() }
    }

    pub fn log_x(self) -> Self {
        Self { log: [true, self.log[1]], ..self }
    }

    pub fn log_y(self) -> Self {
        Self { log: [self.log[0], true], ..self }
    }

    /// A logarithmic axis for values below zero.
    pub fn negative_log_y(self) -> Self {
        Self { negative: true, ..self.log_y() }
    }

    /// Labels x as dates, if `origin` gives the day of x = 0.
    pub fn dates(self, origin: Option<f64>) -> Self {
        Self { origin, ..self }
    }

    fn with(mut self, name: &str, mark: Mark, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.series.push(Series { name: name.into(), mark, points: points.into_iter().collect() });
        self
    }

    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Line, points.into_iter().map(|(x, y)| [x, y, y]))
    }

    pub fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Dashed, points.into_iter().map(|(x, y)| [x, y, y]))
    }

    pub fn points(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Points, points.into_iter().map(|(x, y)| [x, y, y]))
    }

    /// A line through values at x = `first`, `first` + 1 and so on.
    pub fn steps(self, name: &str, first: usize, values: impl IntoIterator<Item = f64>) -> Self {
        self.line(name, (first..).map(|x| x as f64).zip(values))
    }

    /// x, low and high.
    pub fn band(self, name: &str, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.with(name, Mark::Band, points)
    }

    /// Error bars from low to high.
    pub fn ranges(self, name: &str, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.with(name, Mark::Ranges, points)
    }

    pub(super) fn tabulate(&self, csv: &mut Csv) {
        for series in &self.series {
            let width = if matches!(series.mark, Mark::Band | Mark::Ranges) { 3 } else { 2 };
            series.points.iter().for_each(|point| {
                csv.row(
                    &[&self.title, &series.name],
                    [point[0], point[1], if width == 3 { point[2] } else { f64::NAN }],
                )
            });
        }
    }

    fn drawable(&self, series: &Series) -> Vec<[f64; 3]> {
        let fits = |value: f64, log: bool| value.abs() < 1e100 && (!log || value > 1e-100);
        let all: Vec<_> = series
            .points
            .iter()
            .map(
                |&[x, low, high]| {
                    if self.negative { [x, -low.recip(), -high.recip()] } else { [x, low, high] }
                },
            )
            .filter(|&[x, low, high]| {
                fits(x, self.log[0]) && fits(low, self.log[1]) && fits(high, self.log[1])
            })
            .collect();
        if all.len() <= MOST_POINTS {
            return all;
        }
        let extremes = |stretch: &[[f64; 3]]| {
            let low = (0..stretch.len())
                .min_by(|&a, &b| stretch[a][1].total_cmp(&stretch[b][1]))
                .unwrap_or(0);
            let high = (0..stretch.len())
                .max_by(|&a, &b| stretch[a][2].total_cmp(&stretch[b][2]))
                .unwrap_or(0);
            [stretch[low.min(high)], stretch[low.max(high)]]
        };
        all.chunks(all.len().div_ceil(MOST_POINTS / 3)).flat_map(extremes).collect()
    }

    /// `id` tells this plot's clip path from the others' on the page.
    pub(super) fn panel(&self, id: usize) -> Panel {
        let (mut plots, mut legend, mut used) = (Vec::new(), Vec::<Key>::new(), 0);
        let (mut extent, lift) = ([(f64::INFINITY, f64::NEG_INFINITY); 2], self.log.map(lift));
        for series in &self.series {
            let mut points = self.drawable(series);
            points.iter_mut().for_each(|point| {
                *point = [point[0] * lift[0], point[1] * lift[1], point[2] * lift[1]]
            });
            if points.is_empty() {
                continue;
            }
            let known = legend.iter().find(|key| key.name == series.name).map(|key| key.colour);
            let colour = known.unwrap_or(COLOURS[used % COLOURS.len()]);
            if known.is_none() {
                let mark = ["line", "dashed", "points", "band", "points"][series.mark as usize];
                legend.push(Key { name: series.name.clone(), colour, mark });
                used += usize::from(series.mark != Mark::Band);
            }
            for (axis, value) in
                points.iter().flat_map(|point| [(0, point[0]), (1, point[1]), (1, point[2])])
            {
                extent[axis] = (extent[axis].0.min(value), extent[axis].1.max(value));
            }
            let part = |k: usize| points.iter().map(move |point| point[k]);
            let (data, crowded) =
                (part(0).zip(part(1)), self.series.len() > 12 || points.len() > 300);
            plots.push(match series.mark {
                Mark::Band => Plot::Band(
                    BandPlot::new(part(0), part(1), part(2)).with_color(colour).with_opacity(0.22),
                ),
                Mark::Line if points.len() > 1 => Plot::Line(
                    LinePlot::new()
                        .with_data(data)
                        .with_color(colour)
                        .with_stroke_width(if crowded { 0.9 } else { 1.8 }),
                ),
                Mark::Dashed => Plot::Line(
                    LinePlot::new()
                        .with_data(data)
                        .with_color(colour)
                        .with_stroke_width(1.5)
                        .with_dashed(),
                ),
                Mark::Ranges => {
                    let middles =
                        points.iter().map(|point| (point[0], 0.5 * (point[1] + point[2])));
                    Plot::Scatter(
                        ScatterPlot::new()
                            .with_data(middles)
                            .with_y_err(points.iter().map(|point| 0.5 * (point[2] - point[1])))
                            .with_color(colour)
                            .with_size(2.5),
                    )
                }
                _ => Plot::Scatter(
                    ScatterPlot::new()
                        .with_data(data)
                        .with_color(colour)
                        .with_size(if points.len() > 150 { 1.4 } else { 2.8 }),
                ),
            });
        }
        let svg = if plots.is_empty() { String::new() } else { self.draw(plots, extent, id) };
        legend.truncate(if legend.len() > 1 { 20 } else { 0 });
        Panel { title: self.title.clone(), svg, legend }
    }

    fn draw(&self, plots: Vec<Plot>, extent: [(f64, f64); 2], id: usize) -> String {
        let [x, y] = [0, 1].map(|axis| padded(extent[axis], self.log[axis]));
        let mut layout = Layout::auto_from_plots(&plots)
            .with_width(520.0)
            .with_height(330.0)
            .with_x_label(&self.labels[0])
            .with_y_label(&self.labels[1]);
        layout = layout
            .with_x_axis_min(x.0)
            .with_x_axis_max(x.1)
            .with_y_axis_min(y.0)
            .with_y_axis_max(y.1)
            .with_font_family("sans-serif");
        layout = layout
            .with_tick_size(13)
            .with_label_size(14)
            .with_ticks(5)
            .with_force_margins(84.0, 32.0)
            .with_force_margins_y(12.0, 52.0);
        layout = layout
            .with_x_tick_format(ticks(x, self.log[0], self.origin))
            .with_y_tick_format(ticks(y, self.log[1], None));
        if self.negative {
            layout = layout.with_y_tick_format(TickFormat::Custom(Arc::new(|value| {
                rounded(-lift(true) / value, 2)
            })));
        }
        if self.origin.is_some() {
            // Dates are long, so there are at most four. The steps are in days.
            let steps = [
                1.0 / 1440.0,
                1.0 / 288.0,
                1.0 / 96.0,
                1.0 / 24.0,
                0.125,
                0.25,
                0.5,
                1.0,
                2.0,
                4.0,
                7.0,
                14.0,
                30.4375,
                60.875,
                91.3125,
                182.625,
                365.25,
                730.5,
            ];
            let least = (x.1 - x.0) / 3.9;
            layout = layout.with_x_tick_step(
                steps
                    .into_iter()
                    .find(|&step| step >= least)
                    .unwrap_or((least / 365.25).ceil() * 365.25),
            );
        }
        layout = if self.log[0] { layout.with_log_x() } else { layout };
        layout = if self.log[1] { layout.with_log_y() } else { layout };
        let svg = kuva::render_to_svg(plots, layout);
        svg.replace("kuva-clip", &format!("clip{id}")).replacen(
            "<svg ",
            "<svg role=\"img\" viewBox=\"0 0 520 330\" ",
            1,
        )
    }
}

/// kuva flattens a logarithmic axis below 1e-10, so values are drawn this many times larger than their ticks say.
fn lift(log: bool) -> f64 {
    if log { 1e100 } else { 1.0 }
}

fn padded((low, high): (f64, f64), log: bool) -> (f64, f64) {
    if log {
        // A short axis is widened until it holds some ticks.
        let margin = (high / low).powf(0.04).max((5.0 * low / high).sqrt());
        return (low / margin, high * margin);
    }
    let margin = (0.04 * (high - low))
        .max(if high > low { 1e-6 } else { 0.1 } * low.abs())
        .max(if high > low || low != 0.0 { 1e-100 } else { 1.0 });
    (low - margin, high + margin)
}

fn ticks((low, high): (f64, f64), log: bool, origin: Option<f64>) -> TickFormat {
    // A long logarithmic axis has a label at every few powers of ten.
    let stride = if log { ((high / low).log10() / 10.0).ceil().max(1.0) } else { 1.0 };
    TickFormat::Custom(Arc::new(move |value| match origin {
        Some(origin) if high - low > 8.0 => varda_io::format_date((origin + value).round()),
        Some(origin) => varda_io::format_date(origin + value)
            .chars()
            .skip(5)
            .take(11)
            .collect::<String>()
            .replace('T', " "),
        None if !log && value.abs() < 1e-9 * (high - low) => "0".into(),
        None if stride > 1.0 && (value / lift(log)).log10().round() % stride != 0.0 => {
            String::new()
        }
        None => {
            let value = round_to(value / lift(log), 8);
            if (1e-3..1e6).contains(&value.abs()) {
                value.to_string()
            } else {
                format!("{value:e}")
            }
        }
    }))
}
