//! `varda run` and `varda check`.

mod correlation;
mod diagnose;
mod file;
mod fitting;
mod inputs;
mod kinds;
mod method;
mod names;
mod observations;
mod outcome;
mod page;
mod results;
mod tables;
mod unknowns;

use crate::cli::{Kind, RunOptions, name_of};
use crate::output::{Folder, say};
use file::{CaseFile, Section};
use fitting::{Checked, Fitting};
use method::Method;
use outcome::Outcome;
use std::path::Path;
use varda_core::Result;
use varda_core::internal::prose_list;
use varda_external::Cluster;

const OUTPUTS: [&str; 5] = ["result.json", "unknowns.csv", "fit.csv", "states.csv", "report.html"];

/// What a run needs beside its case.
struct Context<'a> {
    case: &'a CaseFile,
    method: &'a Method,
    options: &'a RunOptions,
    cluster: &'a Cluster,
    /// Only the first rank has it.
    folder: Option<&'a mut Folder>,
}

/// A case that has been read and found sound.
trait Job {
    fn fitting(&self) -> &Fitting;
    /// How the model was understood.
    fn describe(&self) -> Vec<String>;
    /// Runs the model once.
    fn check(&self) -> Result<Checked>;
    fn run(&mut self, context: Context) -> Result<Outcome>;
}

fn load(
    case: &CaseFile,
    chosen: Option<&str>,
    seed: u64,
) -> Result<(String, Method, Box<dyn Job>)> {
    let root = case.root();
    root.only(&["title", "model", "unknowns", "prior", "observations", "method"])?;
    let kinds = <Kind as clap::ValueEnum>::value_variants()
        .iter()
        .map(|kind| (name_of(kind), *kind))
        .collect::<Vec<_>>();
    let kinds: Vec<(&str, Kind)> =
        kinds.iter().map(|(name, kind)| (name.as_str(), *kind)).collect();
    let kind =
        root.section("model")?.need("kind", |model: &Section, key| model.choice(key, &kinds))?;
    let method = Method::read(&root, kind, chosen, seed)?;
    let job = kinds::read(kind, &root, &method)?;
    Ok((root.text("title")?.unwrap_or("A fit by varda").into(), method, job))
}

/// How everything was read, and what looks wrong in it.
fn remarks(job: &dyn Job) -> (Vec<String>, Vec<String>) {
    let Fitting { unknowns, data } = job.fitting();
    let (notes, warnings) = data.tables.remarks();
    (
        [notes, unknowns.notes.clone(), job.describe()].concat(),
        [warnings, unknowns.warnings.clone()].concat(),
    )
}

pub fn check(path: &Path) -> Result<bool> {
    let (title, method, job) = load(&CaseFile::read(path)?, None, 0)?;
    let (Fitting { unknowns, data }, (notes, warnings)) = (job.fitting(), remarks(&*job));
    say(&format!("{title}\n{}", notes.join("\n")));
    for (index, column) in data.columns.iter().enumerate() {
        let [used, withheld] = [&data.used, &data.withheld]
            .map(|cells| cells.iter().filter(|cell| cell.column == index).count());
        say(&format!("\"{}\": {used} values used, {withheld} withheld", column.name));
    }
    data.left_out.iter().for_each(|(reason, count)| {
        say(&format!("{count} values left out: {}", reason.replace('_', " ")))
    });
    say(&format!("Unknowns: {}. Method: {}.", prose_list(&unknowns.names()), method.name));
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let Checked { lines, passed } = job.check()?;
    say(&lines.join("\n"));
    Ok(passed)
}

pub fn run(options: &RunOptions, cluster: &Cluster) -> Result<bool> {
    options.common.start_threads()?;
    let case = CaseFile::read(&options.case)?;
    let (title, method, mut job) = load(&case, options.method.as_deref(), options.common.seed)?;
    let mut folder =
        (cluster.rank() == 0).then(|| Folder::open(&options.common.out)).transpose()?;
    folder
        .iter()
        .try_for_each(|folder| OUTPUTS.iter().try_for_each(|name| folder.require_free(name)))?;
    let mut outcome = job.run(Context {
        case: &case,
        method: &method,
        options,
        cluster,
        folder: folder.as_mut(),
    })?;
    let Some(mut folder) = folder else { return Ok(true) };

    let ((notes, warnings), data) = (remarks(&*job), &job.fitting().data);
    outcome.warnings =
        [warnings, diagnose::warnings(&outcome, data), outcome.warnings.clone()].concat();
    let json = results::json(&outcome, data, &title, method.name, options.common.seed);
    let files = [
        Some(json.clone().into_bytes()),
        (!outcome.unknowns.is_empty()).then(|| results::unknowns_csv(&outcome)),
        Some(results::fit_csv(&outcome, data)),
        outcome.states.as_ref().map(|states| results::states_csv(states, data)),
    ];
    for (name, bytes) in OUTPUTS.into_iter().zip(files) {
        match bytes {
            Some(bytes) => folder.write(name, &bytes)?,
            None => folder.discard(name),
        }
    }
    folder.write(
        "report.html",
        page::build(&outcome, data, &title, method.name, &notes).render()?.as_bytes(),
    )?;
    say(&if options.json { json } else { results::terminal(&outcome, data, method.name) });
    outcome.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    eprintln!("The report is {}", folder.path("report.html").display());
    Ok(outcome.converged)
}
