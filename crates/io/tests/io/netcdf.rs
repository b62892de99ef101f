//! NetCDF fields, against files from another writer.

use crate::files::{damage, save, save_damaged};
use netcdf_writer::{NcAttrValue, NcFileBuilder, NcWriteFormat, NcWriteOptions};
use proptest::prelude::*;
use std::path::{Path, PathBuf};
use varda_core::{Matrix, Result};
use varda_io::{Fields, Members};

/// Packed integers in the order (lon, member, depth, lat), with one fill value. Unpacked, a value
/// is 10 + index/2. NetCDF-4 is compressed.
fn packed(options: NcWriteOptions) -> Vec<u8> {
    let mut file = NcFileBuilder::new();
    let axes = [
        ("x", "degrees_east", vec![350.0, 0.0, 10.0]),
        ("run", "1", vec![7.0, 8.0]),
        ("depth", "m", vec![0.0, 50.0]),
        ("y", "degree_N", vec![5.0, -5.0]),
    ]
    .map(|(name, units, values)| {
        let dimension = file.add_dimension(name, values.len() as u64).unwrap();
        let variable = file.add_variable::<f64>(name, &[dimension]).unwrap();
        file.add_variable_attribute(variable, "units", NcAttrValue::Chars(units.into())).unwrap();
        file.write_variable(variable, &values).unwrap();
        dimension
    });

    let variable = file.add_variable::<i16>("temp", &axes).unwrap();
    for (name, value) in [
        ("scale_factor", NcAttrValue::Doubles(vec![0.5])),
        ("add_offset", NcAttrValue::Doubles(vec![10.0])),
        ("missing_value", NcAttrValue::Shorts(vec![23])),
    ] {
        file.add_variable_attribute(variable, name, value).unwrap();
    }
    if matches!(options.format, NcWriteFormat::Nc4) {
        file.set_variable_chunking(variable, vec![2, 1, 2, 1]).unwrap();
        file.set_variable_deflate(variable, Some(4), true).unwrap();
    }
    file.write_variable(variable, &(0..24).collect::<Vec<i16>>()).unwrap();
    let (_, bytes) = file.to_vec(options).unwrap();
    bytes
}

fn in_every_format() -> [Vec<u8>; 4] {
    let netcdf4 = NcWriteOptions { format: NcWriteFormat::Nc4 };
    [NcWriteOptions::classic(), NcWriteOptions::offset64(), NcWriteOptions::cdf5(), netcdf4]
        .map(packed)
}

fn open(path: PathBuf) -> Result<Fields> {
    Fields::open(Members::Dimension(path, "run".into()), &["temp"])
}

fn read_all(path: PathBuf) -> Result<Matrix<f64>> {
    let fields = open(path)?;
    fields.read(0..fields.rows())
}

/// The file holds the values of [`packed`]. They are compared as text, in which NaN equals NaN.
fn assert_holds_the_sample(path: PathBuf) {
    let expected =
        Matrix::from_fn(12, 2, |row, member| match 8 * (row % 3) + 4 * member + row / 3 {
            23 => f64::NAN,
            index => 10.0 + index as f64 / 2.0,
        });
    assert_eq!(format!("{:?}", read_all(path).unwrap()), format!("{expected:?}"));
}

#[test]
fn every_format_is_masked_unpacked_and_put_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for bytes in in_every_format() {
        let path = save(folder.path(), "a.nc", &bytes);
        assert_eq!(open(path.clone()).unwrap().latitudes(), [5.0, -5.0]);
        assert_holds_the_sample(path);
    }
}

#[test]
fn what_is_written_band_by_band_reads_back_and_equals_the_stored_sample() {
    let folder = tempfile::tempdir().unwrap();
    let fields = open(save(folder.path(), "a.nc", &packed(NcWriteOptions::classic()))).unwrap();
    let path = folder.path().join("b.nc");

    fields.create(&path).unwrap();
    for rows in [1..2, 0..1] {
        let band = fields.read(rows.clone()).unwrap();
        fields.write(&path, rows, band.view()).unwrap();
    }

    assert!(fields.create(&path).is_err(), "a file that exists is kept");
    assert_holds_the_sample(path);
    assert_holds_the_sample(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/io/analysis-1.nc"));
}

#[test]
fn a_bad_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let whole = packed(NcWriteOptions::classic());
    let mut boastful = whole.clone();
    // The size of the first dimension.
    boastful[24] = 0x7f;

    for (name, bytes) in [
        ("cut.nc", &whole[..whole.len() - 9]),
        ("boastful.nc", &boastful),
        ("text.nc", b"lon,lat\n"),
    ] {
        let error = read_all(save(folder.path(), name, bytes)).unwrap_err();
        assert!(error.to_string().contains(name), "{error}");
    }
}

#[test]
fn a_missing_variable_is_named_with_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = save(folder.path(), "a.nc", &packed(NcWriteOptions::classic()));

    let members = Members::Dimension(path, "run".into());
    let error = Fields::open(members, &["salt"]).unwrap_err().to_string();
    assert!(error.contains("no variable \"salt\"") && error.contains("a.nc"), "{error}");
}

#[test]
fn a_member_on_another_grid_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let paths = [10.0, 11.0].map(|east| {
        let path = folder.path().join(format!("{east}.nc"));
        let fields = Fields::on_grid(vec![0.0, east], vec![0.0], &["temp"], 1).unwrap();
        fields.create(&path).unwrap();
        path
    });

    let error = Fields::open(Members::Files(paths.into()), &["temp"]).unwrap_err();
    assert!(error.cause().contains("11.nc is on another grid"), "{error}");
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_damaged_file_is_read_or_named(format in 0usize..4, damage in damage()) {
        let folder = tempfile::tempdir().unwrap();
        let path = save_damaged(folder.path(), in_every_format()[format].clone(), &damage);
        if let Err(error) = read_all(path) {
            prop_assert!(error.to_string().contains("damaged"));
        }
    }
}
