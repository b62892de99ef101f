//! The unknowns before and after the fit, and their correlations.

use super::MOST_PLOTS;
use crate::draw::{Chart, Drawing, Map, Page, Scale};
use varda_case::internal::REACH;
use varda_case::{Found, Outcome};
use varda_core::Matrix;

/// An overview shows no more unknowns than this.
const MOST_IN_OVERVIEW: usize = 300;

pub fn add(page: &mut Page, outcome: &Outcome) {
    let unknowns = &outcome.unknowns;
    if unknowns.is_empty() {
        return;
    }
    let are_many = unknowns.len() > MOST_PLOTS;
    let drawings = if are_many {
        overview(unknowns)
    } else {
        unknowns.iter().filter(|found| found.sd().is_some_and(|sd| sd > 0.0)).map(bells).collect()
    };
    let source = outcome.details.error_bars.as_deref().unwrap_or("none");
    page.heading("Unknowns");
    page.figure(
        &format!(
            "What was known before, and what is known now. The error bars come from {source}."
        ),
        &drawings,
    );

    match &outcome.details.correlations {
        Some(matrix) if are_many => {
            page.figure("The correlations of the estimates' errors.", &[correlation_map(matrix)]);
        }
        Some(matrix) => page.table(&correlation_table(matrix, unknowns), None),
        None => {}
    }
}

/// Many unknowns' intervals and error reductions, side by side.
fn overview(unknowns: &[Found]) -> Vec<Drawing> {
    let mut priors = Vec::new();
    let mut posteriors = Vec::new();
    let mut reductions = Vec::new();
    let stride = unknowns.len().div_ceil(MOST_IN_OVERVIEW);
    for (index, found) in unknowns.iter().enumerate().step_by(stride) {
        let x = (index + 1) as f64;
        let unknown = &found.unknown;
        let reach = REACH * unknown.sd.unwrap_or(f64::NAN);
        priors.push([x, unknown.value(unknown.mean - reach), unknown.value(unknown.mean + reach)]);
        posteriors.extend(found.interval().map(|[low, high]| [x, low, high]));
        reductions.extend(found.error_reduction().map(|reduction| (x, reduction)));
    }

    let chart = |title, y_label| Chart::new(title, "unknown, in the order given", y_label);
    let intervals = chart("95% intervals", "value").band("prior", priors);
    vec![
        intervals.ranges("posterior", posteriors).into(),
        chart("Error reduction", "1 − sd / prior sd").points("reduction", reductions).into(),
    ]
}

/// An unknown's posterior and prior, as bells of the same height.
fn bells(found: &Found) -> Drawing {
    let unknown = &found.unknown;
    let bell = |mean: f64, sd: Option<f64>| {
        // 13 steps to an sd, out to about 3 sds.
        let point = move |step: i32| {
            let control = mean + sd? * f64::from(step) / 13.0;
            let height = (-0.5 * (f64::from(step) / 13.0).powi(2)).exp();
            unknown.control_limits().contain(control).then(|| (unknown.value(control), height))
        };
        (-40..=40).filter_map(point)
    };
    let chart = Chart::new(found.name(), found.name(), "relative probability")
        .line("posterior", bell(found.control, found.control_sd))
        .dashed("prior", bell(unknown.mean, unknown.sd));
    if unknown.log { chart.log_x().into() } else { chart.into() }
}

fn correlation_map(matrix: &Matrix<f64>) -> Drawing {
    let mut cells = Vec::new();
    for col in 0..matrix.cols() {
        for row in 0..matrix.rows() {
            cells.push([(row + 1) as f64, (col + 1) as f64, matrix[(row, col)]]);
        }
    }
    Map::new("Correlations", ["unknown", "unknown"], Scale::Fixed(-1.0, 1.0), cells).into()
}

/// The triangle below the diagonal.
fn correlation_table(matrix: &Matrix<f64>, unknowns: &[Found]) -> Vec<Vec<String>> {
    let size = unknowns.len();
    let mut header = vec!["correlation".to_string()];
    header.extend(unknowns[..size - 1].iter().map(|found| found.name().into()));

    let mut rows = vec![header];
    for row in 1..size {
        let mut cells = vec![unknowns[row].name().to_string()];
        for col in 0..row {
            let value = matrix[(row, col)];
            cells.push(if value.is_finite() { format!("{value:+.2}") } else { "–".into() });
        }
        cells.resize(size, String::new());
        rows.push(cells);
    }
    rows
}
