//! NumPy's .npy arrays.

use npyz::{DType, NpyFile, NpyHeader, Order, TypeChar};
use std::path::Path;
use varda_core::{Error, Matrix, MatrixRef, Result};

/// Reads a two-dimensional .npy array of `float32` or `float64`, in C or Fortran order.
pub fn read_npy(path: &Path) -> Result<Matrix<f64>> {
    parse(&std::fs::read(path).map_err(|error| Error::io("read", path, &error))?)
        .map_err(|error| error.at(path.display()))
}

fn parse(bytes: &[u8]) -> Result<Matrix<f64>> {
    let bad = |cause: &str| {
        Error::input(cause, "Save a two-dimensional array of floats with numpy.save.")
    };
    // The header's own length, its nesting and its sizes are bounded before a general parser sees them.
    let (start, length) = match bytes {
        [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _, a, b, ..] => {
            (10, usize::from(u16::from_le_bytes([*a, *b])))
        }
        [0x93, b'N', b'U', b'M', b'P', b'Y', _, _, a, b, c, d, ..] => {
            (12, u32::from_le_bytes([*a, *b, *c, *d]) as usize)
        }
        _ => return Err(bad("this is not a .npy file")),
    };
    let text =
        bytes[start..].get(..length).ok_or_else(|| bad("the file ends inside its header"))?;
    if text.iter().filter(|byte| b"([{".contains(byte)).count() != 2 {
        return Err(bad("the array is not a plain one of numbers"));
    }
    let numbers = text
        .split(|byte| !byte.is_ascii_digit())
        .filter_map(|digits| std::str::from_utf8(digits).ok()?.parse::<f64>().ok());
    if numbers.map(|number| number.max(1.0)).product::<f64>() > 1e18 {
        return Err(bad("the header promises more values than the file holds"));
    }
    let mut data = bytes;
    let header = NpyHeader::from_reader(&mut data)
        .map_err(|error| bad(&format!("the header cannot be read: {error}")))?;
    let &[rows, cols] = header.shape() else {
        return Err(bad(&format!("the array has the shape {:?}", header.shape())));
    };
    let width = match header.dtype() {
        DType::Plain(kind)
            if kind.type_char() == TypeChar::Float && [4, 8].contains(&kind.size_field()) =>
        {
            kind.size_field()
        }
        other => return Err(bad(&format!("the array holds {}", other.descr()))),
    };
    if rows * cols == 0 || rows * cols * width != data.len() as u64 {
        return Err(bad(&format!(
            "the header promises {rows} × {cols} values of {width} bytes, and the file holds {} bytes",
            data.len()
        )));
    }
    let (order, file, rows, cols) =
        (header.order(), NpyFile::with_header(header, data), rows as usize, cols as usize);
    let values = if width == 8 {
        file.into_vec::<f64>()
    } else {
        file.into_vec::<f32>().map(|values| values.into_iter().map(f64::from).collect())
    };
    let values = values.map_err(|error| bad(&format!("the values cannot be read: {error}")))?;
    if order == Order::Fortran {
        Matrix::from_vec(values, rows, cols)
    } else {
        Ok(MatrixRef::new(&values, cols, rows)?.transposed())
    }
}
