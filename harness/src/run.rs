//! `varda run` and `varda check`: read, solve, report.

use crate::cli::RunOptions;
use crate::folder::Folder;
use crate::terminal::{count_steps, say, spinner, warn};
use indicatif::ProgressBar;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::cell::RefCell;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use varda_case::{Case, Host, Options, Progress};
use varda_core::Result;
use varda_core::internal::rounded;
use varda_external::Cluster;

/// Whether the model passed its tests.
pub fn check(path: &Path) -> Result<bool> {
    let case = Case::from_file(path, Options::default())?;
    say(&case.describe().join("\n"));
    warn(&case.warnings());
    let checked = case.check(&Signals)?;
    say(&checked.lines.join("\n"));
    Ok(checked.passed)
}

/// Whether the fit converged.
pub fn run(options: &RunOptions, cluster: &Cluster) -> Result<bool> {
    options.common.start_threads()?;
    let mut choices = Options::default().with_seed(options.common.seed);
    if let Some(method) = &options.method {
        choices = choices.with_method(method);
    }
    let case = Case::from_file(&options.case, choices)?;

    // Only the first rank writes. The others help with the solve.
    let mut folder = None;
    if cluster.rank() == 0 {
        let opened = folder.insert(Folder::open(&options.common.out)?);
        varda_report::claimed_names(&case).try_for_each(|name| opened.require_free(name))?;
    }
    let host = Session { options, cluster, folder: folder.into(), bar: spinner(case.method()) };
    let outcome = case.solve_with(&host)?;
    host.bar.finish_and_clear();
    let Some(mut folder) = host.folder.into_inner() else { return Ok(true) };

    for name in varda_report::file_names() {
        match varda_report::file(&outcome, name)? {
            Some(bytes) => folder.write(name, &bytes)?,
            None => folder.discard(name),
        }
    }
    say(&if options.json { varda_report::json(&outcome) } else { varda_report::text(&outcome) });
    warn(&outcome.warnings);
    eprintln!("The report is {}", folder.path("report.html").display());
    Ok(outcome.converged)
}

/// A host that only passes on Ctrl-C and a polite kill, so that a program's runs are ended too.
struct Signals;

impl Host for Signals {
    fn interrupt(&self) -> Arc<AtomicBool> {
        let flag = Arc::default();
        for signal in [SIGINT, SIGTERM] {
            // Without the handler the signal ends varda at once, and the record is whole anyway.
            let _ = signal_hook::flag::register(signal, Arc::clone(&flag));
        }
        flag
    }
}

/// The host of `varda run`.
struct Session<'a> {
    options: &'a RunOptions,
    cluster: &'a Cluster,
    folder: RefCell<Option<Folder>>,
    bar: ProgressBar,
}

impl Host for Session<'_> {
    fn progress(&self, progress: Progress) -> ControlFlow<()> {
        match progress {
            Progress::Iteration(iteration) => self.bar.set_message(format!(
                "iteration {}, cost {}, {} runs",
                iteration.index,
                rounded(iteration.cost, 7),
                iteration.runs
            )),
            Progress::Step { done, total } => {
                count_steps(&self.bar, total);
                self.bar.set_position(done as u64);
            }
            _ => self.bar.tick(),
        }
        ControlFlow::Continue(())
    }

    fn interrupt(&self) -> Arc<AtomicBool> {
        Signals.interrupt()
    }

    fn cluster(&self) -> Option<&Cluster> {
        Some(self.cluster)
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.options.common.out)
    }

    fn resumes(&self) -> bool {
        self.options.resume
    }

    fn claim(&self, name: &str, is_folder: bool) -> Result<()> {
        match &mut *self.folder.borrow_mut() {
            Some(folder) if is_folder => folder.claim_folder(name),
            Some(folder) => folder.require_free(name),
            None => Ok(()),
        }
    }

    fn publish(&self, draft: &Path, name: &str) -> Result<()> {
        self.folder.borrow_mut().as_mut().map_or(Ok(()), |folder| folder.publish(draft, name))
    }
}
