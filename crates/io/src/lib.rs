#![doc = include_str!("../README.md")]

mod cells;
mod csv_writer;
mod layout;
#[cfg(feature = "netcdf")]
mod netcdf;
#[cfg(feature = "npy")]
mod npy;
mod numbers;
mod reader;
mod table;
mod text;
mod times;
#[cfg(feature = "xlsx")]
mod workbook;

pub use varda_core;

#[cfg(feature = "netcdf")]
pub use netcdf::{Fields, Members, read_netcdf_matrix};
#[cfg(feature = "npy")]
pub use npy::read_npy;
pub use numbers::Decimal;
pub use reader::TableReader;
pub use table::Table;
pub use text::read_text;
pub use times::{DateOrder, Times, format_date, parse_date};

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::csv_writer::{Csv, exact};
    pub use crate::layout::same_name;
}
