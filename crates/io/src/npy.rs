//! NumPy's .npy arrays.

use npyz::{DType, NpyFile, NpyHeader, Order, TypeChar};
use std::path::Path;
use varda_core::{Error, Matrix, MatrixRef, Result};

/// Reads a two-dimensional .npy array of `float32` or `float64`, in C or Fortran order.
pub fn read_npy(path: &Path) -> Result<Matrix<f64>> {
    let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
    parse(&bytes).map_err(|error| error.at(path.display()))
}

fn bad(cause: impl Into<String>) -> Error {
    Error::input(cause, "Save a two-dimensional array of floats with numpy.save.")
}

/// The header's text. Its length takes two bytes in version 1, and four in later ones.
fn header_text(bytes: &[u8]) -> Result<&[u8]> {
    let text = match bytes.strip_prefix(b"\x93NUMPY") {
        Some([1, _, a, b, rest @ ..]) => rest.get(..usize::from(u16::from_le_bytes([*a, *b]))),
        Some([_, _, a, b, c, d, rest @ ..]) => {
            rest.get(..u32::from_le_bytes([*a, *b, *c, *d]) as usize)
        }
        _ => return Err(bad("this is not a .npy file")),
    };
    text.ok_or_else(|| bad("the file ends inside its header"))
}

/// Bounds the header's nesting and its sizes, before a general parser sees them.
fn check_header(text: &[u8]) -> Result<()> {
    // A plain array's header has the brace of its dictionary, and the bracket of its shape.
    if text.iter().filter(|byte| b"([{".contains(byte)).count() != 2 {
        return Err(bad("the array is not a plain one of numbers"));
    }
    let numbers = text
        .split(|byte| !byte.is_ascii_digit())
        .filter_map(|digits| std::str::from_utf8(digits).ok()?.parse::<f64>().ok());
    if numbers.map(|number| number.max(1.0)).product::<f64>() > 1e18 {
        return Err(bad("the header promises more values than the file holds"));
    }
    Ok(())
}

/// The bytes of one value: 4 or 8.
fn float_width(header: &NpyHeader) -> Result<u64> {
    match header.dtype() {
        DType::Plain(kind)
            if kind.type_char() == TypeChar::Float && [4, 8].contains(&kind.size_field()) =>
        {
            Ok(kind.size_field())
        }
        other => Err(bad(format!("the array holds {}", other.descr()))),
    }
}

fn parse(bytes: &[u8]) -> Result<Matrix<f64>> {
    check_header(header_text(bytes)?)?;
    let mut data = bytes;
    let header = NpyHeader::from_reader(&mut data)
        .map_err(|error| bad(format!("the header cannot be read: {error}")))?;

    let &[rows, cols] = header.shape() else {
        return Err(bad(format!("the array has the shape {:?}", header.shape())));
    };
    let width = float_width(&header)?;
    if rows * cols == 0 || rows * cols * width != data.len() as u64 {
        return Err(bad(format!(
            "the header promises {rows} × {cols} values of {width} bytes, and the file holds {} \
             bytes",
            data.len()
        )));
    }

    let order = header.order();
    let file = NpyFile::with_header(header, data);
    let values = if width == 8 {
        file.into_vec::<f64>()
    } else {
        file.into_vec::<f32>().map(|values| values.into_iter().map(f64::from).collect())
    };
    let values = values.map_err(|error| bad(format!("the values cannot be read: {error}")))?;

    if order == Order::Fortran {
        Matrix::from_vec(values, rows as usize, cols as usize)
    } else {
        Ok(MatrixRef::new(&values, cols as usize, rows as usize)?.transposed())
    }
}
