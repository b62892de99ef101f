#![doc = include_str!("../README.md")]

mod cells;
mod csv_writer;
mod layout;
mod netcdf;
mod npy;
mod numbers;
mod table;
mod text;
mod times;
mod workbook;

pub use varda_core;

pub use netcdf::{Fields, Members, read_netcdf_matrix};
pub use npy::read_npy;
pub use numbers::Decimal;
pub use table::{Table, TableReader};
pub use text::read_text;
pub use times::{DateOrder, Times, format_date, parse_date};

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::csv_writer::{Csv, exact};
    pub use crate::layout::same_name;
}
