//! Text in the encodings that spreadsheets and loggers write.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::path::Path;
use varda_core::{Error, Result};

/// Reads a text file in UTF-8, UTF-16 or Windows-1252. Every kind of line end becomes `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
    let (text, _) = decode(&bytes).map_err(|error| error.at(path.display()))?;
    Ok(text)
}

/// The encoding of a text that has no byte-order mark.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    // UTF-16 shows by the zero half of each plain character.
    let head = &bytes[..bytes.len().min(2000)];
    let is_mostly_zero = |half: usize| {
        let zeros = head.iter().skip(half).step_by(2).filter(|&&byte| byte == 0).count();
        4 * zeros > head.len()
    };
    if is_mostly_zero(1) {
        UTF_16LE
    } else if is_mostly_zero(0) {
        UTF_16BE
    } else if std::str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}

/// The text, and the name of its encoding.
pub(crate) fn decode(bytes: &[u8]) -> Result<(String, &'static str)> {
    let (encoding, mark_length) =
        Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_length..]);
    let Some(text) = text.filter(|text| !text.contains('\0')) else {
        let remedy = "Save it as CSV in UTF-8, or as .xlsx.";
        return Err(Error::input("the file is not text, or is damaged", remedy));
    };

    // Old DOS programs end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok((text.replace("\r\n", "\n").replace('\r', "\n"), encoding.name()))
}
