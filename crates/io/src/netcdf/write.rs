//! Writes NetCDF's 64-bit classic forms. Every value has a fixed place there, so several processes
//! can fill one file.

use super::fields::{Fields, Variable};
use super::grid::{Attributes, Coordinate, Dimension};
use super::header::{self, Entry};
use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use varda_core::internal::require;
use varda_core::{Error, MatrixRef, Result};

/// Where everything lies in the file.
struct Layout {
    /// The header and the coordinates.
    head: Vec<u8>,
    /// One for each variable.
    offsets: Vec<Offsets>,
    length: u64,
}

/// The first byte of a variable's members, of their mean and of their sd.
struct Offsets {
    members: u64,
    mean: u64,
    sd: u64,
}

/// Big-endian doubles, with every NaN as the declared fill value.
fn encoded(values: &[f64]) -> Vec<u8> {
    let canonical = |value: f64| if value.is_nan() { f64::NAN } else { value };
    values.iter().flat_map(|&value| canonical(value).to_be_bytes()).collect()
}

/// A variable that lies along those of the file's `dimensions` that are named in `along`.
fn entry(name: String, along: &[&str], attributes: Attributes, dimensions: &[Dimension]) -> Entry {
    let index = |name: &&str| dimensions.iter().position(|known| known.name == *name);
    let indices: Vec<usize> = along.iter().filter_map(index).collect();
    let count: u64 = indices.iter().map(|&index| dimensions[index].size as u64).product();
    Entry { name, dimensions: indices, attributes, has_fill: true, bytes: 8 * count }
}

fn coordinate_entry(coordinate: &Coordinate, dimensions: &[Dimension]) -> Entry {
    let along: Vec<&str> = coordinate.dimensions.iter().map(String::as_str).collect();
    let plain = entry(coordinate.name.clone(), &along, coordinate.attributes.clone(), dimensions);
    Entry { has_fill: false, ..plain }
}

impl Fields {
    /// The file's dimensions and coordinates. Variables may share their levels.
    fn axes(&self) -> (Vec<Dimension>, Vec<&Coordinate>) {
        let members = Dimension::new(&self.members.name, self.members());
        let mut dimensions = vec![members, self.grid.y.clone(), self.grid.x.clone()];
        let mut coordinates = vec![&self.members, &self.grid.latitude, &self.grid.longitude];
        for levels in self.variables.iter().filter_map(|variable| variable.levels.as_ref()) {
            if dimensions.iter().all(|known| known.name != levels.name) {
                dimensions.push(Dimension::new(&levels.name, levels.values.len()));
                coordinates.push(levels);
            }
        }
        (dimensions, coordinates)
    }

    /// A variable's members, their mean and their sd.
    fn entries(&self, variable: &Variable, dimensions: &[Dimension]) -> [Entry; 3] {
        let grid = &self.grid;
        let mut along = vec![self.members.name.as_str()];
        if let Some(levels) = &variable.levels {
            along.push(&levels.name);
        }
        along.extend([grid.y.name.as_str(), grid.x.name.as_str()]);

        let mut attributes = variable.attributes.clone();
        let coordinates = format!("{} {}", grid.latitude.name, grid.longitude.name);
        attributes.push(("coordinates".into(), coordinates));
        // An sd shares the variable's units, and is another quantity.
        let mut sd_attributes = attributes.clone();
        sd_attributes.retain(|(name, _)| name == "units" || name == "coordinates");

        let name = &variable.name;
        [
            entry(name.clone(), &along, attributes.clone(), dimensions),
            entry(format!("{name}_mean"), &along[1..], attributes, dimensions),
            entry(format!("{name}_sd"), &along[1..], sd_attributes, dimensions),
        ]
    }

    fn layout(&self) -> Layout {
        let (dimensions, coordinates) = self.axes();
        let mut entries: Vec<Entry> = coordinates
            .iter()
            .map(|coordinate| coordinate_entry(coordinate, &dimensions))
            .collect();
        for variable in &self.variables {
            entries.extend(self.entries(variable, &dimensions));
        }

        let mut head = header::encode(&dimensions, &entries);
        for coordinate in &coordinates {
            head.extend(encoded(&coordinate.values));
        }

        let mut length = head.len() as u64;
        let mut offsets = Vec::new();
        let (fields, _) = entries[coordinates.len()..].as_chunks();
        for [members, mean, sd] in fields {
            offsets.push(Offsets {
                members: length,
                mean: length + members.bytes,
                sd: length + members.bytes + mean.bytes,
            });
            length += members.bytes + mean.bytes + sd.bytes;
        }
        Layout { head, offsets, length }
    }

    /// Starts a new file on the same coordinates, with `NAME` for every member, `NAME_mean` and
    /// `NAME_sd`. A file that exists is refused. [`write`](Self::write) must then fill in every
    /// row.
    pub fn create(&self, path: &Path) -> Result<()> {
        let layout = self.layout();
        let failed = |error| Error::io("create", path, &error);
        let mut file = File::create_new(path).map_err(failed)?;
        file.write_all(&layout.head).map_err(failed)?;
        file.set_len(layout.length).map_err(failed)
    }

    /// Writes a band of rows, laid out as [`read`](Self::read) gives it, into a file from
    /// [`create`](Self::create).
    pub fn write(&self, path: &Path, rows: Range<usize>, ensemble: MatrixRef<f64>) -> Result<()> {
        require::length("each member", ensemble.rows(), self.band(&rows)?)?;
        require::length("the set of members", ensemble.cols(), self.members())?;
        self.write_band(path, &rows, ensemble).map_err(|error| Error::io("write", path, &error))
    }

    fn write_band(
        &self,
        path: &Path,
        rows: &Range<usize>,
        ensemble: MatrixRef<f64>,
    ) -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).open(path)?;
        let mean = ensemble.mean();
        let sd = ensemble.spread();
        // The values of one plane in this band, and the bytes of a whole row and a whole plane.
        let band = rows.len() * self.cols();
        let row_bytes = 8 * self.cols() as u64;
        let plane_bytes = self.rows() as u64 * row_bytes;

        let mut first = 0;
        for (variable, offsets) in self.variables.iter().zip(self.layout().offsets) {
            let planes = variable.planes();
            let mut write_field = |offset: u64, values: &[f64]| -> io::Result<()> {
                for level in 0..planes {
                    let within = level as u64 * plane_bytes + rows.start as u64 * row_bytes;
                    file.seek(SeekFrom::Start(offset + within))?;
                    file.write_all(&encoded(&values[first + level * band..][..band]))?;
                }
                Ok(())
            };
            for (member, values) in ensemble.columns().enumerate() {
                write_field(offsets.members + (member * planes) as u64 * plane_bytes, values)?;
            }
            write_field(offsets.mean, &mean)?;
            write_field(offsets.sd, &sd)?;
            first += planes * band;
        }
        file.sync_data()
    }
}
