//! The table of scores, and the rank histograms.

use super::setups::Method;
use super::trials::{BURN_IN, Row};
use crate::reproduce::experiment::{Experiment, range};
use varda_core::internal::rounded;
use varda_core::internal::stats::median;
use varda_ensemble::{Scheme, Scores};
use varda_report::internal::Chart;
use varda_report::row;

pub fn scores(experiment: &mut Experiment, rows: &[Row]) {
    let header = row![
        "model",
        "method",
        "members",
        "inflation",
        "published RMSE",
        "RMSE",
        "spread",
        "CRPS",
        "innovation χ²",
        "Desroziers sd",
        "lowest run",
        "highest run",
        "cycles"
    ];
    experiment.table("scores", "All scores", header, rows.iter().map(cells));
}

fn cells(row: &Row) -> Vec<String> {
    let Row { setup, runs } = row;
    let score = |part: fn(&Scores) -> Option<f64>| {
        let values = runs.iter().filter_map(|run| part(&run.scores));
        rounded(if setup.has_spread() { median(values) } else { f64::NAN }, 3)
    };
    let (lowest, highest) = range(runs.iter().map(|run| run.error));
    row![
        setup.system.name(),
        setup.name,
        setup.members,
        setup.inflation,
        rounded(setup.published.unwrap_or(f64::NAN), 2),
        rounded(row.error(), 3),
        score(Scores::spread),
        score(Scores::crps),
        score(Scores::innovation_chi_square),
        score(Scores::desroziers_sd),
        rounded(lowest, 3),
        rounded(highest, 3),
        setup.cycles
    ]
}

pub fn ranks(experiment: &mut Experiment, rows: &[Row]) {
    let mut charts = Vec::new();
    for Row { setup, runs } in rows {
        if [Method::Letkf, Method::Global(Scheme::Stochastic)].contains(&setup.method) {
            let scores = &runs[0].scores;
            let errors = scores.errors().iter().copied().take(500);
            charts.push(Chart::new(&setup.title(), "cycle", "RMS error").steps(
                "error",
                BURN_IN + 1,
                errors,
            ));
            charts.push(histogram(scores.rank_histogram()));
        }
    }
    let caption = "The error over some cycles, and where the truth falls among the members.";
    experiment.figure("ranks", caption, charts);
}

fn histogram(counts: &[usize]) -> Chart {
    let bins = counts.len() as f64;
    let even = counts.iter().sum::<usize>() as f64 / bins;
    Chart::new("Its rank histogram", "members below the truth", "share, over an even one")
        .steps("ranks", 0, counts.iter().map(|&count| count as f64 / even))
        .dashed("even", [(0.0, 1.0), (bins - 1.0, 1.0)])
}
