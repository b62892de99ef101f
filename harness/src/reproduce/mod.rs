//! `varda reproduce`: the papers' experiments, and a verdict on each claim.

mod claim;
mod envar;
mod experiment;
mod filters;
mod fourdvar;
mod local_search;
mod mlef;
mod posterior;
mod summary;

use crate::cli::{Paper, Precision, ReproduceOptions, name_of};
use crate::folder::Folder;
use crate::terminal::{count_steps, say, spinner};
use claim::{Claim, Verdict};
use experiment::Experiment;
use std::time::Duration;
use varda_core::{Real, Result};
use varda_io::internal::Csv;
use varda_report::internal::numbers;

/// A set of experiments.
struct Source {
    paper: Paper,
    title: &'static str,
    run: fn(&mut Experiment) -> Result<()>,
}

fn sources<T: Real>() -> Vec<Source> {
    let source = |paper, title, run| Source { paper, title, run };
    vec![
        source(Paper::Envar, "Iterative 4DEnVar (Nakano 2021)", envar::run::<T>),
        source(Paper::Fourdvar, "Adjoint 4D-Var", fourdvar::run::<T>),
        source(Paper::Mlef, "MLEF (Zupanski, Navon and Zupanski 2008)", mlef::run::<T>),
        source(
            Paper::LocalSearch,
            "Tabu search and annealing (Nino-Ruiz and Yang 2019)",
            local_search::run::<T>,
        ),
        source(
            Paper::Posterior,
            "Posterior covariance (Bousserez et al. 2015)",
            posterior::run::<T>,
        ),
        source(Paper::Filters, "Standard filters", filters::run::<T>),
    ]
}

/// Whether no claim failed.
pub fn run(options: &ReproduceOptions) -> Result<bool> {
    options.common.start_threads()?;
    let mut folder = Folder::open(&options.common.out)?;
    folder.require_free("report.html")?;
    folder.require_free("claims.json")?;

    let mut sources = match options.precision {
        Precision::F32 => sources::<f32>(),
        Precision::F64 => sources::<f64>(),
    };
    sources.retain(|source| options.paper == Paper::All || options.paper == source.paper);

    let bar = spinner("reproducing");
    count_steps(&bar, sources.len());
    bar.enable_steady_tick(Duration::from_millis(200));
    let mut experiments = Vec::new();
    for source in &sources {
        bar.set_message(source.title);
        let experiment = perform(source, options);
        write_numbers(&experiment, &mut folder)?;
        experiments.push(experiment);
        bar.inc(1);
    }
    drop(bar);

    let claims = summary::claims(&experiments);
    folder.write("claims.json", format!("{:#}\n", serde_json::json!(claims)).as_bytes())?;
    folder.write("report.html", summary::page(&experiments, options).render()?.as_bytes())?;
    say(&summary::text(&claims));
    eprintln!("The report is {}", folder.path("report.html").display());
    Ok(claims.iter().all(|claim| claim.verdict != Verdict::Failed))
}

/// An error becomes a failed claim, so that the other sources still run.
fn perform(source: &Source, options: &ReproduceOptions) -> Experiment {
    let mut experiment =
        Experiment::new(name_of(&source.paper), options.quick, options.common.seed);
    experiment.title = source.title;
    if let Err(error) = (source.run)(&mut experiment) {
        let claim = Claim::own("the experiment runs to its end").measured(error.cause());
        experiment.add(claim.reproduced_if("no error", false));
    }
    experiment
}

/// A CSV file for each figure and table.
fn write_numbers(experiment: &Experiment, folder: &mut Folder) -> Result<()> {
    let file = |name: &str| format!("{}-{name}.csv", experiment.name);
    for figure in &experiment.figures {
        folder.write(&file(&figure.name), &numbers(&figure.drawings))?;
    }
    for table in &experiment.tables {
        let mut csv = Csv::new(&table.rows[0]);
        for row in &table.rows[1..] {
            csv.row(row, []);
        }
        folder.write(&file(&table.name), &csv.finish())?;
    }
    Ok(())
}
