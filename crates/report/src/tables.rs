//! The CSV files.

use crate::row;
use varda_case::internal::Fit;
use varda_case::{Found, Outcome};
use varda_io::internal::{Csv, exact};

pub fn unknowns(outcome: &Outcome) -> Option<Vec<u8>> {
    if outcome.unknowns.is_empty() {
        return None;
    }
    let header = ["name", "value", "sd", "low", "high", "prior", "prior_sd", "error_reduction"];
    let mut csv = Csv::new(&header);
    for found in &outcome.unknowns {
        let unknown = &found.unknown;
        let [low, high] = found.interval().unwrap_or([f64::NAN; 2]);
        let numbers = [
            found.value(),
            found.sd().unwrap_or(f64::NAN),
            low,
            high,
            unknown.value(unknown.mean),
            unknown.sd.map_or(f64::NAN, |sd| sd * unknown.slope(unknown.mean)),
            found.error_reduction().unwrap_or(f64::NAN),
        ];
        csv.row(&[found.name()], numbers);
    }
    Some(csv.finish())
}

pub fn fit(outcome: &Outcome) -> Vec<u8> {
    let fit = &outcome.details.fit;
    let names = row!["column", "role", "observed", "sd", "fitted", "fitted_sd", "residual"];
    let mut csv = Csv::new(&[row!["row"], time_header(fit), names].concat());
    for line in outcome.fit() {
        let role = if line.withheld { "validation" } else { "used" };
        csv.row(
            &[row![line.row], time_cells(fit, line.time), row![line.column, role]].concat(),
            [line.observed, line.sd, line.fitted, line.fitted_sd, line.residual],
        );
    }
    csv.finish()
}

pub fn states(outcome: &Outcome) -> Option<Vec<u8>> {
    let fit = &outcome.details.fit;
    let states = outcome.details.states.as_ref()?;
    let mut header = time_header(fit);
    header.extend(states.names.iter().flat_map(|name| row![name, format!("{name}_sd")]));

    let mut csv = Csv::new(&header);
    for (index, moment) in states.moments.iter().enumerate().filter(|(_, at)| at.is_listed) {
        let pair = |state| [states.values[(state, index)], states.sds[(state, index)]];
        csv.row(&time_cells(fit, Some(moment.time)), (0..states.names.len()).flat_map(pair));
    }
    Some(csv.finish())
}

pub fn predictions(outcome: &Outcome) -> Option<Vec<u8>> {
    if outcome.predictions.is_empty() {
        return None;
    }
    // The column of times is there even if it is empty.
    let fit = &outcome.details.fit;
    let or_else =
        |cells: Vec<String>, cell: &str| if cells.is_empty() { row![cell] } else { cells };
    let times = or_else(time_header(fit), "time");
    let mut csv = Csv::new(&[row!["row"], times, row!["column", "fitted", "fitted_sd"]].concat());
    for line in &outcome.predictions {
        let times = or_else(time_cells(fit, line.time), "");
        csv.row(
            &[row![line.row], times, row![line.column]].concat(),
            [line.fitted, line.fitted_sd],
        );
    }
    Some(csv.finish())
}

pub fn samples(outcome: &Outcome) -> Option<Vec<u8>> {
    let samples = outcome.samples.as_ref()?;
    let mut csv = Csv::new(&Vec::from_iter(outcome.unknowns.iter().map(Found::name)));
    for draw in samples.columns() {
        csv.row(&[""; 0], draw.iter().copied());
    }
    Some(csv.finish())
}

/// With dates, the date follows the number.
fn time_header(fit: &Fit) -> Vec<String> {
    match (&fit.clock, fit.origin()) {
        (None, _) => Vec::new(),
        (Some(_), None) => row!["time"],
        (Some(_), Some(_)) => row!["time", "date"],
    }
}

fn time_cells(fit: &Fit, time: Option<f64>) -> Vec<String> {
    match (time, fit.origin()) {
        (None, _) => Vec::new(),
        (Some(time), None) => vec![exact(time)],
        (Some(time), Some(origin)) => vec![exact(time), varda_io::format_date(origin + time)],
    }
}
