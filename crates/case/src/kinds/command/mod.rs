//! `command` cases: the user's own program.

mod example;
mod launch;
mod output;
mod read;
mod runs;

pub use example::example;
pub use read::read;

use super::inputs::Inputs;
use crate::Outcome;
use crate::check::{self, Checked};
use crate::model::{CaseModel, Forward, Operators};
use crate::task::{Context, Task};
use launch::Launch;
use output::Output;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use varda_core::{Chain, FiniteDifference, Result, SparseMatrix};
use varda_external::{Distributed, Program};

struct Command {
    launch: Launch,
    output: Output,
    /// The settings that a record of runs depends on.
    settings: toml::Table,
    /// The files that it depends on.
    inputs: Vec<PathBuf>,
}

impl Command {
    /// The program, with its runs' folders under `folder`.
    fn program(&self, task: &Task, folder: &Path) -> Result<Program> {
        self.launch.program(&task.unknowns.names(), self.output.clone(), folder)
    }

    /// Picks some of a run's outputs, which are the used cells and then the withheld ones.
    fn pick(&self, cells: Range<usize>) -> Result<SparseMatrix<f64>> {
        SparseMatrix::from_rows(self.output.cells.len(), cells.map(|cell| [(cell, 1.0)]))
    }
}

impl CaseModel for Command {
    fn describe(&self, _: &Task) -> Vec<String> {
        let words = [&self.launch.launcher[..], &self.launch.words].concat();
        vec![format!("Each run starts {words:?} and reads {}.", self.output.name)]
    }

    fn check(&self, context: Context) -> Result<Checked> {
        let task = context.task;
        let folder = runs::scratch_folder("check");
        let program = self.program(task, &folder)?.with_interrupt(context.host.interrupt());
        let all = Chain::new(Inputs::new(&task.unknowns), program)?;
        let checked =
            check::run_at_start(task, &Chain::new(all, self.pick(0..task.data.used.len())?)?);
        // It stays if it holds a failed run's logs.
        let _ = std::fs::remove_dir(folder);
        checked
    }

    fn forward(&self) -> Option<&dyn Forward> {
        Some(self)
    }

    fn finish(&self, context: Context, outcome: &mut Outcome) -> Result<()> {
        if outcome.failed_runs > 0 {
            let place = match context.host.folder() {
                Some(_) => "runs/failed-… beside the report".into(),
                None => runs::folder(context).join("failed-…").display().to_string(),
            };
            let text = format!(
                "{} of {} model runs failed and were left out. Their inputs and logs are in the \
                 folders {place}.",
                outcome.failed_runs, outcome.runs
            );
            outcome.warn("failed_runs", text);
        }
        runs::close(context, outcome.converged)
    }
}

impl Forward for Command {
    fn has_derivatives(&self) -> bool {
        false
    }

    fn operators<'a>(&'a self, context: Context<'a>) -> Result<Operators<'a>> {
        let Context { task, cluster, host, .. } = context;
        let Task { unknowns, data } = task;
        let threads = if cluster.size() > 1 { 1 } else { rayon::current_num_threads() };
        let program = self
            .program(task, &runs::folder(context))?
            .with_parallel_runs(self.launch.parallel.unwrap_or(threads))
            .with_interrupt(host.interrupt())
            .with_record(runs::open_record(context, &self.fingerprint(context)?)?);

        let all = Chain::new(Inputs::new(unknowns), Distributed::new(program, cluster))?;
        let scales = unknowns.all.iter().map(|unknown| unknown.scale(unknown.mean)).collect();
        let mut all = FiniteDifference::new(all).with_scales(scales)?;
        if let Some(bounds) = unknowns.bounds(0, 0)? {
            all = all.with_bounds(bounds)?;
        }

        let all = Arc::new(all);
        let used = data.used.len();
        let withheld = used..used + data.withheld.len();
        let operators = Operators::new(
            Chain::new(Arc::clone(&all), self.pick(0..used)?)?,
            Chain::new(Arc::clone(&all), self.pick(withheld)?)?,
        );
        Ok(Operators { all: Some(Box::new(all)), ..operators })
    }
}
