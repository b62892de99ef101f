//! The record of finished runs, from which a job resumes.

use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use varda_core::{Error, Result};

const HEADER: &str = "varda-record";
const FORMAT: &str = "1";

/// A run's outputs, or why it failed.
pub(crate) type Outcome = std::result::Result<Vec<f64>, String>;

/// The first 12 bytes of SHA-256, in hexadecimal.
fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What a run is known by: a digest of its inputs' bits.
pub(crate) fn key(x: &[f64]) -> String {
    digest(&x.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())
}

/// The finished runs of a [`Program`](crate::Program), each written to disk as it ends.
///
/// A solver with the same seed asks for the same runs again, so one that starts over on an old
/// record repeats no run, and ends as it would have without the break.
///
/// Each rank appends to `record-RANK.txt`. Its first line is `varda-record 1 FINGERPRINT`. Each
/// other line holds a checksum of its rest, the run's key, and `ok` with the outputs or `failed`
/// with the reason. A torn line is ignored.
pub struct Record {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    /// This rank's file.
    file: File,
    /// What every rank had recorded at the start, and this one since.
    runs: HashMap<String, Outcome>,
}

varda_core::opaque_debug!(Record);

impl Record {
    /// Opens the record in `folder`, or starts one. `inputs` is whatever the runs depend on, such
    /// as the contents of the model's files: a record that was made with other inputs is refused.
    pub fn open(folder: &Path, inputs: &[u8], rank: usize) -> Result<Self> {
        let fingerprint = digest(inputs);
        fs::create_dir_all(folder).map_err(|error| Error::io("create", folder, &error))?;

        let mut runs = HashMap::new();
        let entries = fs::read_dir(folder).map_err(|error| Error::io("read", folder, &error))?;
        let is_record = |name: &str| name.starts_with("record-") && name.ends_with(".txt");
        for entry in entries.flatten() {
            if entry.file_name().to_str().is_some_and(is_record) {
                load(&entry.path(), &fingerprint, &mut runs)?;
            }
        }

        let path = folder.join(format!("record-{rank}.txt"));
        let file = open_to_append(&path, &fingerprint)
            .map_err(|error| Error::io("write", &path, &error))?;
        Ok(Self { path, state: Mutex::new(State { file, runs }) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The number of recorded runs that succeeded.
    pub fn finished_runs(&self) -> usize {
        self.state().runs.values().filter(|outcome| outcome.is_ok()).count()
    }

    pub(crate) fn get(&self, key: &str) -> Option<Outcome> {
        self.state().runs.get(key).cloned()
    }

    pub(crate) fn add(&self, key: &str, outcome: &Outcome) -> Result<()> {
        let line = format_line(key, outcome);
        let mut state = self.state();
        state.runs.insert(key.into(), outcome.clone());
        append(&mut state.file, &line).map_err(|error| Error::io("write", &self.path, &error))
    }
}

/// Adds to a file, and waits until that is on the disk.
fn append(file: &mut File, text: &str) -> std::io::Result<()> {
    file.write_all(text.as_bytes())?;
    file.sync_data()
}

fn open_to_append(path: &Path, fingerprint: &str) -> std::io::Result<File> {
    if !path.exists() {
        // The header appears whole or not at all.
        let draft = path.with_extension("part");
        fs::write(&draft, format!("{HEADER} {FORMAT} {fingerprint}\n"))?;
        fs::rename(&draft, path)?;
    }
    // A line end parts the new runs from any torn line.
    let mut file = OpenOptions::new().append(true).open(path)?;
    append(&mut file, "\n")?;
    Ok(file)
}

fn format_line(key: &str, outcome: &Outcome) -> String {
    let body = match outcome {
        Ok(values) => {
            let values: Vec<String> = values.iter().map(|value| format!("{value:e}")).collect();
            format!("{key} ok {}", values.join(" "))
        }
        Err(reason) => format!("{key} failed {}", reason.replace('\n', "\t")),
    };
    format!("{} {body}\n", digest(body.as_bytes()))
}

/// The key and outcome in a line, unless it is torn or holds no run.
fn parse_line(line: &str) -> Option<(String, Outcome)> {
    let (checksum, body) = line.split_once(' ')?;
    if checksum != digest(body.as_bytes()) {
        return None;
    }
    let (key, rest) = body.split_once(' ')?;
    let outcome = match rest.split_once(' ')? {
        ("ok", values) => {
            let values = values.split_whitespace().map(|value| value.parse().ok());
            Ok(values.collect::<Option<_>>()?)
        }
        ("failed", reason) => Err(reason.replace('\t', "\n")),
        _ => return None,
    };
    Some((key.into(), outcome))
}

fn check_header(line: &str, fingerprint: &str) -> Result<()> {
    match line.split(' ').collect::<Vec<_>>()[..] {
        [HEADER, FORMAT, known] if known == fingerprint => Ok(()),
        [HEADER, FORMAT, _] => Err(Error::input(
            "the case or the model's files have changed since these runs were recorded",
            "Undo the change, or start afresh without resuming.",
        )),
        [HEADER, ..] => Err(Error::input(
            "this record is in a later format",
            "Use the version of varda that wrote it.",
        )),
        _ => Err(Error::input(
            "this is not a record of runs",
            "Move it away, or use another folder.",
        )),
    }
}

/// Adds the runs of one rank's file to `runs`.
fn load(path: &Path, fingerprint: &str, runs: &mut HashMap<String, Outcome>) -> Result<()> {
    let bytes = fs::read(path).map_err(|error| Error::io("read", path, &error))?;
    let text = String::from_utf8_lossy(&bytes);
    let mut lines = text.lines();
    let header = lines.next().unwrap_or_default();
    check_header(header, fingerprint).map_err(|error| error.at(path.display()))?;
    runs.extend(lines.filter_map(parse_line));
    Ok(())
}
