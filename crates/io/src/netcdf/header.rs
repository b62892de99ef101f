//! The header of a file in one of NetCDF's 64-bit classic forms, CDF-2 and CDF-5.

use super::grid::{Attributes, Dimension};

// The format's tags for its three lists, for an empty list, and for two of its types.
const DIMENSIONS: u32 = 10;
const VARIABLES: u32 = 11;
const ATTRIBUTES: u32 = 12;
const ABSENT: u32 = 0;
const CHAR: u32 = 2;
const DOUBLE: u32 = 6;

/// A variable of doubles.
pub(super) struct Entry {
    pub name: String,
    /// Indices into the file's dimensions.
    pub dimensions: Vec<usize>,
    pub attributes: Attributes,
    /// Whether NaN is declared to mean a missing value.
    pub has_fill: bool,
    pub bytes: u64,
}

/// The header of a file whose values follow it at once, in the order of `entries`.
pub(super) fn encode(dimensions: &[Dimension], entries: &[Entry]) -> Vec<u8> {
    // It holds each variable's offset, which depends on its own length, so it is built twice.
    let length = Header::build(dimensions, entries, 0).len();
    Header::build(dimensions, entries, length as u64)
}

/// A header in the making.
struct Header {
    bytes: Vec<u8>,
    /// CDF-5 has 64-bit counts, and is needed past 4 GiB a variable.
    wide: bool,
}

impl Header {
    fn tag(&mut self, tag: u32) {
        self.bytes.extend(tag.to_be_bytes());
    }

    fn count(&mut self, count: usize) {
        let bytes = (count as u64).to_be_bytes();
        self.bytes.extend(if self.wide { &bytes[..] } else { &bytes[4..] });
    }

    fn text(&mut self, text: &str) {
        self.count(text.len());
        self.bytes.extend(text.bytes());
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }

    fn attributes(&mut self, attributes: &Attributes, has_fill: bool) {
        let count = attributes.len() + usize::from(has_fill);
        self.tag(if count > 0 { ATTRIBUTES } else { ABSENT });
        self.count(count);
        for (name, value) in attributes {
            self.text(name);
            self.tag(CHAR);
            self.text(value);
        }
        if has_fill {
            self.text("_FillValue");
            self.tag(DOUBLE);
            self.count(1);
            self.bytes.extend(f64::NAN.to_be_bytes());
        }
    }

    /// The header of a file whose values begin at `start`.
    fn build(dimensions: &[Dimension], entries: &[Entry], mut start: u64) -> Vec<u8> {
        let wide = entries.iter().any(|entry| entry.bytes >= u64::from(u32::MAX) - 4);
        let version = if wide { 5 } else { 2 };
        let mut header = Self { bytes: vec![b'C', b'D', b'F', version], wide };
        // The number of records: no dimension is unlimited.
        header.count(0);

        header.tag(DIMENSIONS);
        header.count(dimensions.len());
        for dimension in dimensions {
            header.text(&dimension.name);
            header.count(dimension.size);
        }

        let global =
            vec![("Conventions".into(), "CF-1.8".into()), ("source".into(), "varda".into())];
        header.attributes(&global, false);

        header.tag(VARIABLES);
        header.count(entries.len());
        for entry in entries {
            header.text(&entry.name);
            header.count(entry.dimensions.len());
            for &dimension in &entry.dimensions {
                header.count(dimension);
            }
            header.attributes(&entry.attributes, entry.has_fill);
            header.tag(DOUBLE);
            header.count(entry.bytes as usize);
            header.bytes.extend(start.to_be_bytes());
            start += entry.bytes;
        }
        header.bytes
    }
}
