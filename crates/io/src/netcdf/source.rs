//! An open NetCDF file, and blocks of its values.

use super::packing::Packing;
use netcdf_reader::{NcFile, NcSliceInfo, NcSliceInfoElem, NcVariable};
use std::ops::Range;
use std::path::{Path, PathBuf};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

/// The size of each of a variable's dimensions.
pub(super) fn sizes(variable: &NcVariable) -> Vec<usize> {
    variable.dimensions.iter().map(|dimension| dimension.size as usize).collect()
}

/// An attribute's text, which is empty if there is none.
pub(super) fn text(variable: &NcVariable, attribute: &str) -> String {
    let attribute = variable.attribute(attribute);
    attribute.and_then(|attribute| attribute.value.as_string()).unwrap_or_default()
}

/// An open file, whose errors name it.
pub(super) struct Source {
    file: NcFile,
    pub path: PathBuf,
    /// In bytes.
    length: u64,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let metadata = std::fs::metadata(path).map_err(|error| Error::io("read", path, &error))?;
        let file = NcFile::open(path).map_err(|error| damaged(path, error))?;
        // A NetCDF-4 file lists its variables only when asked, and may fail then.
        file.variables().map_err(|error| damaged(path, error))?;
        Ok(Self { file, path: path.into(), length: metadata.len() })
    }

    pub fn bad(&self, cause: &str, remedy: &str) -> Error {
        Error::input(cause, remedy).at(self.path.display())
    }

    pub fn variables(&self) -> &[NcVariable] {
        self.file.variables().unwrap_or_default()
    }

    pub fn variable(&self, name: &str) -> Result<&NcVariable> {
        let Some(variable) = self.variables().iter().find(|variable| variable.name == name) else {
            let names: Vec<&str> = self.variables().iter().map(NcVariable::name).collect();
            let remedy =
                format!("The file has {}.{}", prose_list(&names), suggestion(name, &names));
            return Err(self.bad(&format!("no variable \"{name}\""), &remedy));
        };
        self.require_room(variable)?;
        Ok(variable)
    }

    /// Refuses a variable that the file is too short to hold, before memory is set aside for it.
    fn require_room(&self, variable: &NcVariable) -> Result<()> {
        let count: f64 =
            variable.dimensions.iter().map(|dimension| dimension.size as f64).product();
        let length = self.length as f64;
        // Deflate packs at most about a thousand bytes into one.
        let room = if self.file.as_classic().is_some() { length } else { 1e3 * length + 1e7 };
        if count > room || count == 0.0 {
            let cause = format!(
                "\"{}\" is said to have {count} values, in a file of {} bytes",
                variable.name, self.length
            );
            return Err(damaged(&self.path, cause));
        }
        Ok(())
    }

    pub fn read_whole(&self, variable: &NcVariable) -> Result<Vec<f64>> {
        self.require_room(variable)?;
        let ranges: Vec<_> = sizes(variable).into_iter().map(|size| 0..size).collect();
        self.read(variable, &ranges)
    }

    /// A block of unpacked values with the last dimension fastest. A missing one is NaN.
    pub fn read(&self, variable: &NcVariable, ranges: &[Range<usize>]) -> Result<Vec<f64>> {
        let slice = |range: &Range<usize>| NcSliceInfoElem::Slice {
            start: range.start as u64,
            end: range.end as u64,
            step: 1,
        };
        let block = NcSliceInfo { selections: ranges.iter().map(slice).collect() };
        let raw = self
            .file
            .read_variable_slice_as_f64(&variable.name, &block)
            .map_err(|error| damaged(&self.path, error))?;
        if raw.len() != ranges.iter().map(Range::len).product() {
            let cause = format!("\"{}\" holds fewer values than its dimensions say", variable.name);
            return Err(damaged(&self.path, cause));
        }

        let packing = Packing::of(variable);
        Ok(raw.iter().map(|&raw| packing.unpack(raw)).collect())
    }
}

fn damaged(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::input(
        format!("{} cannot be read as NetCDF: {error}", path.display()),
        "If it was cut short, copy it again. Otherwise save it again with nccopy or xarray.",
    )
}
