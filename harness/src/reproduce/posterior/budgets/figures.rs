//! The charts of error against cost, and the table of the default's errors.

use super::trials::Outcome;
use crate::reproduce::experiment::Experiment;
use varda_report::internal::Chart;
use varda_report::row;

pub fn curves(experiment: &mut Experiment, name: &str, caption: &str, outcomes: &[Outcome]) {
    let drawn = outcomes.iter().filter(|outcome| !outcome.curves.is_empty());
    experiment.figure(name, caption, drawn.map(chart));
}

fn chart(outcome: &Outcome) -> Chart {
    let title = format!("{} unknowns; the signal {}", outcome.unknowns, outcome.signal.words());
    let axes = Chart::new(&title, "Hessian products or gradients", "RMS relative error of the sd");
    let mut chart = axes.log_x().log_y();
    for curve in &outcome.curves {
        chart = chart.line(curve.name, curve.points.clone());
    }
    chart
}

pub fn table(experiment: &mut Experiment, outcomes: &[Outcome]) {
    let header = row![
        "unknowns",
        "the signal",
        "median sd over the prior's",
        "products",
        "RMS relative error",
        "its own estimate",
        "warns"
    ];
    let rows = outcomes.iter().map(|outcome| {
        row![
            outcome.unknowns,
            outcome.signal.words(),
            format!("{:.2}", outcome.share),
            outcome.budget,
            format!("{:.1e}", outcome.error),
            format!("{:.1e}", outcome.own_error),
            if outcome.warns { "yes" } else { "no" }
        ]
    });
    experiment.table(
        "default-errors",
        "Beyond the paper: the default on both tracers",
        header,
        rows,
    );
}
