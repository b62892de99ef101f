//! The output folder.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use varda_case::internal::digest;
use varda_core::{Error, Result};

/// Lists what varda wrote in a folder, a line for each: a digest and a name. A run holds its lock.
const MANIFEST: &str = ".varda";
const MANIFEST_HEADER: &str = "varda-files 1";
/// What stands for a folder's digest.
const FOLDER: &str = "folder";

/// A line of the manifest.
#[derive(PartialEq)]
struct Entry {
    digest: String,
    name: String,
}

/// A folder that one run has to itself. Files appear whole or not at all, and only varda's own are
/// replaced.
pub struct Folder {
    path: PathBuf,
    manifest: File,
    written: Vec<Entry>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).map_err(|error| Error::io("create", path, &error))?;
        let list = path.join(MANIFEST);
        let opened = OpenOptions::new().read(true).append(true).create(true).open(&list);
        let mut manifest = opened.map_err(|error| Error::io("write", &list, &error))?;

        // Some cluster file systems have no locks. The run then goes on without one.
        if let Err(TryLockError::WouldBlock) = manifest.try_lock() {
            return Err(Error::input(
                format!("another run is using {}", path.display()),
                "Wait for it, or choose another folder with --out.",
            ));
        }

        let mut text = String::new();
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
        let lines = text.lines().skip(1).filter_map(|line| line.split_once(' '));
        let written =
            lines.map(|(digest, name)| Entry { digest: digest.into(), name: name.into() });
        Ok(Self { path: path.into(), manifest, written: written.collect() })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Refuses if `name` is there, and is not as varda left it.
    pub fn require_free(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        if path.symlink_metadata().is_err() {
            return Ok(());
        }
        let digest = if path.is_dir() { FOLDER.into() } else { digest(&path)? };
        if self.written.contains(&Entry { digest, name: name.into() }) {
            return Ok(());
        }
        Err(Error::input(
            format!("{} was not written by varda, or has been changed since", path.display()),
            "Move it away, or choose another folder with --out.",
        ))
    }

    fn note(&mut self, digest: String, name: &str) -> Result<()> {
        let entry = Entry { digest, name: name.into() };
        if !self.written.contains(&entry) {
            self.manifest
                .write_all(format!("\n{} {name}", entry.digest).as_bytes())
                .map_err(|error| Error::io("write", &self.path(MANIFEST), &error))?;
            self.written.push(entry);
        }
        Ok(())
    }

    /// Takes `name` as a folder of varda's own.
    pub fn claim_folder(&mut self, name: &str) -> Result<()> {
        self.require_free(name)?;
        self.note(FOLDER.into(), name)?;
        let path = self.path(name);
        fs::create_dir_all(&path).map_err(|error| Error::io("create", &path, &error))
    }

    /// Has a finished `draft` take the place of `name`.
    pub fn publish(&mut self, draft: &Path, name: &str) -> Result<()> {
        self.require_free(name)?;
        self.note(digest(draft)?, name)?;
        let path = self.path(name);
        fs::rename(draft, &path).map_err(|error| Error::io("write", &path, &error))
    }

    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let draft = self.path(&format!("{MANIFEST}-draft-{name}"));
        let written = File::create(&draft).and_then(|mut file| {
            file.write_all(bytes)?;
            file.sync_data()
        });
        if let Err(error) = written {
            let _ = fs::remove_file(&draft);
            return Err(Error::io("write", &self.path(name), &error));
        }
        self.publish(&draft, name)
    }

    /// Removes an earlier run's `name`, which would pass for this run's. Anyone else's file stays.
    pub fn discard(&self, name: &str) {
        if self.require_free(name).is_ok() {
            let _ = fs::remove_file(self.path(name));
        }
    }
}
