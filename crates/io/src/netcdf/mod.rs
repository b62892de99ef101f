//! NetCDF files, with the CF conventions for missing and packed values.

mod fields;
mod grid;
mod header;
mod packing;
mod read;
mod source;
mod write;

pub use fields::{Fields, Members};

use netcdf_reader::{NcType, NcVariable};
use source::{Source, sizes};
use std::path::Path;
use varda_core::internal::prose_list;
use varda_core::{Matrix, MatrixRef, Result};

/// Reads a two-dimensional variable of a NetCDF file: the one that is named, or else the only one.
/// Its first dimension gives the rows, and missing values become NaN.
pub fn read_netcdf_matrix(path: &Path, variable: Option<&str>) -> Result<Matrix<f64>> {
    let file = Source::open(path)?;
    let matrices: Vec<&str> = file
        .variables()
        .iter()
        .filter(|variable| variable.dimensions.len() == 2 && variable.dtype != NcType::Char)
        .map(NcVariable::name)
        .collect();
    let variable = match (variable, &matrices[..]) {
        (Some(name), _) | (None, &[name]) if matrices.contains(&name) => file.variable(name)?,
        _ => {
            let remedy =
                format!("Name one of its two-dimensional variables: {}.", prose_list(&matrices));
            return Err(file.bad("the matrix is not a clear choice", &remedy));
        }
    };

    // The file holds the matrix row by row, which is its transpose column by column.
    let sizes = sizes(variable);
    let values = file.read_whole(variable)?;
    Ok(MatrixRef::new(&values, sizes[1], sizes[0])?.transposed())
}
