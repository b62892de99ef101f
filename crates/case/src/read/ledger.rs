//! What became of each key of a case. Readers write it by asking, so no list of keys is kept.

use indexmap::IndexMap;

/// What became of a key that a reader knows.
#[derive(Clone, PartialEq)]
pub enum Fate {
    /// Its value has not been read.
    Unread,
    Used,
    /// It was read, but has no effect, for this reason.
    Ignored(String),
}

/// For each section, by its path, the keys that were asked for.
#[derive(Default)]
pub struct Ledger(IndexMap<Vec<String>, IndexMap<String, Fate>>);

impl Ledger {
    /// A key's fate only moves on: from unread, to used, to ignored.
    pub fn note(&mut self, path: &[String], key: &str, fate: Fate) {
        if !self.0.contains_key(path) {
            self.0.insert(path.to_vec(), IndexMap::new());
        }
        let known = self.0[path].entry(key.into()).or_insert(Fate::Unread);
        if *known == Fate::Unread || matches!(fate, Fate::Ignored(_)) {
            *known = fate;
        }
    }

    /// `None` for a key that no reader knows.
    pub fn fate(&self, path: &[String], key: &str) -> Option<&Fate> {
        self.0.get(path)?.get(key)
    }

    pub fn known_keys(&self, path: &[String]) -> Vec<String> {
        self.0.get(path).map(|keys| keys.keys().cloned().collect()).unwrap_or_default()
    }

    /// Whether any key of this section was asked for.
    pub fn has_section(&self, path: &[String]) -> bool {
        self.0.contains_key(path)
    }
}
