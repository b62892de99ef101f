//! `command` cases: the user's own program.

mod output;

use crate::case::file::Section;
use crate::case::fitting::{Checked, Fitting};
use crate::case::inputs::Inputs;
use crate::case::observations::{Needs, Observations};
use crate::case::outcome::{ErrorBars, Outcome};
use crate::case::tables::{self, READER_KEYS};
use crate::case::unknowns::Unknowns;
use crate::case::{Context, Job, names};
use crate::output::{Folder, digest};
use output::Output;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{fs, time::Duration};
use varda_core::{Chain, Error, FiniteDifference, Result, SparseMatrix};
use varda_external::{Distributed, Program, Record};

const KEYS: [&str; 12] = [
    "kind",
    "run",
    "files",
    "templates",
    "output",
    "timeout_seconds",
    "retries",
    "parallel",
    "launcher",
    "digits",
    "constants",
    "define",
];
/// The fit's bands cost a run for each unknown, and are left out beyond this many.
const MOST_FOR_BANDS: usize = 20;

pub struct CommandCase {
    fitting: Fitting,
    words: Vec<String>,
    launcher: Vec<String>,
    /// Each name in a run's folder, and its source.
    files: Vec<(String, PathBuf)>,
    templates: Vec<(String, PathBuf)>,
    output: Output,
    timeout: Option<f64>,
    retries: usize,
    parallel: Option<usize>,
    digits: Option<usize>,
}

impl CommandCase {
    pub fn read(root: &Section) -> Result<Self> {
        let (model, unknowns) = (root.section("model")?, Unknowns::read(root)?);
        model.only(&[&KEYS[..], &READER_KEYS].concat())?;
        let scope = names::scope(&model, &[])?;
        let data = Observations::read(
            root,
            Needs { scope: &scope, names: Some(&[]), open: true, expected: Vec::new() },
        )?;
        let needed = data
            .columns
            .iter()
            .flat_map(|column| &column.equals)
            .flat_map(|formula| scope.free_names(formula))
            .filter(|name| *name != "pi");
        let columns: Vec<String> =
            needed.map(String::from).collect::<indexmap::IndexSet<_>>().into_iter().collect();
        let clock = data.times.as_ref().map(|times| (times.0.clone(), data.origin));
        let output = Output {
            name: model.need("output", Section::text)?.into(),
            reader: tables::reader(&model)?.with_expected(
                columns.iter().chain(clock.as_ref().map(|clock| &clock.0)).cloned().collect(),
            ),
            compiled: data.compile(&[], &names::borrowed(&columns), &scope)?,
            cells: data
                .used
                .iter()
                .chain(&data.withheld)
                .map(|cell| (data.time(cell.row).unwrap_or(cell.row as f64), cell.column))
                .collect(),
            rows: data.tables.rows(),
            columns,
            clock,
        };
        let (list, owned) = (model.section("templates")?, |words: Vec<&str>| {
            words.into_iter().map(String::from).collect::<Vec<_>>()
        });
        // A file from outside the case's folder keeps only its own name.
        let inside = |name: &str| {
            if name.contains("..") || Path::new(name).is_absolute() {
                Path::new(name).file_name().unwrap_or_default().to_string_lossy().into()
            } else {
                name.to_string()
            }
        };
        let case = Self {
            words: owned(model.need("run", Section::texts)?),
            launcher: owned(model.texts("launcher")?.unwrap_or_default()),
            files: model
                .texts("files")?
                .unwrap_or_default()
                .into_iter()
                .map(|name| (inside(name), model.resolve(name)))
                .collect(),
            templates: list
                .keys()
                .map(|name| Ok((name.into(), list.resolve(list.need(name, Section::text)?))))
                .collect::<Result<_>>()?,
            timeout: model.positive("timeout_seconds")?,
            retries: model.count("retries", 0, 100)?.unwrap_or(0),
            parallel: model.count("parallel", 1, 4096)?,
            digits: model.count("digits", 3, 16)?,
            fitting: Fitting { unknowns, data },
            output,
        };
        if case
            .files
            .iter()
            .chain(&case.templates)
            .any(|file| Path::new(&file.0) == Path::new(&case.output.name))
        {
            return model.refuse(
                "output",
                "the output is also one of the copied files",
                "Leave it out of `files`, or a run that wrote nothing would pass.",
            );
        }
        model.at("run", case.program(&std::env::temp_dir().join("varda"))).map(|_| case)
    }

    fn program(&self, folder: &Path) -> Result<Program> {
        let output = self.output.clone();
        let mut program = Program::new(
            &self.words,
            &self.fitting.unknowns.names(),
            output.cells.len(),
            folder,
            move |folder, y| output.read(folder, y),
        )?;
        for (name, source) in &self.files {
            program = program.with_file(name, source)?;
        }
        for (name, source) in &self.templates {
            let bytes = fs::read(source).map_err(|error| Error::io("read", source, &error))?;
            program =
                program.with_template(name, &bytes).map_err(|error| error.at(source.display()))?;
        }
        program = self
            .timeout
            .map(|seconds| Duration::from_secs_f64(seconds.min(1e12)))
            .into_iter()
            .fold(program, Program::with_timeout);
        Ok(self
            .digits
            .into_iter()
            .fold(program, Program::with_digits)
            .with_retries(self.retries)
            .with_launcher(&self.launcher)
            .with_interrupt(interrupt()))
    }

    /// What the runs depend on. How many go at once, and through which launcher, may change before a resumption.
    fn fingerprint(&self, context: &Context) -> Result<Vec<u8>> {
        let mut settings = context.case.settings().clone();
        settings.remove("title");
        if let Some(toml::Value::Table(model)) = settings.get_mut("model") {
            model.retain(|key, _| !["parallel", "launcher"].contains(&key));
        }
        if let Some(toml::Value::Table(method)) = settings.get_mut("method") {
            method.retain(|key, _| !["max_runs", "max_iterations"].contains(&key));
        }
        settings.retain(|_, value| value.as_table().is_none_or(|table| !table.is_empty()));
        let named = self
            .words
            .iter()
            .map(|word| context.case.root().resolve(word))
            .filter(|path| path.is_file());
        let files = self
            .files
            .iter()
            .chain(&self.templates)
            .map(|file| file.1.clone())
            .chain(named)
            .map(|path| digest(&path))
            .collect::<Result<Vec<_>>>()?;
        let cells = self
            .fitting
            .data
            .used
            .iter()
            .flat_map(|cell| [cell.value, cell.sd])
            .chain(self.output.cells.iter().map(|cell| cell.0));
        let head =
            serde_json::json!([settings, files, context.method.name, context.options.common.seed])
                .to_string();
        Ok(head.into_bytes().into_iter().chain(cells.flat_map(f64::to_le_bytes)).collect())
    }

    /// The used cells among a run's outputs, or the withheld ones.
    fn part(&self, withheld: bool) -> Result<SparseMatrix<f64>> {
        let (used, all) = (self.fitting.data.used.len(), self.output.cells.len());
        SparseMatrix::from_rows(
            all,
            if withheld { used..all } else { 0..used }.map(|cell| [(cell, 1.0)]),
        )
    }
}

/// A flag that Ctrl-C and a polite kill set, so that the runs are ended too.
fn interrupt() -> Arc<AtomicBool> {
    let flag = Arc::default();
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        // Without the handler the signal ends varda at once, and the record is whole all the same.
        let _ = signal_hook::flag::register(signal, Arc::clone(&flag));
    }
    flag
}

const FINISHED: &str = "finished";

/// Clears what an earlier run left in `runs`: everything, unless this one resumes.
fn prepare(folder: &mut Folder, fingerprint: &[u8], resume: bool) -> Result<()> {
    let runs = folder.claim_folder("runs")?;
    let earlier = Record::open(&runs, fingerprint, 0).map(|record| record.finished_runs());
    match earlier {
        Err(error) if resume => return Err(error),
        Ok(count @ 1..) if !resume && !runs.join(FINISHED).exists() => {
            return Err(Error::input(
                format!(
                    "{} holds {count} finished runs of this case, which was cut short",
                    runs.display()
                ),
                "Add --resume to use them, or remove that folder to start afresh.",
            ));
        }
        _ => {}
    }
    let stale = if resume {
        &["running-", FINISHED][..]
    } else {
        &["running-", FINISHED, "failed-", "record-"]
    };
    for entry in fs::read_dir(&runs).map_err(|error| Error::io("read", &runs, &error))?.flatten() {
        if stale.iter().any(|prefix| entry.file_name().to_string_lossy().starts_with(prefix)) {
            // A run that outlived a killed varda may still be writing in its folder.
            let _ = fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()));
        }
    }
    Ok(())
}

impl Job for CommandCase {
    fn fitting(&self) -> &Fitting {
        &self.fitting
    }

    fn describe(&self) -> Vec<String> {
        vec![format!(
            "Each run starts {:?} and reads {}.",
            [&self.launcher[..], &self.words].concat(),
            self.output.name
        )]
    }

    fn check(&self) -> Result<Checked> {
        let folder = std::env::temp_dir().join(format!("varda-check-{}", std::process::id()));
        let forward = Chain::new(
            Chain::new(Inputs::new(&self.fitting.unknowns), self.program(&folder)?)?,
            self.part(false)?,
        )?;
        let lines = self.fitting.check(&FiniteDifference::new(forward), false);
        // It stays if it holds a failed run's logs.
        let _ = fs::remove_dir(folder);
        lines
    }

    fn run(&mut self, context: Context) -> Result<Outcome> {
        let (fingerprint, unknowns) = (self.fingerprint(&context)?, &self.fitting.unknowns);
        let Context { method, options, cluster, folder, .. } = context;
        folder.map(|folder| prepare(folder, &fingerprint, options.resume)).transpose()?;
        cluster.wait()?;
        let runs = options.common.out.join("runs");
        let parallel = self.parallel.unwrap_or(if cluster.size() > 1 {
            1
        } else {
            rayon::current_num_threads()
        });
        let program = self.program(&runs)?.with_parallel_runs(parallel).with_record(Record::open(
            &runs,
            &fingerprint,
            cluster.rank(),
        )?);
        let all = Chain::new(Inputs::new(unknowns), Distributed::new(program, cluster))?;
        let scales: Vec<f64> = unknowns
            .all
            .iter()
            .map(|unknown| {
                unknown.sd.unwrap_or(if unknown.mean == 0.0 { 1.0 } else { unknown.mean.abs() })
            })
            .collect();
        let differences = FiniteDifference::new(&all).with_scales(scales.clone())?;
        let differences = unknowns
            .bounds(scales.len())?
            .into_iter()
            .try_fold(differences, FiniteDifference::with_bounds)?;
        let (used, withheld) = (
            Chain::new(&differences, self.part(false)?)?,
            Chain::new(&differences, self.part(true)?)?,
        );

        let mut solution = self.fitting.solve(&used, method, method)?;
        let summary = Outcome::new(unknowns, &solution);
        let bands = if scales.len() <= MOST_FOR_BANDS { scales.len() } else { 0 };
        if bands == 0 {
            solution.errors = ErrorBars::None;
        }
        let Outcome { fit, withheld, validation, .. } =
            self.fitting.outcome(&solution, &used, &withheld)?;
        let mut outcome =
            Outcome { fit, withheld, validation, runs: summary.runs + bands, ..summary };
        if outcome.failed_runs > 0 {
            outcome.warnings.push(format!("{} of {} model runs failed and were left out. Their inputs and logs are in the folders runs/failed-… beside the report.", outcome.failed_runs, outcome.runs));
        }
        if outcome.converged && cluster.rank() == 0 {
            fs::write(runs.join(FINISHED), "")
                .map_err(|error| Error::io("write in", &runs, &error))?;
        }
        Ok(outcome)
    }
}
