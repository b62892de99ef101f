//! NumPy's arrays.

use crate::files::{damage, save, save_damaged};
use proptest::prelude::*;
use varda_core::Matrix;
use varda_io::read_npy;

fn npy(descr: &str, order: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data]
        .concat()
}

#[test]
fn arrays_read_alike_in_either_order_and_precision() {
    let folder = tempfile::tempdir().unwrap();
    let expected = Matrix::from_fn(2, 3, |row, col| (3 * row + col) as f64);
    let by_rows = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0].map(f64::to_le_bytes).concat();
    let by_columns = [0.0, 3.0, 1.0, 4.0, 2.0, 5.0].map(f32::to_be_bytes).concat();

    for bytes in [npy("<f8", "False", "2, 3", &by_rows), npy(">f4", "True", "2, 3", &by_columns)] {
        assert_eq!(read_npy(&save(folder.path(), "a.npy", &bytes)).unwrap(), expected);
    }
}

#[test]
fn a_shape_beyond_the_file_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for shape in ["100000, 100000", "99999999999, 99999999999"] {
        let path = save(folder.path(), "a.npy", &npy("<f8", "False", shape, &[0; 8]));
        assert!(read_npy(&path).unwrap_err().cause().contains("promises"));
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_damaged_array_is_read_or_named(damage in damage()) {
        let folder = tempfile::tempdir().unwrap();
        let path = save_damaged(folder.path(), npy("<f8", "False", "2, 3", &[0; 48]), &damage);
        if let Err(error) = read_npy(&path) {
            prop_assert!(error.to_string().contains("damaged"));
        }
    }
}
