#![doc = include_str!("../README.md")]

mod draw;
mod html;
mod json;
mod tables;
mod text;

pub use varda_case;

pub use html::html;
pub use json::json;
pub use text::text;

use varda_case::Outcome;
use varda_core::Result;

/// Writes one of an outcome's files, if it has that one.
type Writer = fn(&Outcome) -> Result<Option<Vec<u8>>>;

const FILES: &[(&str, Writer)] = &[
    ("result.json", |outcome| Ok(Some(json(outcome).into_bytes()))),
    ("unknowns.csv", |outcome| Ok(tables::unknowns(outcome))),
    ("fit.csv", |outcome| Ok(Some(tables::fit(outcome)))),
    ("states.csv", |outcome| Ok(tables::states(outcome))),
    ("report.html", |outcome| Ok(Some(html(outcome)?.into_bytes()))),
];

/// The name of every file that an outcome may have.
pub fn file_names() -> impl Iterator<Item = &'static str> {
    FILES.iter().map(|&(name, _)| name)
}

/// The contents of the file with this name, or `None` if the outcome has no such file.
pub fn file(outcome: &Outcome, name: &str) -> Result<Option<Vec<u8>>> {
    match FILES.iter().find(|&&(known, _)| known == name) {
        Some((_, write)) => write(outcome),
        None => Ok(None),
    }
}

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::draw::{Chart, Drawing, Map, Page, Scale, aligned, numbers};
}
