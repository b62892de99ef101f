#![doc = include_str!("../README.md")]

#[allow(missing_docs)]
mod draw;

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::draw::{Chart, Drawing, Map, Page, Scale, aligned, numbers};
}
