//! Numbers as people and programs write them.

/// The mark between the whole part and the fraction. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

pub(crate) fn is_missing(cell: &str) -> bool {
    let words = ["", "NA", "N/A", "NaN", "-NaN", "#N/A", "null", "-", "--", "–", "—"];
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// The value of a cell, if it is a well-formed number with this decimal mark.
pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let (mark, thousands) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let finite = |text: &str| text.parse().ok().filter(|value: &f64| value.is_finite());
    if let Some(value) =
        (decimal == Decimal::Point || !cell.contains('.')).then(|| finite(cell)).flatten()
    {
        return Some(value);
    }
    let cell = cell.replace('−', "-").replace(['D', 'd'], "e");
    let digits = cell.strip_prefix(['+', '-']).unwrap_or(&cell);
    let (whole, rest) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));
    let groups: Vec<&str> =
        whole.split([thousands, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    let leading = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    if rest.contains(thousands)
        || (groups.len() > 1 && !(leading && groups[1..].iter().all(|group| group.len() == 3)))
    {
        return None;
    }
    finite(&format!(
        "{}{}{}",
        &cell[..cell.len() - digits.len()],
        groups.concat(),
        rest.replace(mark, ".")
    ))
}

/// The decimal mark of the first cell that can be read in one way only.
pub(crate) fn evidence<'a>(cells: impl Iterator<Item = &'a str>) -> Option<Decimal> {
    cells.filter(|cell| cell.contains(['.', ','])).find_map(|cell| {
        match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
            (Some(_), None) => Some(Decimal::Point),
            (None, Some(_)) => Some(Decimal::Comma),
            _ => None,
        }
    })
}
