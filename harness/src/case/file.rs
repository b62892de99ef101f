//! The case file, with the line of each key for errors.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use toml::{Table, Value};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};
use varda_formula::Formula;

pub struct CaseFile {
    path: PathBuf,
    text: String,
    table: Table,
}

impl CaseFile {
    pub fn read(path: &Path) -> Result<Self> {
        let mut file =
            Self { path: path.into(), text: varda_io::read_text(path)?, table: Table::new() };
        file.table = file.text.parse().map_err(|error: toml::de::Error| {
            let remedy = "A case is TOML: text goes in straight quotes, a key with spaces too, and a Windows path in 'single' ones.";
            Error::input(error.message().to_string(), remedy).at(file.place(error.span().map(|span| span.start)))
        })?;
        Ok(file)
    }

    pub fn root(&self) -> Section<'_> {
        Section { file: self, keys: Vec::new(), table: &self.table }
    }

    /// The settings without their layout and comments.
    pub fn settings(&self) -> &Table {
        &self.table
    }

    fn place(&self, offset: Option<usize>) -> String {
        let line = offset
            .map(|offset| self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1);
        line.map_or_else(
            || self.path.display().to_string(),
            |line| format!("{}:{line}", self.path.display()),
        )
    }

    /// The offset of the last of `keys` that is there.
    fn offset<'k>(&self, keys: impl Iterator<Item = &'k str>) -> Option<usize> {
        let root = toml::de::DeTable::parse(&self.text).ok()?;
        let (mut table, mut offset) = (Some(root.get_ref()), None);
        for key in keys {
            let Some((name, value)) =
                table.and_then(|table| table.iter().find(|(name, _)| name.get_ref() == key))
            else {
                break;
            };
            (offset, table) = (Some(name.span().start), value.get_ref().as_table());
        }
        offset
    }
}

/// A table of the case file. One that is not there reads as empty.
#[derive(Clone)]
pub struct Section<'a> {
    file: &'a CaseFile,
    keys: Vec<&'a str>,
    table: &'a Table,
}

impl<'a> Section<'a> {
    /// Gives an error the place of `key`, unless it has one.
    pub fn at<T>(&self, key: &str, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|error| {
            error.at(self.file.place(self.file.offset(self.keys.iter().copied().chain([key]))))
        })
    }

    pub fn refuse<T>(&self, key: &str, cause: &str, remedy: &str) -> Result<T> {
        self.at(key, Err(Error::input(cause, remedy)))
    }

    fn name(&self, key: &str) -> String {
        self.keys.iter().copied().chain([key]).collect::<Vec<_>>().join(".")
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.keys().map(String::as_str)
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    pub fn value(&self, key: &str) -> Option<&'a Value> {
        self.table.get(key)
    }

    /// Refuses any other key.
    pub fn only(&self, known: &[&str]) -> Result<()> {
        match self.keys().find(|key| !known.contains(key)) {
            Some(key) => self.refuse(
                key,
                &format!("unknown key \"{}\"", self.name(key)),
                &format!("The keys here are {}.{}", known.join(", "), suggestion(key, known)),
            ),
            None => Ok(()),
        }
    }

    fn get<T>(
        &self,
        key: &str,
        what: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.value(key) else { return Ok(None) };
        let wrong = || {
            self.refuse(
                key,
                &format!(
                    "{} is {}",
                    self.name(key),
                    value.to_string().chars().take(60).collect::<String>()
                ),
                &format!("Give {what}."),
            )
        };
        read(value).map_or_else(wrong, |value| Ok(Some(value)))
    }

    /// A setting that must be there.
    pub fn need<T>(&self, key: &str, read: impl Fn(&Self, &str) -> Result<Option<T>>) -> Result<T> {
        read(self, key)?.map_or_else(
            || {
                self.refuse(
                    key,
                    &format!("{} is missing", self.name(key)),
                    "Add it. `varda init` writes an example of each kind of case.",
                )
            },
            Ok,
        )
    }

    pub fn section(&self, key: &'a str) -> Result<Self> {
        static EMPTY: LazyLock<Table> = LazyLock::new(Table::new);
        let table =
            self.get(key, "a table, such as { key = value }", Value::as_table)?.unwrap_or(&EMPTY);
        Ok(Self { file: self.file, keys: [&self.keys[..], &[key]].concat(), table })
    }

    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a finite number", |value| number(value).filter(|value| value.is_finite()))
    }

    pub fn positive(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a number above zero", |value| {
            number(value).filter(|value| (1e-150..1e150).contains(value))
        })
    }

    pub fn numbers(&self, key: &str) -> Result<Option<Vec<f64>>> {
        self.get(key, "a list of numbers", |value| listed(value).iter().map(number).collect())
    }

    pub fn count(&self, key: &str, least: usize, most: usize) -> Result<Option<usize>> {
        self.get(key, &format!("a whole number from {least} to {most}"), |value| {
            usize::try_from(value.as_integer()?).ok().filter(|count| (least..=most).contains(count))
        })
    }

    pub fn text(&self, key: &str) -> Result<Option<&'a str>> {
        self.get(key, "text in quotes", Value::as_str)
    }

    /// A list of texts, or a single one.
    pub fn texts(&self, key: &str) -> Result<Option<Vec<&'a str>>> {
        self.get(key, "a list of texts in quotes", |value| {
            listed(value).iter().map(Value::as_str).collect()
        })
    }

    pub fn choice<T: Copy>(&self, key: &str, options: &[(&str, T)]) -> Result<Option<T>> {
        let names: Vec<String> = options.iter().map(|option| format!("\"{}\"", option.0)).collect();
        self.get(key, &format!("one of {}", prose_list(&names)), |value| {
            options.iter().find(|option| Some(option.0) == value.as_str()).map(|option| option.1)
        })
    }

    /// A formula in quotes, or a number.
    pub fn formula(&self, key: &str) -> Result<Option<Formula>> {
        match self.value(key) {
            Some(Value::String(text)) => self.at(key, Formula::parse(text).map(Some)),
            _ => Ok(self.number(key)?.map(Formula::number)),
        }
    }

    /// Each key with its formula.
    pub fn formulas(&self) -> Result<Vec<(&'a str, Formula)>> {
        self.keys().map(|key| Ok((key, self.need(key, Self::formula)?))).collect()
    }

    /// A path, relative to the case file.
    pub fn resolve(&self, name: &str) -> PathBuf {
        self.file.path.parent().unwrap_or(Path::new("")).join(name)
    }

    pub fn paths(&self, key: &str) -> Result<Option<Vec<PathBuf>>> {
        Ok(self
            .texts(key)?
            .filter(|names| !names.is_empty())
            .map(|names| names.into_iter().map(|name| self.resolve(name)).collect()))
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|whole| whole as f64))
}

fn listed(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
