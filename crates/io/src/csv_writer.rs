//! Writes CSV files that are safe to open in a spreadsheet.

/// A CSV file in the making.
pub struct Csv {
    writer: csv::Writer<Vec<u8>>,
}

impl Csv {
    /// A file that begins with this header.
    pub fn new(header: &[impl AsRef<str>]) -> Self {
        let writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
        let mut csv = Self { writer };
        csv.row(header, []);
        csv
    }

    /// Adds a row of texts, and then numbers. A number that is not finite is left empty.
    pub fn row(&mut self, texts: &[impl AsRef<str>], numbers: impl IntoIterator<Item = f64>) {
        let texts = texts.iter().map(|text| inert(text.as_ref()));
        // Writing to memory cannot fail.
        let _ = self.writer.write_record(texts.chain(numbers.into_iter().map(exact)));
    }

    /// The file's contents.
    pub fn finish(self) -> Vec<u8> {
        self.writer.into_inner().unwrap_or_default()
    }
}

/// Puts an apostrophe before a text that a spreadsheet would run as a formula.
fn inert(text: &str) -> String {
    let is_live = text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']);
    if is_live && text.parse::<f64>().is_err() { format!("'{text}") } else { text.to_string() }
}

/// Every digit of a number, or nothing if it is not finite.
pub fn exact(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => String::new(),
        size if size == 0.0 || (1e-5..1e16).contains(&size) => value.to_string(),
        _ => format!("{value:e}"),
    }
}
