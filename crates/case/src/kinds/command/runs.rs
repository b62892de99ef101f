//! The folder of a solve's runs, and the record there from which it can resume.

use super::Command;
use crate::digest::digest;
use crate::task::Context;
use std::fs;
use std::path::{Path, PathBuf};
use toml::{Table, Value};
use varda_core::{Error, Result};
use varda_external::Record;

const RUNS: &str = "runs";
/// An empty file that marks a record as that of a finished solve.
const FINISHED: &str = "finished";

/// A folder for runs that need no record.
pub fn scratch_folder(purpose: &str) -> PathBuf {
    std::env::temp_dir().join(format!("varda-{purpose}-{}", std::process::id()))
}

pub fn folder(context: Context) -> PathBuf {
    match context.host.folder() {
        Some(folder) => folder.join(RUNS),
        None => scratch_folder("runs"),
    }
}

/// The settings that the runs depend on. How many go at once, through which launcher, and how many
/// there may be can all change before a resumption.
pub fn recorded_settings(case: &Table) -> Table {
    let mut settings = case.clone();
    settings.remove("title");
    let free: [(&str, &[&str]); 2] = [
        ("model", &["parallel", "launcher"]),
        ("method", &["max_runs", "max_iterations", "samples"]),
    ];
    for (section, keys) in free {
        if let Some(Value::Table(section)) = settings.get_mut(section) {
            section.retain(|key, _| !keys.contains(&key));
        }
    }
    settings.retain(|_, value| value.as_table().is_none_or(|table| !table.is_empty()));
    settings
}

impl Command {
    /// All that the runs depend on. Stored records hold its digest, so its form must not change.
    pub(super) fn fingerprint(&self, context: Context) -> Result<Vec<u8>> {
        let files = self.inputs.iter().map(|path| digest(path)).collect::<Result<Vec<_>>>()?;
        let head = serde_json::json!([self.settings, files, context.method, context.seed]);

        let observed = context.task.data.used.iter().flat_map(|cell| [cell.value, cell.sd]);
        let times = self.output.cells.iter().map(|cell| cell.time);
        let mut bytes = head.to_string().into_bytes();
        bytes.extend(observed.chain(times).flat_map(f64::to_le_bytes));
        Ok(bytes)
    }
}

/// This rank's record.
pub fn open_record(context: Context, fingerprint: &[u8]) -> Result<Record> {
    if context.host.folder().is_none() {
        // The record still spares a repeated run. Its file stays open after its folder has gone.
        let failed = |error| Error::io("write in", &std::env::temp_dir(), &error);
        return Record::open(tempfile::tempdir().map_err(failed)?.path(), fingerprint, 0);
    }
    let runs = folder(context);
    if context.is_first_rank() {
        context.host.claim(RUNS, true)?;
        clear(&runs, fingerprint, context.host.resumes())?;
    }
    context.cluster.wait()?;
    Record::open(&runs, fingerprint, context.cluster.rank())
}

/// Clears what an earlier solve left: everything, unless this one resumes.
fn clear(runs: &Path, fingerprint: &[u8], resumes: bool) -> Result<()> {
    match Record::open(runs, fingerprint, 0).map(|record| record.finished_runs()) {
        Err(error) if resumes => return Err(error),
        Ok(count @ 1..) if !resumes && !runs.join(FINISHED).exists() => {
            let place = runs.display();
            return Err(Error::input(
                format!("{place} holds {count} finished runs of this case, which was cut short"),
                "Add --resume to use them, or remove that folder to start afresh.",
            ));
        }
        _ => {}
    }

    let mut stale = vec!["running-", FINISHED];
    if !resumes {
        stale.extend(["failed-", "record-"]);
    }
    for entry in fs::read_dir(runs).map_err(|error| Error::io("read", runs, &error))?.flatten() {
        if stale.iter().any(|prefix| entry.file_name().to_string_lossy().starts_with(prefix)) {
            // A run that outlived a killed varda may still be writing in its folder.
            let _ = fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()));
        }
    }
    Ok(())
}

/// Marks the record of a solve that needs no resuming.
pub fn close(context: Context, converged: bool) -> Result<()> {
    let runs = folder(context);
    if context.host.folder().is_some() && converged && context.is_first_rank() {
        fs::write(runs.join(FINISHED), "").map_err(|error| Error::io("write in", &runs, &error))?;
    }
    Ok(())
}
