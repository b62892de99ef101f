use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use varda_core::{Error, Result};

const HEADER: &str = "varda-record";
const FORMAT: &str = "1";

/// A run's outputs, or why it failed.
pub(crate) type Outcome = std::result::Result<Vec<f64>, String>;

pub(crate) fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What a run is known by: a digest of its inputs' bits.
pub(crate) fn key(x: &[f64]) -> String {
    digest(&x.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())
}

/// The finished runs of a [`Program`](crate::Program), each written to disk as it ends.
///
/// A solver with the same seed asks for the same runs again, so one that starts over on an old record repeats no
/// run, and ends as it would have without the break.
///
/// Each rank appends to `record-RANK.txt`. Its first line is `varda-record 1 FINGERPRINT`. Each other line holds a
/// checksum of its rest, the run's key, and `ok` with the outputs or `failed` with the reason. A torn line is ignored.
pub struct Record {
    path: PathBuf,
    state: Mutex<(File, HashMap<String, Outcome>)>,
}

varda_core::opaque_debug!(Record);

impl Record {
    /// Opens the record in `folder`, or starts one. `inputs` is whatever the runs depend on, such as the contents of the
    /// model's files: a record that was made with other inputs is refused.
    pub fn open(folder: &Path, inputs: &[u8], rank: usize) -> Result<Self> {
        let (fingerprint, path, mut runs) =
            (digest(inputs), folder.join(format!("record-{rank}.txt")), HashMap::new());
        fs::create_dir_all(folder).map_err(|error| Error::io("create", folder, &error))?;
        for entry in
            fs::read_dir(folder).map_err(|error| Error::io("read", folder, &error))?.flatten()
        {
            if entry
                .file_name()
                .to_str()
                .is_some_and(|name| name.starts_with("record-") && name.ends_with(".txt"))
            {
                load(&entry.path(), &fingerprint, &mut runs)?;
            }
        }
        let opened = (|| {
            if !path.exists() {
                // The header appears whole or not at all.
                fs::write(
                    path.with_extension("part"),
                    format!("{HEADER} {FORMAT} {fingerprint}\n"),
                )?;
                fs::rename(path.with_extension("part"), &path)?;
            }
            let mut file = OpenOptions::new().append(true).open(&path)?;
            file.write_all(b"\n").and_then(|()| file.sync_data()).map(|()| file)
        })();
        let file = opened.map_err(|error| Error::io("write", &path, &error))?;
        Ok(Self { path, state: Mutex::new((file, runs)) })
    }

    /// The number of recorded runs that succeeded.
    pub fn finished_runs(&self) -> usize {
        self.state
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .1
            .values()
            .filter(|outcome| outcome.is_ok())
            .count()
    }

    pub(crate) fn get(&self, key: &str) -> Option<Outcome> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).1.get(key).cloned()
    }

    pub(crate) fn add(&self, key: &str, outcome: &Outcome) -> Result<()> {
        let body = match outcome {
            Ok(values) => {
                format!(
                    "{key} ok {}",
                    values.iter().map(|value| format!("{value:e}")).collect::<Vec<_>>().join(" ")
                )
            }
            Err(reason) => format!("{key} failed {}", reason.replace('\n', "\t")),
        };
        let (file, runs) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let written = file
            .write_all(format!("{} {body}\n", digest(body.as_bytes())).as_bytes())
            .and_then(|()| file.sync_data());
        runs.insert(key.into(), outcome.clone());
        written.map_err(|error| Error::io("write", &self.path, &error))
    }
}

fn load(path: &Path, fingerprint: &str, runs: &mut HashMap<String, Outcome>) -> Result<()> {
    let bytes = fs::read(path).map_err(|error| Error::io("read", path, &error))?;
    let text = String::from_utf8_lossy(&bytes);
    let refuse = |cause: &str, remedy: &str| Err(Error::input(cause, remedy).at(path.display()));
    match text.lines().next().unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
        [HEADER, FORMAT, known] if known == fingerprint => {}
        [HEADER, FORMAT, _] => {
            return refuse(
                "the case or the model's files have changed since these runs were recorded",
                "Undo the change, or start afresh without resuming.",
            );
        }
        [HEADER, ..] => {
            return refuse(
                "this record is in a later format",
                "Use the version of varda that wrote it.",
            );
        }
        _ => return refuse("this is not a record of runs", "Move it away, or use another folder."),
    }
    let whole = text
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(sum, body)| *sum == digest(body.as_bytes()));
    for (key, rest) in whole.filter_map(|(_, body)| body.split_once(' ')) {
        let outcome = match rest.split_once(' ') {
            Some(("failed", reason)) => Some(Err(reason.replace('\t', "\n"))),
            Some(("ok", values)) => values
                .split_whitespace()
                .map(|value| value.parse().ok())
                .collect::<Option<_>>()
                .map(Ok),
            _ => None,
        };
        runs.extend(outcome.map(|outcome| (key.to_string(), outcome)));
    }
    Ok(())
}
