//! Values on a plane, as cells. Each colour is one path, which keeps a map some tens of kilobytes.

use super::Panel;
use varda_core::internal::{round_to, rounded};
use varda_io::internal::Csv;

const MOST_CELLS: usize = 120;
const SHADES: usize = 15;
const RISING: [[f64; 3]; 5] = [
    [68.0, 1.0, 84.0],
    [59.0, 82.0, 139.0],
    [33.0, 145.0, 140.0],
    [94.0, 201.0, 98.0],
    [253.0, 231.0, 37.0],
];
const SIGNED: [[f64; 3]; 5] = [
    [5.0, 48.0, 97.0],
    [86.0, 160.0, 203.0],
    [247.0, 247.0, 247.0],
    [222.0, 120.0, 96.0],
    [103.0, 0.0, 31.0],
];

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

pub struct Map {
    title: String,
    labels: [&'static str; 2],
    scale: Scale,
    points: Vec<[f64; 3]>,
}

/// The centres of the cells along one axis.
fn centres(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted.dedup();
    sorted
}

/// Up to 7 round values along an axis, each with its distance from the edge in cells. The cells may be uneven.
fn ticks(centres: &[f64]) -> Vec<(f64, String)> {
    let label = |value: f64| round_to(value, 9).to_string();
    let (first, last) = match *centres {
        [first, .., last] if last > first => (first, last),
        _ => {
            return centres
                .first()
                .map(|&only| (0.5 * centres.len() as f64, label(only)))
                .into_iter()
                .collect();
        }
    };
    let least = (last - first) / 6.0;
    let power = 10f64.powf(least.log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|k| k * power)
        .into_iter()
        .find(|&step| step >= least)
        .unwrap_or(10.0 * power);
    let values = (0..7).map(|k| ((first / step - 1e-6).ceil() + f64::from(k)) * step);
    let mut ticks = Vec::<(f64, String)>::new();
    for value in values.filter(|&value| value <= last + 1e-6 * step) {
        let k = centres.partition_point(|&centre| centre < value).clamp(1, centres.len() - 1);
        let cells = k as f64 - 0.5 + (value - centres[k - 1]) / (centres[k] - centres[k - 1]);
        if ticks.last().is_none_or(|before| cells - before.0 > centres.len() as f64 / 13.0) {
            ticks.push((cells, label(value)));
        }
    }
    ticks
}

impl Map {
    /// Each point is x, y and a value, which may be NaN.
    pub fn new(
        title: &str,
        labels: [&'static str; 2],
        scale: Scale,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        Self { title: title.into(), labels, scale, points: points.into_iter().collect() }
    }

    /// Points in degrees, with the longitudes in whichever convention keeps them together.
    pub fn geographic(
        title: &str,
        scale: Scale,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        let mut map = Self::new(title, ["longitude", "latitude"], scale, points);
        let span = |west: f64| {
            let all = centres(map.points.iter().map(|point| (point[0] - west).rem_euclid(360.0)));
            all.last().zip(all.first()).map_or(0.0, |(last, first)| last - first)
        };
        let west = if span(0.0) < span(-180.0) - 1.0 { 0.0 } else { -180.0 };
        map.points
            .iter_mut()
            .for_each(|point| point[0] = (point[0] - west).rem_euclid(360.0) + west);
        map
    }

    pub(super) fn tabulate(&self, csv: &mut Csv) {
        self.points.iter().for_each(|&point| csv.row(&[self.title.as_str(), ""], point));
    }

    /// A grid keeps its own cells. Scattered points, and a grid that is too fine, are averaged over even ones.
    fn axes(&self) -> [Vec<f64>; 2] {
        let own = [0, 1].map(|axis| centres(self.points.iter().map(|point| point[axis])));
        let is_grid = own[0].len() * own[1].len() <= 4 * self.points.len();
        let most = if is_grid {
            MOST_CELLS
        } else {
            ((self.points.len() as f64).sqrt() as usize * 2 / 3).clamp(24, MOST_CELLS)
        };
        own.map(|own| {
            if is_grid && own.len() <= most {
                own
            } else {
                (0..most)
                    .map(|k| {
                        own[0] + (own[own.len() - 1] - own[0]) * (k as f64 + 0.5) / most as f64
                    })
                    .collect()
            }
        })
    }

    fn colour(signed: bool, shade: usize) -> String {
        let (stops, at) =
            (if signed { SIGNED } else { RISING }, 4.0 * (shade as f64 + 0.5) / SHADES as f64);
        let [red, green, blue] = [0, 1, 2].map(|k| {
            (stops[at as usize][k] * (1.0 - at.fract()) + stops[at as usize + 1][k] * at.fract())
                as u8
        });
        format!("#{red:02x}{green:02x}{blue:02x}")
    }

    pub(super) fn panel(&self) -> Panel {
        let [xs, ys] = self.axes();
        let edges = [&xs, &ys]
            .map(|axis| axis.windows(2).map(|pair| 0.5 * (pair[0] + pair[1])).collect::<Vec<_>>());
        let mut sums = vec![(0.0, 0.0); xs.len() * ys.len()];
        for point in self.points.iter().filter(|point| point[2].is_finite()) {
            let [column, row] =
                [0, 1].map(|axis| edges[axis].partition_point(|&edge| edge < point[axis]));
            let cell = &mut sums[row * xs.len() + column];
            *cell = (cell.0 + point[2], cell.1 + 1.0);
        }
        let cells: Vec<f64> = sums.iter().map(|(sum, count)| sum / count).collect();
        let (least, most) = (
            cells.iter().copied().fold(f64::NAN, f64::min),
            cells.iter().copied().fold(f64::NAN, f64::max),
        );
        let (low, high, signed) = match self.scale {
            Scale::Rising => (least, most, false),
            Scale::Signed => (-most.max(-least), most.max(-least), true),
            Scale::Fixed(low, high) => (low, high, low < 0.0),
        };
        let shade = |value: &f64| {
            value.is_finite().then(|| {
                if high > low {
                    (((value - low) / (high - low) * SHADES as f64) as usize).min(SHADES - 1)
                } else {
                    SHADES / 2
                }
            })
        };
        let mut paths = vec![String::new(); SHADES];
        for (row, cells) in cells.chunks(xs.len().max(1)).enumerate() {
            let mut column = 0;
            for run in cells.chunk_by(|a, b| shade(a) == shade(b)) {
                shade(&run[0]).inspect(|&shade| {
                    paths[shade] +=
                        &format!("M{column} {}h{}v1h-{1}z", ys.len() - 1 - row, run.len())
                });
                column += run.len();
            }
        }
        let (width, height) = (370.0 / xs.len().max(1) as f64, 230.0 / ys.len().max(1) as f64);
        let mut svg = format!(
            r##"<svg role="img" viewBox="0 0 520 290" font-size="14" font-family="sans-serif"><rect x="66" y="10" width="370" height="230" fill="#c9cdd2"/><g transform="translate(66 10) scale({width} {height})" shape-rendering="crispEdges">"##
        );
        let mut bar = String::new();
        for (shade, path) in paths.iter().enumerate() {
            let colour = Self::colour(signed, shade);
            svg += &format!(r#"<path fill="{colour}" d="{path}"/>"#);
            bar += &format!(
                r#"<rect x="444" y="{}" width="12" height="15" fill="{colour}"/>"#,
                216 - 14 * shade
            );
        }
        let text = |x: f64, y: f64, anchor: &str, label: &str| {
            format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{label}</text>"#)
        };
        svg += &format!("</g>{bar}");
        for (cells, label) in ticks(&xs) {
            svg += &text(66.0 + width * cells, 257.0, "middle", &label);
        }
        for (cells, label) in ticks(&ys) {
            svg += &text(61.0, 245.0 - height * cells, "end", &label);
        }
        // A narrow range far from zero needs more digits to tell its ends apart.
        let digits = if high > low {
            2 + (low.abs().max(high.abs()) / (high - low)).log10().ceil().min(4.0) as usize
        } else {
            3
        };
        for (y, value) in [(232.0, low), (130.0, 0.5 * (low + high)), (30.0, high)] {
            svg += &text(460.0, y, "start", &rounded(value, digits));
        }
        svg += &text(251.0, 279.0, "middle", self.labels[0]);
        svg += &format!(
            r#"<g transform="rotate(-90)">{}</g></svg>"#,
            text(-125.0, 15.0, "middle", self.labels[1])
        );
        Panel { title: self.title.clone(), svg, legend: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::ticks;

    #[test]
    fn ticks_are_round_and_distinct_and_lie_at_their_cells() {
        let town: Vec<f64> = (0..9).map(|k| 151.2 + 0.01 * f64::from(k)).collect();
        let (cells, labels): (Vec<f64>, Vec<String>) = ticks(&town).into_iter().unzip();
        assert_eq!(labels, ["151.2", "151.22", "151.24", "151.26", "151.28"]);
        assert!(
            cells
                .iter()
                .zip([0.5, 2.5, 4.5, 6.5, 8.5])
                .all(|(cells, expected)| (cells - expected).abs() < 1e-6)
        );
        assert_eq!(ticks(&[-3.0, 1.0, 2.0])[3], (1.25, "0".into()));
        assert_eq!(ticks(&[7.0]), [(0.5, "7".into())]);
        assert_eq!(ticks(&[]), []);
    }
}
