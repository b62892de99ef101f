//! What a solve needs from whoever runs it.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use varda_core::{Error, Iteration, Result};
use varda_external::Cluster;

/// How far a solve has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress {
    /// A minimiser has ended an iteration.
    Iteration(Iteration),
    /// A method with a known number of steps, such as a filter, has ended one.
    Step {
        /// The number that are done.
        done: usize,
        /// The number in all.
        total: usize,
    },
}

/// Whoever runs a case: it hears of progress, may stop the solve, and has the place for large
/// outputs. Every method has a default, and a [`PathBuf`] is a host that only has that folder.
pub trait Host {
    /// On `Break` a minimiser returns its best point so far, and any other method gives an error of
    /// the kind `Interrupted`.
    fn progress(&self, _progress: Progress) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    /// A flag that ends the runs of an external program once it is set.
    fn interrupt(&self) -> Arc<AtomicBool> {
        Arc::default()
    }

    /// The ranks that share the work, if there are several.
    fn cluster(&self) -> Option<&Cluster> {
        None
    }

    /// Where large outputs go. A `field` case needs it for analysis.nc, and a `command` case keeps
    /// no record of its runs without it.
    fn folder(&self) -> Option<&Path> {
        None
    }

    /// Whether to go on from the runs that are recorded in the folder.
    fn resumes(&self) -> bool {
        false
    }

    /// Called on the first rank before the work starts, for each file or folder that will be
    /// written in the host's folder. By default a file that is there already is refused.
    fn claim(&self, name: &str, is_folder: bool) -> Result<()> {
        let path = self.folder().unwrap_or(Path::new("")).join(name);
        if is_folder || path.symlink_metadata().is_err() {
            return Ok(());
        }
        let cause = format!("{} exists already", path.display());
        Err(Error::input(cause, "Move it away, or choose another folder."))
    }

    /// Called on the first rank to give its name to a finished `draft` in the host's folder.
    fn publish(&self, draft: &Path, name: &str) -> Result<()> {
        let path = draft.with_file_name(name);
        std::fs::rename(draft, &path).map_err(|error| Error::io("write", &path, &error))
    }
}

impl Host for PathBuf {
    fn folder(&self) -> Option<&Path> {
        Some(self)
    }
}

/// A host with all the defaults.
pub(crate) struct Unattended;

impl Host for Unattended {}
