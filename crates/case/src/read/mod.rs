//! From a case's settings and tables to its unknowns and observations.

mod correlation;
mod ledger;
pub mod matrix;
pub mod names;
pub mod observations;
pub mod places;
mod prior;
mod section;
mod settings;
mod source;
pub mod tables;
pub mod unknowns;

pub use section::Section;
pub use settings::Settings;
pub use source::{Columns, Data, Source};
