//! report.html.

mod fit;
mod maps;
mod unknowns;

use crate::draw::{Chart, Page};
use crate::text::{MOST_LISTED, summary, totals_table, unknowns_table};
use varda_case::Outcome;
use varda_core::Result;

/// Beyond this many columns or states, the rest get no plot.
const MOST_PLOTS: usize = 12;
const MOST_WARNINGS: usize = 50;

/// The outcome's report: one page, which works offline.
pub fn html(outcome: &Outcome) -> Result<String> {
    let mut page = Page::new(&outcome.title);
    answer(&mut page, outcome);
    maps::add(&mut page, outcome);
    fit::add(&mut page, outcome);
    unknowns::add(&mut page, outcome);
    run(&mut page, outcome);
    page.render()
}

fn answer(page: &mut Page, outcome: &Outcome) {
    page.text(&summary(outcome).join(" "));
    page.table(&totals_table(outcome), None);
    let count = outcome.unknowns.len();
    let folded = (count > MOST_LISTED).then(|| format!("The {count} unknowns"));
    page.table(&unknowns_table(outcome), folded.as_deref());
    for warning in outcome.warnings.iter().take(MOST_WARNINGS) {
        page.warning(&warning.text);
    }
}

fn run(page: &mut Page, outcome: &Outcome) {
    page.heading("Run");
    let history = &outcome.details.history;
    if history.len() > 1 {
        let costs = history.iter().map(|iteration| iteration.cost);
        let chart = Chart::new("Convergence", "iteration", "cost").log_y().steps("cost", 0, costs);
        page.figure(
            "The cost is half the sum of the squared misfits, each in its own sds, the prior's \
             included.",
            &[chart.into()],
        );
    }
    page.list(&outcome.details.notes);
}
