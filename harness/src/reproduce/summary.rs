//! The experiments' claims as a report, and as text for the terminal.

use super::claim::{Claim, Verdict, tally};
use super::experiment::Experiment;
use crate::cli::{ReproduceOptions, name_of};
use varda_report::internal::{Page, aligned};
use varda_report::row;

const VERDICTS: &str = "A claim's origin is a result that one of the five sources prints (paper), \
    a score that is published elsewhere (benchmark), or a result of varda's own (own). It is \
    reproduced if it holds as printed, with the method as printed. It is qualitative if only its \
    direction or ranking holds, or only with a changed method. It differs if it does not hold, and \
    has failed if it has left the range that it is known to have.";

pub fn claims(experiments: &[Experiment]) -> Vec<&Claim> {
    experiments.iter().flat_map(|experiment| &experiment.claims).collect()
}

pub fn page(experiments: &[Experiment], options: &ReproduceOptions) -> Page {
    let mut page = Page::new("The papers, reproduced by varda");
    overview(&mut page, &claims(experiments), options);
    for experiment in experiments {
        page.claims(experiment.title, experiment.claims.iter().map(claim_row).collect());
        page.list(&experiment.notes);
        for table in &experiment.tables {
            page.table(&table.rows, Some(&table.title));
        }
        for figure in &experiment.figures {
            page.figure(&figure.caption, &figure.drawings);
        }
    }
    page
}

fn overview(page: &mut Page, claims: &[&Claim], options: &ReproduceOptions) {
    let size = if options.quick {
        "The quick run, with fewer trials and smaller grids"
    } else {
        "The full run"
    };
    let precision = name_of(&options.precision);
    page.text(&format!("{size}, in {precision} with seed {}.", options.common.seed));
    page.table(&tally(claims), None);
    page.glance();
    page.text(VERDICTS);

    for claim in claims.iter().filter(|claim| claim.verdict >= Verdict::Differs) {
        let Claim { experiment, claim, measured, verdict, .. } = claim;
        let verdict = verdict.word();
        page.warning(&format!(
            "The claim “{claim}” {verdict} ({experiment}). Measured: {measured}."
        ));
    }
}

fn claim_row(claim: &Claim) -> Vec<String> {
    let Claim { verdict, origin, claim, paper, measured, criterion, .. } = claim;
    row![verdict.word(), origin.word(), claim, paper, measured, criterion]
}

/// A line for each claim, and then the tally.
pub fn text(claims: &[&Claim]) -> String {
    let mut lines = Vec::new();
    for Claim { verdict, origin, experiment, claim, measured, .. } in claims {
        lines.push(row![verdict.word(), origin.word(), experiment, format!("{claim}: {measured}")]);
    }
    format!("{}\n{}", aligned(&lines), aligned(&tally(claims)))
}
