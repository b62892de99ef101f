//! `varda init`: writes a kind's example.

use crate::terminal::say;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use varda_core::{Error, Result};

pub fn write(kind: &str, folder: &Path) -> Result<()> {
    let files = varda_case::internal::example(kind)?;
    fs::create_dir_all(folder).map_err(|error| Error::io("create", folder, &error))?;
    for (name, _) in &files {
        let path = folder.join(name);
        if path.symlink_metadata().is_ok() {
            let cause = format!("{} exists already", path.display());
            return Err(Error::input(cause, "Choose another folder."));
        }
    }

    for (name, bytes) in files {
        let path = folder.join(name);
        File::create_new(&path)
            .and_then(|mut file| file.write_all(&bytes))
            .map_err(|error| Error::io("write", &path, &error))?;
    }
    let case = folder.join("case.toml");
    say(&format!("Wrote a case with simulated data. Next: varda run {}", case.display()));
    Ok(())
}
