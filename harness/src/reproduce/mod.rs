//! `varda reproduce`: the papers' experiments, and a verdict on each claim.

mod claim;
mod envar;
mod experiment;
mod filters;
mod fourdvar;
mod local_search;
mod mlef;
mod posterior;

use crate::cli::{Paper, Precision, ReproduceOptions, name_of};
use crate::folder::Folder;
use crate::terminal::{count_steps, say, spinner};
use claim::{Claim, Verdict, tally};
use experiment::Experiment;
use varda_core::{Real, Result};
use varda_io::internal::Csv;
use varda_report::internal::aligned;
use varda_report::internal::{Page, numbers};
use varda_report::row;

type Runner = fn(&mut Experiment) -> Result<()>;

fn experiments<T: Real>() -> [(Paper, &'static str, Runner); 6] {
    [
        (Paper::Envar, "Iterative 4DEnVar (Nakano 2021)", envar::run::<T>),
        (Paper::Fourdvar, "Adjoint 4D-Var", fourdvar::run::<T>),
        (Paper::Mlef, "MLEF (Zupanski, Navon and Zupanski 2008)", mlef::run::<T>),
        (
            Paper::LocalSearch,
            "Tabu search and annealing (Nino-Ruiz and Yang 2019)",
            local_search::run::<T>,
        ),
        (Paper::Posterior, "Posterior covariance (Bousserez et al. 2015)", posterior::run::<T>),
        (Paper::Filters, "Standard filters", filters::run::<T>),
    ]
}

fn page(done: &[(&str, Experiment)], claims: &[&Claim], options: &ReproduceOptions) -> Page {
    let mut page = Page::new("The papers, reproduced by varda");
    let size = if options.quick {
        "The quick run, with fewer trials and smaller grids"
    } else {
        "The full run"
    };
    page.text(&format!(
        "{size}, in {} with seed {}.",
        name_of(&options.precision),
        options.common.seed,
    ));
    page.table(&tally(claims), None);
    page.glance();
    for claim in claims.iter().filter(|claim| claim.verdict >= Verdict::Differs) {
        let Claim { experiment, claim, measured, verdict, .. } = claim;
        page.warning(&format!(
            "The claim “{claim}” {} ({experiment}). Measured: {measured}.",
            verdict.word()
        ));
    }
    for (title, experiment) in done {
        let rows = experiment.claims.iter().map(|claim| {
            row![
                claim.verdict.word(),
                claim.origin.word(),
                claim.claim,
                claim.paper,
                claim.measured,
                claim.criterion
            ]
        });
        page.claims(title, rows.collect());
        page.list(&experiment.notes);
        experiment.tables.iter().for_each(|(_, title, rows)| page.table(rows, Some(title)));
        experiment.figures.iter().for_each(|(_, caption, drawings)| page.figure(caption, drawings));
    }
    page
}

pub fn run(options: &ReproduceOptions) -> Result<bool> {
    options.common.start_threads()?;
    let mut folder = Folder::open(&options.common.out)?;
    folder.require_free("report.html").and(folder.require_free("claims.json"))?;
    let all = if options.precision == Precision::F32 {
        experiments::<f32>()
    } else {
        experiments::<f64>()
    };
    let chosen: Vec<_> = all
        .into_iter()
        .filter(|(paper, ..)| [Paper::All, *paper].contains(&options.paper))
        .collect();
    let mut done = Vec::new();
    let bar = spinner("reproducing");
    count_steps(&bar, chosen.len());
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    for (paper, title, runner) in chosen {
        bar.set_message(title);
        let mut experiment = Experiment::new(name_of(&paper), options.quick, options.common.seed);
        if let Err(error) = runner(&mut experiment) {
            experiment.claim(
                "the experiment runs to its end",
                "",
                error.cause(),
                "no error",
                false,
            );
        }
        for (name, _, drawings) in &experiment.figures {
            folder.write(&format!("{}-{name}.csv", experiment.name), &numbers(drawings))?;
        }
        for (name, _, rows) in &experiment.tables {
            let mut csv = Csv::new(&rows[0]);
            rows[1..].iter().for_each(|row| csv.row(row, []));
            folder.write(&format!("{}-{name}.csv", experiment.name), &csv.finish())?;
        }
        done.push((title, experiment));
        bar.inc(1);
    }
    drop(bar);
    let claims: Vec<&Claim> = done.iter().flat_map(|(_, experiment)| &experiment.claims).collect();
    folder.write("claims.json", format!("{:#}\n", serde_json::json!(claims)).as_bytes())?;
    folder.write("report.html", page(&done, &claims, options).render()?.as_bytes())?;
    let lines: Vec<_> = claims
        .iter()
        .map(|claim| {
            row![
                claim.verdict.word(),
                claim.experiment,
                format!("{}: {}", claim.claim, claim.measured)
            ]
        })
        .collect();
    say(&format!("{}\n{}", aligned(&lines), aligned(&tally(&claims))));
    eprintln!("The report is {}", folder.path("report.html").display());
    Ok(claims.iter().all(|claim| claim.verdict != Verdict::Failed))
}
