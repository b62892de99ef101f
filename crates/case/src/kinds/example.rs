//! What the kinds' examples share.

use varda_core::internal::round_to;
use varda_io::internal::Csv;

/// Each file's name and contents.
pub type Files = Vec<(&'static str, Vec<u8>)>;

/// A table of numbers with five digits.
pub fn table(header: &[impl AsRef<str>], rows: impl IntoIterator<Item = Vec<f64>>) -> Vec<u8> {
    let mut csv = Csv::new(header);
    for row in rows {
        csv.row(&[""; 0], row.into_iter().map(|value| round_to(value, 5)));
    }
    csv.finish()
}
