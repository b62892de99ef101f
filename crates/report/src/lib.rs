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

use varda_case::{Case, Outcome};
use varda_core::Result;

/// One of an outcome's files.
struct File {
    name: &'static str,
    /// Whether a case has a claim on that name.
    is_claimed: fn(&Case) -> bool,
    write: Writer,
}

/// Gives a file's contents, if the outcome has that file.
type Writer = fn(&Outcome) -> Result<Option<Vec<u8>>>;

const fn always(name: &'static str, write: Writer) -> File {
    File { name, is_claimed: |_| true, write }
}

const fn only_if(is_claimed: fn(&Case) -> bool, name: &'static str, write: Writer) -> File {
    File { name, is_claimed, write }
}

const FILES: &[File] = &[
    always("result.json", |outcome| Ok(Some(json(outcome).into_bytes()))),
    always("unknowns.csv", |outcome| Ok(tables::unknowns(outcome))),
    always("fit.csv", |outcome| Ok(Some(tables::fit(outcome)))),
    always("states.csv", |outcome| Ok(tables::states(outcome))),
    only_if(Case::predicts, "predictions.csv", |outcome| Ok(tables::predictions(outcome))),
    only_if(Case::samples, "samples.csv", |outcome| Ok(tables::samples(outcome))),
    always("report.html", |outcome| Ok(Some(html(outcome)?.into_bytes()))),
];

/// The name of every file that an outcome may have.
pub fn file_names() -> impl Iterator<Item = &'static str> {
    FILES.iter().map(|file| file.name)
}

/// The names that must be free before a case is solved.
#[doc(hidden)]
pub fn claimed_names(case: &Case) -> impl Iterator<Item = &'static str> {
    FILES.iter().filter(|file| (file.is_claimed)(case)).map(|file| file.name)
}

/// The contents of the file with this name, or `None` if the outcome has no such file.
pub fn file(outcome: &Outcome, name: &str) -> Result<Option<Vec<u8>>> {
    match FILES.iter().find(|file| file.name == name) {
        Some(file) => (file.write)(outcome),
        None => Ok(None),
    }
}

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::draw::{Chart, Drawing, Map, Page, Scale, aligned, numbers};
}
