//! The output folder, and what goes to the terminal.

use sha2::{Digest, Sha256};
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use varda_core::{Error, Result};

/// Lists what varda wrote in a folder, a line for each: a digest and a name. A run holds a lock on it.
const MANIFEST: &str = ".varda";
const MANIFEST_HEADER: &str = "varda-files 1";
const FOLDER: &str = "folder";

/// Prints to standard output. A reader that has gone away is no error.
pub fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
}

/// A progress display on standard error, which shows only on a terminal.
pub fn progress(title: &str, steps: Option<usize>) -> indicatif::ProgressBar {
    let template = if steps.is_some() {
        "{prefix} {bar:30} {pos}/{len} {msg}"
    } else {
        "{spinner} {prefix} {elapsed} {msg}"
    };
    let style = indicatif::ProgressStyle::with_template(template)
        .unwrap_or_else(|_| indicatif::ProgressStyle::default_bar());
    indicatif::ProgressBar::new(steps.unwrap_or(0) as u64)
        .with_style(style)
        .with_prefix(title.to_string())
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// A digest of a file, or of the names and contents of all that a folder holds.
pub fn digest(path: &Path) -> Result<String> {
    let mut hasher = Sha256::new();
    let failed = |error| Error::io("read", path, &error);
    if path.is_dir() {
        let mut entries = fs::read_dir(path)
            .and_then(|entries| {
                entries.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<Vec<_>>>()
            })
            .map_err(failed)?;
        entries.sort();
        for name in entries {
            hasher.update(name.as_encoded_bytes());
            hasher.update(digest(&path.join(name))?);
        }
    } else {
        File::open(path)
            .and_then(|mut file| std::io::copy(&mut file, &mut hasher))
            .map_err(failed)?;
    }
    Ok(format!("{:x}", hasher.finalize()))
}

/// A folder that one run has to itself. Files appear whole or not at all, and only varda's own are replaced.
pub struct Folder {
    path: PathBuf,
    manifest: File,
    written: Vec<(String, String)>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let (list, mut text) = (path.join(MANIFEST), String::new());
        fs::create_dir_all(path).map_err(|error| Error::io("create", path, &error))?;
        let mut manifest = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .open(&list)
            .map_err(|error| Error::io("write", &list, &error))?;
        // Some cluster file systems have no locks. The run then goes on without one.
        if let Err(TryLockError::WouldBlock) = manifest.try_lock() {
            return Err(Error::input(
                format!("another run is using {}", path.display()),
                "Wait for it, or choose another folder with --out.",
            ));
        }
        manifest.read_to_string(&mut text).map_err(|error| Error::io("read", &list, &error))?;
        if text.is_empty() {
            write!(manifest, "{MANIFEST_HEADER}")
                .map_err(|error| Error::io("write", &list, &error))?;
        } else if text.lines().next() != Some(MANIFEST_HEADER) {
            return Err(Error::input(
                format!("{} is not in a format that this varda knows", list.display()),
                "Choose another folder with --out.",
            ));
        }
        let written = text
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(' '))
            .map(|(digest, name)| (digest.into(), name.into()))
            .collect();
        Ok(Self { path: path.into(), manifest, written })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn stamp(&self, name: &str) -> Result<(String, String)> {
        Ok((
            if self.path(name).is_dir() { FOLDER.into() } else { digest(&self.path(name))? },
            name.into(),
        ))
    }

    /// Refuses if `name` is there, and is not as varda left it.
    pub fn require_free(&self, name: &str) -> Result<()> {
        if self.path(name).symlink_metadata().is_err() || self.written.contains(&self.stamp(name)?)
        {
            return Ok(());
        }
        Err(Error::input(
            format!(
                "{} was not written by varda, or has been changed since",
                self.path(name).display()
            ),
            "Move it away, or choose another folder with --out.",
        ))
    }

    fn note(&mut self, digest: String, name: &str) -> Result<()> {
        let entry = (digest, name.to_string());
        if !self.written.contains(&entry) {
            self.manifest
                .write_all(format!("\n{} {name}", entry.0).as_bytes())
                .map_err(|error| Error::io("write", &self.path(MANIFEST), &error))?;
            self.written.push(entry);
        }
        Ok(())
    }

    /// Takes `name` as a folder of varda's own.
    pub fn claim_folder(&mut self, name: &str) -> Result<PathBuf> {
        self.require_free(name)?;
        self.note(FOLDER.into(), name)?;
        fs::create_dir_all(self.path(name))
            .map(|()| self.path(name))
            .map_err(|error| Error::io("create", &self.path(name), &error))
    }

    /// Where `name` is built before it takes its place.
    pub fn draft(folder: &Path, name: &str) -> PathBuf {
        folder.join(format!("{MANIFEST}-draft-{name}"))
    }

    pub fn publish(&mut self, name: &str) -> Result<()> {
        let draft = Self::draft(&self.path, name);
        self.require_free(name)?;
        self.note(digest(&draft)?, name)?;
        fs::rename(&draft, self.path(name))
            .map_err(|error| Error::io("write", &self.path(name), &error))
    }

    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let draft = Self::draft(&self.path, name);
        let written = File::create(&draft)
            .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_data()));
        written.map_err(|error| {
            let _ = fs::remove_file(&draft);
            Error::io("write", &self.path(name), &error)
        })?;
        self.publish(name)
    }

    /// Removes an earlier run's `name`, which would be mistaken for this run's. Anyone else's file stays.
    pub fn discard(&self, name: &str) {
        if self.require_free(name).is_ok() {
            let _ = fs::remove_file(self.path(name));
        }
    }
}
