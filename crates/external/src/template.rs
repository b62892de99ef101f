//! Input files with `{{name}}` placeholders.

use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};

#[derive(Clone, Copy, Debug)]
enum Format {
    /// Every digit.
    Full,
    /// As many digits as fit this width.
    Width(usize),
    /// A width, and the digits after the point.
    Fixed(usize, usize),
    Exponent(usize, usize),
}

impl Format {
    fn parse(text: &str) -> Option<Self> {
        let number = |digits: &str| digits.parse().ok().filter(|&number: &usize| number <= 100);
        let Some((width, rest)) = text.split_once('.') else {
            return number(text).map(Self::Width);
        };
        let width = if width.is_empty() { 0 } else { number(width)? };
        match rest.strip_suffix(['e', 'E']) {
            Some(digits) => Some(Self::Exponent(width, number(digits)?)),
            None => Some(Self::Fixed(width, number(rest.strip_suffix(['f', 'F'])?)?)),
        }
    }

    /// `None` if the value does not fit.
    fn write(self, value: f64) -> Option<String> {
        let (width, text) = match self {
            Self::Full => (0, format!("{value:?}")),
            Self::Fixed(width, digits) => (width, format!("{value:.digits$}")),
            Self::Exponent(width, digits) => (width, format!("{value:.digits$e}")),
            Self::Width(width) => {
                // Fortran reads a field with no point as having implied decimals, so there is always one.
                let forms = (1..=17)
                    .flat_map(|digits| [format!("{value:.digits$}"), format!("{value:.digits$e}")]);
                let error = |text: &String| {
                    text.parse().map_or(f64::INFINITY, |read: f64| (read - value).abs())
                };
                (
                    width,
                    forms
                        .filter(|text| text.len() <= width)
                        .min_by(|a, b| error(a).total_cmp(&error(b)))?,
                )
            }
        };
        (width == 0 || text.len() <= width).then(|| format!("{text:>width$}"))
    }
}

/// Bytes, so that a file in any encoding that extends ASCII keeps its other characters and its line ends.
#[derive(Clone, Debug)]
pub(crate) struct Template {
    parts: Vec<(Vec<u8>, usize, Format)>,
    tail: Vec<u8>,
}

impl Template {
    pub fn parse(bytes: &[u8], names: &[String]) -> Result<Self> {
        let find = |bytes: &[u8], mark: &[u8]| bytes.windows(2).position(|pair| pair == mark);
        if bytes.contains(&0) {
            return Err(Error::input("a template is not plain text", "Save it in UTF-8 or ASCII."));
        }
        let (mut parts, mut rest) = (Vec::new(), bytes);
        while let Some(open) = find(rest, b"{{") {
            let line = || {
                bytes[..bytes.len() - rest.len() + open]
                    .iter()
                    .filter(|&&byte| byte == b'\n')
                    .count()
                    + 1
            };
            let length = find(&rest[open..], b"}}").ok_or_else(|| {
                Error::input(
                    format!("the {{{{ on line {} is never closed", line()),
                    "End it with }}.",
                )
            })?;
            let inside = String::from_utf8_lossy(&rest[open + 2..open + length]);
            let (name, format) = inside
                .split_once(':')
                .map_or((inside.trim(), None), |(name, format)| (name.trim(), Some(format.trim())));
            let index = names.iter().position(|known| known == name).ok_or_else(|| {
                Error::input(
                    format!("the placeholder \"{name}\" on line {} names no unknown", line()),
                    format!("The unknowns are {}.{}", prose_list(names), suggestion(name, names)),
                )
            })?;
            let format = format.map_or(Some(Format::Full), Format::parse).ok_or_else(|| {
                Error::input(
                    format!("the placeholder \"{inside}\" on line {} has a bad format", line()),
                    "Write it like {{k:12}}, {{k:12.6f}} or {{k:14.6e}}.",
                )
            })?;
            parts.push((rest[..open].to_vec(), index, format));
            rest = &rest[open + length + 2..];
        }
        Ok(Self { parts, tail: rest.to_vec() })
    }

    pub fn fill(&self, values: &[f64]) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for (before, index, format) in &self.parts {
            let text = format.write(values[*index]).ok_or_else(|| {
                Error::run(format!("{} does not fit its width in a template", values[*index]))
            })?;
            bytes.extend(before.iter().chain(text.as_bytes()));
        }
        bytes.extend(&self.tail);
        Ok(bytes)
    }
}
