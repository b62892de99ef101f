//! Binary files for the tests, whole or damaged.

use proptest::prelude::*;
use proptest::sample::Index;
use std::path::{Path, PathBuf};

pub fn save(folder: &Path, name: &str, bytes: &[u8]) -> PathBuf {
    let path = folder.join(name);
    std::fs::write(&path, bytes).unwrap();
    path
}

/// One to three places in a file, each with another byte for it.
pub fn damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    prop::collection::vec(any::<(Index, u8)>(), 1..4)
}

/// Saves `bytes` with this damage, under the name "damaged".
pub fn save_damaged(folder: &Path, mut bytes: Vec<u8>, damage: &[(Index, u8)]) -> PathBuf {
    for (place, byte) in damage {
        *place.get_mut(&mut bytes) = *byte;
    }
    save(folder, "damaged", &bytes)
}
