//! Input files with `{{name}}` placeholders.

use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

/// How a value is written. A width of 0 sets no limit.
#[derive(Clone, Copy, Debug)]
enum Format {
    /// Every digit.
    Full,
    /// As many digits as fit.
    Fitted { width: usize },
    /// So many digits after the point.
    Fixed { width: usize, digits: usize },
    /// So many digits after the point, and an exponent.
    Exponent { width: usize, digits: usize },
}

impl Format {
    /// Reads `12`, `12.6f`, `14.6e` or `.6f`.
    fn parse(text: &str) -> Option<Self> {
        let number = |digits: &str| digits.parse().ok().filter(|&number: &usize| number <= 100);
        let Some((width, rest)) = text.split_once('.') else {
            return Some(Self::Fitted { width: number(text)? });
        };
        let width = if width.is_empty() { 0 } else { number(width)? };
        if let Some(digits) = rest.strip_suffix(['e', 'E']) {
            return Some(Self::Exponent { width, digits: number(digits)? });
        }
        let digits = rest.strip_suffix(['f', 'F'])?;
        Some(Self::Fixed { width, digits: number(digits)? })
    }

    /// `None` if the value does not fit.
    fn write(self, value: f64) -> Option<String> {
        let (width, text) = match self {
            Self::Full => (0, format!("{value:?}")),
            Self::Fitted { width } => (width, closest_within(value, width)?),
            Self::Fixed { width, digits } => (width, format!("{value:.digits$}")),
            Self::Exponent { width, digits } => (width, format!("{value:.digits$e}")),
        };
        if width == 0 || text.len() <= width { Some(format!("{text:>width$}")) } else { None }
    }
}

/// The text of at most `width` characters that reads back closest to `value`.
fn closest_within(value: f64, width: usize) -> Option<String> {
    // Fortran reads a field with no point as having implied decimals, so there is always one.
    let forms = |digits: usize| [format!("{value:.digits$}"), format!("{value:.digits$e}")];
    let error = |text: &str| text.parse().map_or(f64::INFINITY, |read: f64| (read - value).abs());
    let fitting = (1..=17).flat_map(forms).filter(|text| text.len() <= width);
    fitting.min_by(|a, b| error(a).total_cmp(&error(b)))
}

#[derive(Clone, Debug)]
enum Part {
    /// Bytes, so that a file in any encoding that extends ASCII keeps its other characters and its
    /// line ends.
    Literal(Vec<u8>),
    Placeholder {
        input: usize,
        format: Format,
    },
}

impl Part {
    /// Reads what stands between `{{` and `}}`.
    fn placeholder(text: &str, names: &[String], line: usize) -> Result<Self> {
        let (name, format) = match text.split_once(':') {
            Some((name, format)) => (name.trim(), Format::parse(format.trim())),
            None => (text.trim(), Some(Format::Full)),
        };
        let Some(input) = names.iter().position(|known| known == name) else {
            return Err(Error::input(
                format!("the placeholder \"{name}\" on line {line} names no unknown"),
                format!("The unknowns are {}.{}", prose_list(names), suggestion(name, names)),
            ));
        };
        let Some(format) = format else {
            return Err(Error::input(
                format!("the placeholder \"{text}\" on line {line} has a bad format"),
                "Write it like {{k:12}}, {{k:12.6f}} or {{k:14.6e}}.",
            ));
        };
        Ok(Self::Placeholder { input, format })
    }
}

/// What comes before the first `mark`, and what comes after it.
fn split_at_mark<'a>(bytes: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let start = bytes.windows(mark.len()).position(|window| window == mark)?;
    Some((&bytes[..start], &bytes[start + mark.len()..]))
}

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    parts: Vec<Part>,
}

impl Template {
    pub fn parse(mut bytes: &[u8], names: &[String]) -> Result<Self> {
        if bytes.contains(&0) {
            return Err(Error::input("a template is not plain text", "Save it in UTF-8 or ASCII."));
        }

        let mut parts = Vec::new();
        let mut line = 1;
        while let Some((literal, opened)) = split_at_mark(bytes, b"{{") {
            line += line_ends(literal);
            let Some((inside, rest)) = split_at_mark(opened, b"}}") else {
                let cause = format!("the {{{{ on line {line} is never closed");
                return Err(Error::input(cause, "End it with }}."));
            };
            parts.push(Part::Literal(literal.to_vec()));
            parts.push(Part::placeholder(&String::from_utf8_lossy(inside), names, line)?);
            line += line_ends(inside);
            bytes = rest;
        }
        parts.push(Part::Literal(bytes.to_vec()));
        Ok(Self { parts })
    }

    pub fn fill(&self, values: &[f64]) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for part in &self.parts {
            match part {
                Part::Literal(literal) => bytes.extend(literal),
                Part::Placeholder { input, format } => {
                    let value = values[*input];
                    let text = format.write(value).ok_or_else(|| {
                        Error::run(format!("{value} does not fit its width in a template"))
                    })?;
                    bytes.extend(text.bytes());
                }
            }
        }
        Ok(bytes)
    }
}
