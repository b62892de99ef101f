#![doc = include_str!("../README.md")]

mod cells;
mod layout;
mod numbers;
mod table;
mod text;
mod times;
mod workbook;

pub use numbers::Decimal;
pub use table::{Table, TableReader};
pub use text::read_text;
pub use times::{DateOrder, Times, format_date, parse_date};
