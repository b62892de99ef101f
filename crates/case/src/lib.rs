#![doc = include_str!("../README.md")]

mod case;
mod check;
mod diagnose;
mod digest;
mod host;
mod kinds;
mod methods;
mod model;
mod outcome;
mod read;
mod task;

pub use toml;
pub use varda_core;
pub use varda_external;

pub use case::{Case, Options};
pub use check::Checked;
pub use host::{Host, Progress};
pub use outcome::{FitRow, Found, Outcome, Predicted, Total, Warning};
pub use read::Columns;

/// What the reports and the program need beyond that. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::digest::digest;
    pub use crate::kinds::{example, kind_names};
    pub use crate::outcome::{Details, Fact, Fit, Fitted, Layer, REACH, States, Validation};
    pub use crate::read::observations::{Clock, Column};
    pub use crate::read::unknowns::Placement;
}
