//! Tables 1 to 6, and those that show what the open settings do.

use super::filter::{Network, Run, Runs};
use super::search::Search;
use super::trials::{Cell, Descent, Reference, Variation};
use crate::reproduce::experiment::Experiment;
use varda_core::internal::rounded;
use varda_report::row;

/// The method, its U or ρ, and its K.
fn describe(search: Search) -> Vec<String> {
    let gradients = search.gradients().map(|count| count.to_string());
    row![search.name(), search.setting(), gradients.unwrap_or_default()]
}

fn paper_error(error: Option<f64>) -> String {
    error.map(|error| format!("{error:.3}")).unwrap_or_default()
}

/// The mean error, the median error, and the runs that lost the truth.
fn accuracy(runs: &Runs) -> Vec<String> {
    row![rounded(runs.mean_error(), 2), rounded(runs.median_error(), 2), runs.lost()]
}

fn milliseconds(runs: &Runs) -> String {
    rounded(1e3 * runs.median(|run| run.seconds), 2)
}

/// A row of Tables 1-4. Gauss-Newton has no `cell`.
fn error_row(gamma: u8, cell: Option<&Cell>, default: &Runs) -> Vec<String> {
    let mut line = row![gamma];
    line.extend(cell.map_or(row!["Gauss-Newton", "", ""], |cell| describe(cell.search)));
    line.extend(row![
        paper_error(cell.and_then(Cell::published)),
        rounded(default.mean_error(), 2),
        default.lost(),
        default.median(|run| run.evaluations as f64),
        milliseconds(default),
        rounded(default.median_error(), 2)
    ]);
    match cell {
        Some(Cell { printed, .. }) => {
            line.extend(accuracy(printed));
            line.push(milliseconds(printed));
        }
        None => line.extend(row!["", "", "", ""]),
    }
    line
}

pub fn errors(experiment: &mut Experiment, cells: &[Cell], references: &[Reference]) {
    let header = row![
        "γ",
        "method",
        "setting",
        "K",
        "paper's error",
        "error",
        "runs with an error over 1",
        "evaluations an analysis",
        "ms a cycle",
        "median error",
        "error as printed",
        "median as printed",
        "runs over 1 as printed",
        "ms as printed"
    ];
    for (number, percent, gammas) in
        [(1, 70, 1..=4), (2, 70, 5..=7), (3, 90, 1..=4), (4, 90, 5..=7)]
    {
        let mut rows = Vec::new();
        for gamma in gammas.clone() {
            let here = |network: Network| network.percent == percent && network.gamma == gamma;
            for reference in references.iter().filter(|reference| here(reference.network)) {
                rows.push(error_row(gamma, None, &reference.runs));
            }
            for cell in cells.iter().filter(|cell| here(cell.network)) {
                rows.push(error_row(gamma, Some(cell), &cell.default));
            }
        }
        if rows.is_empty() {
            continue;
        }
        let title = format!(
            "Table {number}, with the times of Tables 5 and 6: {percent}% observed, γ from {} to \
             {}. The paper's mean error, varda's default's, and that of the method as printed",
            gammas.start(),
            gammas.end()
        );
        experiment.table(&format!("table{number}"), &title, header.clone(), rows);
    }
}

pub fn convergence(experiment: &mut Experiment, descents: &[Descent]) {
    let header = row![
        "γ",
        "method",
        "setting",
        "K",
        "iterations as printed",
        "orders as printed",
        "iterations with a dense Π",
        "orders with a dense Π",
        "iterations with shrinking",
        "orders with shrinking"
    ];
    let line = |descent: &Descent| {
        let mut line = row![descent.gamma];
        line.extend(describe(descent.search));
        for runs in [&descent.printed, &descent.dense, &descent.shrinking] {
            line.push(format!("{:.0}", descent.iterations_to_mode(runs)));
            line.push(format!("{:.1}", runs.mean(Run::fall)));
        }
        line
    };
    let title = "Figures 7 and 8 at each γ: the iterations to twice the least cost (at most 300), \
        and the orders by which the cost falls";
    experiment.table("convergence", title, header, descents.iter().map(line));
}

pub fn open_settings(experiment: &mut Experiment, variations: &[Variation]) {
    if variations.is_empty() {
        return;
    }
    let header = row![
        "change",
        "γ",
        "method",
        "setting",
        "K",
        "paper's error",
        "error",
        "median error",
        "runs with an error over 1"
    ];
    let line = |Variation { change, gamma, search, runs }: &Variation| {
        let published = paper_error(search.published(70, *gamma));
        [row![change, gamma], describe(*search), vec![published], accuracy(runs)].concat()
    };
    let title = "The method as printed, with one setting changed, and 70% observed";
    experiment.table("open-settings", title, header, variations.iter().map(line));
}
