//! Digests, which tell whether a file has changed.

use sha2::{Digest, Sha256};
use std::fs::{self, File};
use std::path::Path;
use varda_core::{Error, Result};

/// A digest of a file, or of the names and contents of all that a folder holds.
pub fn digest(path: &Path) -> Result<String> {
    let failed = |error| Error::io("read", path, &error);
    let mut hasher = Sha256::new();
    if path.is_dir() {
        let mut names = Vec::new();
        for entry in fs::read_dir(path).map_err(failed)? {
            names.push(entry.map_err(failed)?.file_name());
        }
        names.sort();
        for name in names {
            hasher.update(name.as_encoded_bytes());
            hasher.update(digest(&path.join(name))?);
        }
    } else {
        let mut file = File::open(path).map_err(failed)?;
        std::io::copy(&mut file, &mut hasher).map_err(failed)?;
    }
    Ok(format!("{:x}", hasher.finalize()))
}
