//! A case's settings as a whole, with the place of each key for errors.

use super::ledger::Ledger;
use super::{Data, Section, Source};
use indexmap::IndexMap;
use std::cell::RefCell;
use std::path::{Path, PathBuf};
use toml::{Table, Value};
use varda_core::{Error, Result};

const TOML_REMEDY: &str = "A case is TOML: text goes in straight quotes, a key with spaces too, \
                           and a Windows path in 'single' ones.";

/// The file that the settings were read from.
struct File {
    path: PathBuf,
    text: String,
}

impl File {
    /// The path, and the line of a byte.
    fn place(&self, offset: Option<usize>) -> String {
        let Some(offset) = offset else { return self.path.display().to_string() };
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}:{line}", self.path.display())
    }

    /// The offset of the last of `keys` that is there.
    fn offset(&self, keys: &[&str]) -> Option<usize> {
        let root = toml::de::DeTable::parse(&self.text).ok()?;
        let mut table = root.get_ref();
        let mut offset = None;
        for key in keys {
            let Some((name, value)) = table.iter().find(|(name, _)| name.get_ref() == key) else {
                break;
            };
            offset = Some(name.span().start);
            let Some(inner) = value.get_ref().as_table() else { break };
            table = inner;
        }
        offset
    }
}

#[derive(Default)]
pub struct Settings {
    pub(super) table: Table,
    file: Option<File>,
    /// What stands in memory for the files of these names.
    data: IndexMap<String, Data>,
    pub(super) ledger: RefCell<Ledger>,
}

impl Settings {
    pub fn from_table(table: Table) -> Self {
        Self { table, ..Self::default() }
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let file = File { path: path.into(), text: varda_io::read_text(path)? };
        let table = file.text.parse().map_err(|error: toml::de::Error| {
            let place = file.place(error.span().map(|span| span.start));
            Error::input(error.message(), TOML_REMEDY).at(place)
        })?;
        Ok(Self { table, file: Some(file), ..Self::default() })
    }

    /// Refuses data under a name that the settings do not have, since a file might stand in for it.
    pub fn with_data(self, data: IndexMap<String, Data>) -> Result<Self> {
        let is_named = |name: &&String| self.table.values().any(|value| mentions(value, name));
        if let Some(name) = data.keys().find(|name| !is_named(name)) {
            return Err(Error::input(
                format!(
                    "the data \"{name}\" were given in memory, and the case names no such file"
                ),
                "Give them under the name exactly as the case spells it.",
            ));
        }
        Ok(Self { data, ..self })
    }

    pub fn root(&self) -> Section<'_> {
        Section::new(self, Vec::new(), &self.table)
    }

    /// Where a key stands: its file and line, or else its dotted name.
    pub(super) fn place(&self, keys: &[&str]) -> String {
        match &self.file {
            Some(file) => file.place(file.offset(keys)),
            None => keys.join(".").trim_end_matches('.').into(),
        }
    }

    /// A path, relative to the case file, or without one to the working folder.
    pub(super) fn resolve(&self, name: &str) -> PathBuf {
        let folder = self.file.as_ref().and_then(|file| file.path.parent());
        folder.unwrap_or(Path::new("")).join(name)
    }

    pub(super) fn source(&self, name: &str) -> Source {
        match self.data.get(name) {
            Some(data) => Source::Memory { name: name.into(), data: data.clone() },
            None => Source::File(self.resolve(name)),
        }
    }
}

/// Whether a value is this text, or holds it.
fn mentions(value: &Value, text: &str) -> bool {
    match value {
        Value::String(own) => own == text,
        Value::Array(values) => values.iter().any(|value| mentions(value, text)),
        Value::Table(table) => table.values().any(|value| mentions(value, text)),
        _ => false,
    }
}
