//! The cells of a map, and the mean value in each.

use super::Sample;

/// The cells along one axis.
const MOST_CELLS: usize = 120;
const FEWEST_SCATTERED_CELLS: usize = 24;

pub(super) struct Grid {
    /// The centres of the columns.
    pub xs: Vec<f64>,
    /// The centres of the rows.
    pub ys: Vec<f64>,
    /// Row by row, from the lowest y. An empty cell holds NaN.
    pub means: Vec<f64>,
}

impl Grid {
    /// A grid keeps its own cells. Scattered points, and a grid that is too fine, are averaged
    /// over even ones.
    pub(super) fn new(samples: &[Sample]) -> Self {
        let own_xs = distinct(samples.iter().map(|sample| sample.x));
        let own_ys = distinct(samples.iter().map(|sample| sample.y));

        // The samples count as a grid if they fill a quarter of its nodes.
        let is_grid = own_xs.len() * own_ys.len() <= 4 * samples.len();
        let centres = |own: Vec<f64>| {
            if !is_grid {
                let count = samples.len().isqrt() * 2 / 3;
                even_centres(&own, count.clamp(FEWEST_SCATTERED_CELLS, MOST_CELLS))
            } else if own.len() > MOST_CELLS {
                even_centres(&own, MOST_CELLS)
            } else {
                own
            }
        };

        let xs = centres(own_xs);
        let ys = centres(own_ys);
        let means = cell_means(samples, &xs, &ys);
        Self { xs, ys, means }
    }
}

/// Each value once, in rising order.
pub(super) fn distinct(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted.dedup();
    sorted
}

/// The centres of `count` equal cells that reach from the first value to the last.
fn even_centres(sorted: &[f64], count: usize) -> Vec<f64> {
    let first = sorted[0];
    let width = sorted[sorted.len() - 1] - first;
    (0..count).map(|cell| first + width * (cell as f64 + 0.5) / count as f64).collect()
}

/// Cells meet halfway between their centres.
fn edges(centres: &[f64]) -> Vec<f64> {
    centres.windows(2).map(|pair| 0.5 * (pair[0] + pair[1])).collect()
}

fn cell_means(samples: &[Sample], xs: &[f64], ys: &[f64]) -> Vec<f64> {
    let x_edges = edges(xs);
    let y_edges = edges(ys);

    let mut sums = vec![0.0; xs.len() * ys.len()];
    let mut counts = vec![0.0; sums.len()];
    for sample in samples.iter().filter(|sample| sample.value.is_finite()) {
        let column = x_edges.partition_point(|&edge| edge < sample.x);
        let row = y_edges.partition_point(|&edge| edge < sample.y);
        let cell = row * xs.len() + column;
        sums[cell] += sample.value;
        counts[cell] += 1.0;
    }
    sums.iter().zip(&counts).map(|(sum, count)| sum / count).collect()
}
