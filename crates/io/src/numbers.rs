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

fn finite(text: &str) -> Option<f64> {
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Whether these are one run of digits, or thousands: 1 to 3 digits, and then groups of 3.
fn is_well_grouped(groups: &[&str]) -> bool {
    let [leading, others @ ..] = groups else { return false };
    let leads_well = (1..=3).contains(&leading.len()) && !leading.starts_with('0');
    others.is_empty() || (leads_well && others.iter().all(|group| group.len() == 3))
}

/// The value of a cell, if it is a well-formed number with this decimal mark.
pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    // Most cells are written as Rust reads them.
    if (decimal == Decimal::Point || !cell.contains('.'))
        && let Some(value) = finite(cell)
    {
        return Some(value);
    }

    let mark = if decimal == Decimal::Point { '.' } else { ',' };
    let thousands = if decimal == Decimal::Point { ',' } else { '.' };
    // Typesetters have their own minus sign, and Fortran writes an exponent with D.
    let cell = cell.replace('−', "-").replace(['D', 'd'], "e");
    let digits = cell.strip_prefix(['+', '-']).unwrap_or(&cell);
    let sign = &cell[..cell.len() - digits.len()];
    let (whole, rest) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));

    let groups: Vec<&str> =
        whole.split([thousands, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    if rest.contains(thousands) || !is_well_grouped(&groups) {
        return None;
    }
    finite(&format!("{sign}{}{}", groups.concat(), rest.replace(mark, ".")))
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
