//! Words and numbers for messages.

/// Joins words as prose: "a, b and c". A long list is cut short.
pub fn prose_list<S: AsRef<str>>(words: &[S]) -> String {
    const SHOWN: usize = 12;
    let head =
        |count: usize| words[..count].iter().map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    match words.len() {
        0 => "none".into(),
        1 => head(1),
        n if n <= SHOWN => format!("{} and {}", head(n - 1), words[n - 1].as_ref()),
        n => format!("{} and {} more", head(SHOWN), n - SHOWN),
    }
}

/// The sentence "Did you mean …?", with a space before it, if one of `known` is close to `name`.
pub fn suggestion<S: AsRef<str>>(name: &str, known: &[S]) -> String {
    let short = |text: &str| text.chars().take(100).collect::<String>().to_lowercase();
    let name = short(name);
    let likeness = |word: &str| strsim::jaro_winkler(&name, &short(word));

    let scored = known.iter().map(AsRef::as_ref).map(|word| (likeness(word), word));
    match scored.max_by(|(a, _), (b, _)| a.total_cmp(b)) {
        Some((score, best)) if score > 0.8 => format!(" Did you mean \"{best}\"?"),
        _ => String::new(),
    }
}

/// A number to some significant digits, for people to read.
pub fn rounded(value: f64, digits: usize) -> String {
    match value.abs() {
        size if !size.is_finite() => "–".into(),
        0.0 => "0".into(),
        size if (1e-4..1e7).contains(&size) => {
            let decimals = (digits as f64 - 1.0 - size.log10().floor()).max(0.0) as usize;
            format!("{value:.decimals$}")
        }
        _ => format!("{value:.*e}", digits - 1),
    }
}

/// The number that [`rounded`] prints, or `value` itself if that is not finite.
pub fn round_to(value: f64, digits: usize) -> f64 {
    rounded(value, digits).parse().unwrap_or(value)
}
