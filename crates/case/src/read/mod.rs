//! From a case's settings and tables to its unknowns and observations.

mod correlation;
mod ledger;
pub mod names;
pub mod observations;
mod prior_table;
mod section;
mod settings;
mod source;
pub mod tables;
pub mod unknowns;

pub use section::Section;
pub use settings::Settings;
pub use source::{Columns, Data, Source};
