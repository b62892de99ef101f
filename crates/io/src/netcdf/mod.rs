//! NetCDF files, with the CF conventions for missing and packed values.

mod fields;
mod grid;
mod write;

pub use fields::{Fields, Members};

use netcdf_reader::{NcFile, NcSliceInfo, NcSliceInfoElem, NcType, NcVariable};
use std::ops::Range;
use std::path::{Path, PathBuf};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Matrix, MatrixRef, Result};

/// Reads a two-dimensional variable of a NetCDF file: the one that is named, or else the only one. Its first dimension
/// gives the rows, and missing values become NaN.
pub fn read_netcdf_matrix(path: &Path, variable: Option<&str>) -> Result<Matrix<f64>> {
    let file = Source::open(path)?;
    let flat: Vec<&str> = file
        .variables()
        .iter()
        .filter(|variable| variable.dimensions.len() == 2 && variable.dtype != NcType::Char)
        .map(NcVariable::name)
        .collect();
    let variable = match (variable, &flat[..]) {
        (Some(name), _) | (None, &[name]) if flat.contains(&name) => file.variable(name)?,
        _ => {
            return Err(file.bad(
                "the matrix is not a clear choice",
                &format!("Name one of its two-dimensional variables: {}.", prose_list(&flat)),
            ));
        }
    };
    let sizes = sizes(variable);
    Ok(MatrixRef::new(&file.read_whole(variable)?, sizes[1], sizes[0])?.transposed())
}

fn sizes(variable: &NcVariable) -> Vec<usize> {
    variable.dimensions.iter().map(|dimension| dimension.size as usize).collect()
}

fn text(variable: &NcVariable, attribute: &str) -> String {
    variable
        .attribute(attribute)
        .and_then(|attribute| attribute.value.as_string())
        .unwrap_or_default()
}

/// An open file, whose errors name it.
struct Source {
    file: NcFile,
    path: PathBuf,
    length: u64,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let length =
            std::fs::metadata(path).map_err(|error| Error::io("read", path, &error))?.len();
        let file = NcFile::open(path)
            .and_then(|file| file.variables().map(drop).map(|()| file))
            .map_err(|error| damaged(path, error))?;
        Ok(Self { file, path: path.into(), length })
    }

    fn bad(&self, cause: &str, remedy: &str) -> Error {
        Error::input(cause, remedy).at(self.path.display())
    }

    fn variables(&self) -> &[NcVariable] {
        self.file.variables().unwrap_or_default()
    }

    fn variable(&self, name: &str) -> Result<&NcVariable> {
        let Some(variable) = self.variables().iter().find(|variable| variable.name == name) else {
            let names: Vec<&str> = self.variables().iter().map(NcVariable::name).collect();
            return Err(self.bad(
                &format!("no variable \"{name}\""),
                &format!("The file has {}.{}", prose_list(&names), suggestion(name, &names)),
            ));
        };
        self.require_room(variable).map(|()| variable)
    }

    /// Deflate packs at most about a thousand bytes into one.
    fn require_room(&self, variable: &NcVariable) -> Result<()> {
        let count: f64 =
            variable.dimensions.iter().map(|dimension| dimension.size as f64).product();
        let room = if self.file.as_classic().is_some() {
            self.length as f64
        } else {
            1e3 * self.length as f64 + 1e7
        };
        if count > room || count == 0.0 {
            return Err(damaged(
                &self.path,
                format!(
                    "\"{}\" is said to have {count} values, in a file of {} bytes",
                    variable.name, self.length
                ),
            ));
        }
        Ok(())
    }

    fn read_whole(&self, variable: &NcVariable) -> Result<Vec<f64>> {
        self.require_room(variable)?;
        self.read(variable, &sizes(variable).into_iter().map(|size| 0..size).collect::<Vec<_>>())
    }

    /// A block of values with the last dimension fastest. They are masked first, and then unpacked.
    fn read(&self, variable: &NcVariable, ranges: &[Range<usize>]) -> Result<Vec<f64>> {
        let selections = ranges
            .iter()
            .map(|range| NcSliceInfoElem::Slice {
                start: range.start as u64,
                end: range.end as u64,
                step: 1,
            })
            .collect();
        let raw = self
            .file
            .read_variable_slice_as_f64(&variable.name, &NcSliceInfo { selections })
            .map_err(|error| damaged(&self.path, error))?;
        let numbers = |name: &str| {
            variable
                .attribute(name)
                .and_then(|attribute| attribute.value.as_f64_vec())
                .unwrap_or_default()
        };
        let number = |name: &str| numbers(name).first().copied();
        let (unwritten, span) = match variable.dtype {
            NcType::Byte => (f64::NAN, 256.0),
            NcType::Short => (-32767.0, 65536.0),
            NcType::Int => (-2147483647.0, 4294967296.0),
            NcType::Float | NcType::Double => (9.969209968386869e36, 0.0),
            _ => (f64::NAN, 0.0),
        };
        let span = if text(variable, "_Unsigned") == "true" { span } else { 0.0 };
        // An attribute may have another type than its variable.
        let stored = |value: f64| {
            if variable.dtype == NcType::Float {
                f64::from(value as f32)
            } else if value < 0.0 {
                value + span
            } else {
                value
            }
        };
        let missing: Vec<f64> = numbers("missing_value")
            .into_iter()
            .chain([number("_FillValue").unwrap_or(unwritten)])
            .map(stored)
            .collect();
        let low = number("valid_range").or(number("valid_min")).map_or(f64::MIN, stored);
        let high =
            numbers("valid_range").get(1).copied().or(number("valid_max")).map_or(f64::MAX, stored);
        let (scale, offset) =
            (number("scale_factor").unwrap_or(1.0), number("add_offset").unwrap_or(0.0));
        // Some archives give the valid range of packed integers as floats, and then mean the unpacked values.
        let limits = ["valid_range", "valid_min", "valid_max"]
            .into_iter()
            .filter_map(|name| variable.attribute(name));
        let is_float = |attribute: &netcdf_reader::NcAttribute| {
            matches!(
                attribute.value,
                netcdf_reader::NcAttrValue::Floats(_) | netcdf_reader::NcAttrValue::Doubles(_)
            )
        };
        let unpacked_limits = !matches!(variable.dtype, NcType::Float | NcType::Double)
            && limits.into_iter().any(is_float);
        let unpack = |&raw: &f64| {
            let (packed, value) = (stored(raw), stored(raw) * scale + offset);
            let valid = (low..=high).contains(if unpacked_limits { &value } else { &packed });
            if valid && !missing.contains(&packed) { value } else { f64::NAN }
        };
        let values: Vec<f64> = raw.iter().map(unpack).collect();
        match values.len() == ranges.iter().map(Range::len).product() {
            true => Ok(values),
            false => Err(damaged(
                &self.path,
                format!("\"{}\" holds fewer values than its dimensions say", variable.name),
            )),
        }
    }
}

fn damaged(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::input(
        format!("{} cannot be read as NetCDF: {error}", path.display()),
        "If it was cut short, copy it again. Otherwise save it again with nccopy or xarray.",
    )
}
