use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::path::Path;
use varda_core::{Error, Result};

/// Reads a text file in UTF-8, UTF-16 or Windows-1252. Every kind of line end becomes `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
    Ok(decode(&bytes).map_err(|error| error.at(path.display()))?.0)
}

/// The text, and the name of its encoding.
pub(crate) fn decode(bytes: &[u8]) -> Result<(String, &'static str)> {
    // Without a byte-order mark, UTF-16 shows by the zero half of each plain character.
    let head = &bytes[..bytes.len().min(2000)];
    let zeros = |first: usize| {
        4 * head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() > head.len()
    };
    let guessed = [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|guess| zeros(guess.0))
        .map(|guess| (guess.1, 0));
    let fallback =
        if std::str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { WINDOWS_1252 };
    let (encoding, mark) = Encoding::for_bom(bytes).or(guessed).unwrap_or((fallback, 0));
    match encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .filter(|text| !text.contains('\0'))
    {
        Some(text) => {
            // Old DOS programs end a file with Ctrl-Z.
            let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
            Ok((text.replace("\r\n", "\n").replace('\r', "\n"), encoding.name()))
        }
        None => Err(Error::input(
            "the file is not text, or is damaged",
            "Save it as CSV in UTF-8, or as .xlsx.",
        )),
    }
}
