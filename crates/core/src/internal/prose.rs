//! Wording for error messages.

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
    let scored =
        known.iter().map(|k| (strsim::jaro_winkler(&short(name), &short(k.as_ref())), k.as_ref()));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, best)) if score > 0.8 => format!(" Did you mean \"{best}\"?"),
        _ => String::new(),
    }
}
