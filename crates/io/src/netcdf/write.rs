//! Writes NetCDF's 64-bit classic forms. Every value has a fixed place there, so several processes can fill one file.

use super::Fields;
use super::grid::Attributes;
use std::fs::{File, OpenOptions};
use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use varda_core::internal::require;
use varda_core::{Error, MatrixRef, Result};

/// A variable of doubles. A coordinate brings its values.
struct Entry<'a> {
    name: String,
    dimensions: Vec<usize>,
    attributes: Attributes,
    values: Option<&'a [f64]>,
    bytes: u64,
}

/// A header in the making. The wide form (CDF-5) has 64-bit counts, and is needed past 4 GiB a variable.
struct Header {
    bytes: Vec<u8>,
    wide: bool,
}

const DIMENSIONS: u32 = 10;
const VARIABLES: u32 = 11;
const ATTRIBUTES: u32 = 12;
const CHAR: u32 = 2;
const DOUBLE: u32 = 6;

impl Header {
    fn tag(&mut self, tag: u32) {
        self.bytes.extend(tag.to_be_bytes());
    }

    fn count(&mut self, count: usize) {
        self.bytes.extend(&(count as u64).to_be_bytes()[if self.wide { 0 } else { 4 }..]);
    }

    fn text(&mut self, text: &str) {
        self.count(text.len());
        self.bytes.extend(text.bytes());
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }

    fn attributes(&mut self, attributes: &Attributes, filled: bool) {
        let count = attributes.len() + usize::from(filled);
        self.tag(if count > 0 { ATTRIBUTES } else { 0 });
        self.count(count);
        for (name, value) in attributes {
            self.text(name);
            self.tag(CHAR);
            self.text(value);
        }
        if filled {
            self.text("_FillValue");
            self.tag(DOUBLE);
            self.count(1);
            self.bytes.extend(f64::NAN.to_be_bytes());
        }
    }

    /// The header of a file whose values begin at `start`.
    fn build(dimensions: &[(&str, usize)], entries: &[Entry], mut start: u64) -> Vec<u8> {
        let wide = entries.iter().any(|entry| entry.bytes >= u64::from(u32::MAX) - 4);
        let mut header = Self { bytes: vec![b'C', b'D', b'F', if wide { 5 } else { 2 }], wide };
        header.count(0);
        header.tag(DIMENSIONS);
        header.count(dimensions.len());
        for &(name, size) in dimensions {
            header.text(name);
            header.count(size);
        }
        header.attributes(
            &vec![("Conventions".into(), "CF-1.8".into()), ("source".into(), "varda".into())],
            false,
        );
        header.tag(VARIABLES);
        header.count(entries.len());
        for entry in entries {
            header.text(&entry.name);
            header.count(entry.dimensions.len());
            entry.dimensions.iter().for_each(|&dimension| header.count(dimension));
            header.attributes(&entry.attributes, entry.values.is_none());
            header.tag(DOUBLE);
            header.count(entry.bytes as usize);
            header.bytes.extend(start.to_be_bytes());
            start += entry.bytes;
        }
        header.bytes
    }
}

fn encoded(values: &[f64]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|&value| if value.is_nan() { f64::NAN } else { value }.to_be_bytes())
        .collect()
}

impl Fields {
    /// The header and the coordinates, and where each variable's members, mean and sd begin; last, the file's length.
    fn layout(&self) -> (Vec<u8>, Vec<u64>) {
        let (grid, member) = (&self.grid, self.members.name.as_str());
        let mut dimensions =
            vec![(member, self.members()), (&grid.y.0, grid.y.1), (&grid.x.0, grid.x.1)];
        let mut coordinates = vec![&self.members, &grid.latitude, &grid.longitude];
        for levels in self.variables.iter().filter_map(|variable| variable.levels.as_ref()) {
            if dimensions.iter().all(|known| known.0 != levels.name) {
                dimensions.push((&levels.name, levels.values.len()));
                coordinates.push(levels);
            }
        }
        let entry = |name: String, along: Vec<&str>, attributes, values| {
            let ids: Vec<usize> = along
                .iter()
                .filter_map(|name| dimensions.iter().position(|known| known.0 == *name))
                .collect();
            Entry {
                name,
                bytes: 8 * ids.iter().map(|&id| dimensions[id].1 as u64).product::<u64>(),
                dimensions: ids,
                attributes,
                values,
            }
        };
        let mut entries: Vec<Entry> = coordinates
            .iter()
            .map(|c| {
                entry(
                    c.name.clone(),
                    c.dimensions.iter().map(String::as_str).collect(),
                    c.attributes.clone(),
                    Some(&c.values[..]),
                )
            })
            .collect();
        for variable in &self.variables {
            for suffix in ["", "_mean", "_sd"] {
                let along = [
                    suffix.is_empty().then_some(member),
                    variable.levels.as_ref().map(|levels| levels.name.as_str()),
                    Some(&grid.y.0),
                    Some(&grid.x.0),
                ];
                let mut attributes = variable.attributes.clone();
                attributes.retain(|(name, _)| suffix != "_sd" || name == "units");
                attributes.push((
                    "coordinates".into(),
                    format!("{} {}", grid.latitude.name, grid.longitude.name),
                ));
                entries.push(entry(
                    format!("{}{suffix}", variable.name),
                    along.into_iter().flatten().collect(),
                    attributes,
                    None,
                ));
            }
        }
        let mut head = Header::build(
            &dimensions,
            &entries,
            Header::build(&dimensions, &entries, 0).len() as u64,
        );
        head.extend(coordinates.iter().flat_map(|coordinate| encoded(&coordinate.values)));
        let mut starts = vec![head.len() as u64];
        entries[coordinates.len()..]
            .iter()
            .for_each(|entry| starts.push(starts[starts.len() - 1] + entry.bytes));
        (head, starts)
    }

    /// Starts a new file on the same coordinates, with `NAME` for every member, `NAME_mean` and `NAME_sd`. A file that
    /// exists is refused. [`write`](Self::write) must then fill in every row.
    pub fn create(&self, path: &Path) -> Result<()> {
        let (head, starts) = self.layout();
        let created = File::create_new(path).and_then(|mut file| {
            file.write_all(&head).and_then(|()| file.set_len(starts[starts.len() - 1]))
        });
        created.map_err(|error| Error::io("create", path, &error))
    }

    /// Writes a band of rows, laid out as [`read`](Self::read) gives it, into a file from [`create`](Self::create).
    pub fn write(&self, path: &Path, rows: Range<usize>, ensemble: MatrixRef<f64>) -> Result<()> {
        require::length("each member", ensemble.rows(), self.band(&rows)?)?;
        require::length("the set of members", ensemble.cols(), self.members())?;
        let (starts, mean, sd, band) =
            (self.layout().1, ensemble.mean(), ensemble.spread(), rows.len() * self.cols());
        let written = OpenOptions::new().write(true).open(path).and_then(|mut file| {
            let mut first = 0;
            for (variable, starts) in self.variables.iter().zip(starts.chunks(3)) {
                let members = ensemble
                    .columns()
                    .enumerate()
                    .map(|(member, values)| (starts[0], member, values));
                for (start, member, values) in
                    members.chain([(starts[1], 0, &mean[..]), (starts[2], 0, &sd[..])])
                {
                    for level in 0..variable.planes() {
                        let row = (member * variable.planes() + level) * self.rows() + rows.start;
                        file.seek(SeekFrom::Start(start + 8 * (row * self.cols()) as u64))?;
                        file.write_all(&encoded(&values[first + level * band..][..band]))?;
                    }
                }
                first += variable.planes() * band;
            }
            file.sync_data()
        });
        written.map_err(|error| Error::io("write", path, &error))
    }
}
