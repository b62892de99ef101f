use netcdf_writer::{NcAttrValue, NcFileBuilder, NcWriteOptions};
use proptest::prelude::*;
use std::path::{Path, PathBuf};
use varda_core::Matrix;
use varda_io::*;

fn save(folder: &Path, name: &str, bytes: &[u8]) -> PathBuf {
    std::fs::write(folder.join(name), bytes).unwrap();
    folder.join(name)
}

fn npy(descr: &str, order: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data]
        .concat()
}

#[test]
fn npy_arrays_read_alike_in_either_order_and_precision() {
    let (folder, expected) =
        (tempfile::tempdir().unwrap(), Matrix::from_fn(2, 3, |row, col| (3 * row + col) as f64));
    let by_rows =
        npy("<f8", "False", "2, 3", &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0].map(f64::to_le_bytes).concat());
    let by_columns =
        npy(">f4", "True", "2, 3", &[0.0, 3.0, 1.0, 4.0, 2.0, 5.0].map(f32::to_be_bytes).concat());
    for bytes in [by_rows, by_columns] {
        assert_eq!(read_npy(&save(folder.path(), "a.npy", &bytes)).unwrap(), expected);
    }
    for shape in ["100000, 100000", "99999999999, 99999999999"] {
        assert!(
            read_npy(&save(folder.path(), "a.npy", &npy("<f8", "False", shape, &[0; 8])))
                .unwrap_err()
                .cause()
                .contains("promises")
        );
    }
}

/// Packed integers in the order (lon, member, depth, lat), with one fill value. Unpacked, a value is 10 + index/2.
fn packed(options: NcWriteOptions, compressed: bool, east: f64) -> Vec<u8> {
    let mut file = NcFileBuilder::new();
    let axes = [
        ("x", "degrees_east", vec![350.0, 0.0, east]),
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
    if compressed {
        file.set_variable_chunking(variable, vec![2, 1, 2, 1]).unwrap();
        file.set_variable_deflate(variable, Some(4), true).unwrap();
    }
    file.write_variable(variable, &(0..24).collect::<Vec<i16>>()).unwrap();
    file.to_vec(options).unwrap().1
}

fn open(path: PathBuf, along: &str) -> varda_core::Result<Fields> {
    Fields::open(Members::Dimension(path, along.into()), &["temp"])
}

fn shown(matrix: &Matrix<f64>) -> String {
    format!("{matrix:?}")
}

fn unpacked() -> Matrix<f64> {
    Matrix::from_fn(12, 2, |row, member| match 8 * (row % 3) + 4 * member + row / 3 {
        23 => f64::NAN,
        index => 10.0 + index as f64 / 2.0,
    })
}

#[test]
fn every_netcdf_format_is_masked_unpacked_and_put_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for (options, compressed) in [
        (NcWriteOptions::classic(), false),
        (NcWriteOptions::offset64(), false),
        (NcWriteOptions::cdf5(), false),
        (NcWriteOptions { format: netcdf_writer::NcWriteFormat::Nc4 }, true),
    ] {
        let fields =
            open(save(folder.path(), "a.nc", &packed(options, compressed, 10.0)), "run").unwrap();
        assert_eq!(
            (shown(&fields.read(0..2).unwrap()), fields.latitudes()),
            (shown(&unpacked()), &[5.0, -5.0][..])
        );
    }
}

#[test]
fn what_is_written_band_by_band_reads_back_and_equals_the_stored_sample() {
    let folder = tempfile::tempdir().unwrap();
    let (fields, path) = (
        open(save(folder.path(), "a.nc", &packed(NcWriteOptions::classic(), false, 10.0)), "run")
            .unwrap(),
        folder.path().join("b.nc"),
    );
    fields.create(&path).unwrap();
    [1..2, 0..1].into_iter().for_each(|rows| {
        fields.write(&path, rows.clone(), fields.read(rows).unwrap().view()).unwrap()
    });
    assert!(fields.create(&path).is_err(), "a file that exists is kept");

    for path in [path, Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/io/analysis-1.nc")] {
        assert_eq!(shown(&open(path, "run").unwrap().read(0..2).unwrap()), shown(&unpacked()));
    }
}

#[test]
fn a_bad_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (whole, other) = (
        packed(NcWriteOptions::classic(), false, 10.0),
        packed(NcWriteOptions::classic(), false, 11.0),
    );
    let mut boastful = whole.clone();
    // The size of the first dimension.
    boastful[24] = 0x7f;
    for (name, bytes) in [
        ("cut.nc", &whole[..whole.len() - 9]),
        ("boastful.nc", &boastful),
        ("text.nc", b"lon,lat\n"),
    ] {
        assert!(
            open(save(folder.path(), name, bytes), "run")
                .and_then(|fields| fields.read(0..2))
                .unwrap_err()
                .to_string()
                .contains(name)
        );
    }
    let error = Fields::open(
        Members::Dimension(save(folder.path(), "a.nc", &other), "run".into()),
        &["salt"],
    )
    .unwrap_err()
    .to_string();
    assert!(error.contains("no variable \"salt\"") && error.contains("a.nc"));
    let paths = [10.0, 11.0].map(|east| {
        let path = folder.path().join(format!("{east}.nc"));
        Fields::on_grid(vec![0.0, east], vec![0.0], &["temp"], 1)
            .unwrap()
            .create(&path)
            .map(|()| path)
            .unwrap()
    });
    assert!(
        Fields::open(Members::Files(paths.into()), &["temp"])
            .unwrap_err()
            .cause()
            .contains("11.nc is on another grid")
    );
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_damaged_array_is_read_or_named(form in 0usize..4, changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let folder = tempfile::tempdir().unwrap();
        let mut bytes = match form {
            0 => npy("<f8", "False", "2, 3", &[0; 48]),
            1 => packed(NcWriteOptions::classic(), false, 10.0),
            2 => packed(NcWriteOptions::cdf5(), false, 10.0),
            _ => packed(NcWriteOptions { format: netcdf_writer::NcWriteFormat::Nc4 }, true, 10.0),
        };
        changes.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        let path = save(folder.path(), "damaged", &bytes);
        let read = if form == 0 { read_npy(&path) } else { open(path, "run").and_then(|fields| fields.read(0..fields.rows())) };
        prop_assert!(read.err().is_none_or(|error| error.to_string().contains("damaged")));
    }
}
