//! A run's folder: what goes into it, and what becomes of it.

use crate::template::Template;
use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};
use varda_core::{Error, Result};

/// What each run's folder starts with, each under its name there.
#[derive(Default)]
pub(crate) struct Contents {
    /// The files and folders to copy.
    pub copies: Vec<(PathBuf, PathBuf)>,
    pub templates: Vec<(PathBuf, Template)>,
}

impl Contents {
    /// Makes `folder` for a run at `x`, whose entries have these `names`.
    pub fn lay_out(&self, folder: &Path, names: &[String], x: &[f64]) -> Result<()> {
        write(&folder.join("parameters.json"), parameters_json(names, x).as_bytes())?;
        for (name, source) in &self.copies {
            copy(source, &folder.join(name)).map_err(|error| Error::io("copy", source, &error))?;
        }
        for (name, template) in &self.templates {
            write(&folder.join(name), &template.fill(x)?)?;
        }
        Ok(())
    }
}

/// A name that stays inside a run's folder.
pub(crate) fn inside(name: &Path) -> Result<PathBuf> {
    let stays = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    if name.file_name().is_some() && name.components().all(stays) {
        return Ok(name.into());
    }
    Err(Error::input(
        format!("\"{}\" does not lie inside a run's folder", name.display()),
        "Give a relative name without \"..\".",
    ))
}

/// Moves a failed run's `folder` to `kept`. Both lie in `runs`.
///
/// A run that met a full disk says nothing of its inputs, and must not be recorded as failed. So it
/// is an error if there is no room to write.
pub(crate) fn keep_failed(folder: &Path, kept: &Path, runs: &Path) -> Result<()> {
    let probe = folder.join(".space");
    let no_room = |error| Error::io("write in", runs, &error);
    fs::write(&probe, [0; 1 << 16]).map_err(no_room)?;
    fs::remove_file(&probe).map_err(no_room)?;

    // An earlier attempt at the same inputs may have left one.
    let _ = fs::remove_dir_all(kept);
    fs::rename(folder, kept).map_err(|error| Error::io("write", kept, &error))
}

fn create_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}

fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let failed = |error| Error::io("write", path, &error);
    create_parent(path).map_err(failed)?;
    fs::write(path, bytes).map_err(failed)
}

/// Copies a file, or a folder with all that it holds.
fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_dir() {
        fs::create_dir_all(to)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            copy(&entry.path(), &to.join(entry.file_name()))?;
        }
    } else {
        create_parent(to)?;
        fs::copy(from, to)?;
    }
    Ok(())
}

fn json_escaped(name: &str) -> String {
    let mut escaped = String::new();
    for c in name.chars() {
        if c < ' ' || c == '"' || c == '\\' {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// A JSON object with each name and every digit of its value.
fn parameters_json(names: &[String], x: &[f64]) -> String {
    let entry = |(name, value): (&String, &f64)| format!("  \"{}\": {value:?}", json_escaped(name));
    let entries: Vec<String> = names.iter().zip(x).map(entry).collect();
    format!("{{\n{}\n}}\n", entries.join(",\n"))
}
