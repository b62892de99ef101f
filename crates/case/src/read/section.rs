//! One table of a case's settings.
//!
//! A reader first asks for every key that it knows, then calls [`Section::refuse_unknown`], and
//! only then acts on the values. So a misspelt key is named before anything that it causes.

use super::ledger::Fate;
use super::{Settings, Source};
use std::path::PathBuf;
use std::sync::LazyLock;
use toml::{Table, Value};
use varda_core::internal::{prose_list, suggestion};
use varda_core::{Error, Result};
use varda_formula::Formula;

/// A key that is given, and has no effect.
pub struct IdleKey {
    pub name: String,
    pub reason: Option<String>,
}

/// A section that is not there reads as empty.
#[derive(Clone)]
pub struct Section<'a> {
    settings: &'a Settings,
    path: Vec<String>,
    table: &'a Table,
}

/// Which keys there are, and what becomes of them.
impl<'a> Section<'a> {
    pub(super) fn new(settings: &'a Settings, path: Vec<String>, table: &'a Table) -> Self {
        Self { settings, path, table }
    }

    /// All the case's settings, without their layout and comments.
    pub fn whole_case(&self) -> &'a Table {
        &self.settings.table
    }

    /// The keys that are given.
    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.keys().map(String::as_str)
    }

    /// The keys that a reader knows: those that it asks of an empty section.
    pub fn keys_of<T>(read: impl Fn(&Section) -> Result<T>) -> Vec<String> {
        let empty = Settings::default();
        // It may miss a key that it needs, but only after it has asked for all.
        let _ = read(&empty.root());
        empty.root().known_keys()
    }

    /// The keys that were asked for.
    fn known_keys(&self) -> Vec<String> {
        self.settings.ledger.borrow().known_keys(&self.path)
    }

    fn note(&self, key: &str, fate: Fate) {
        self.settings.ledger.borrow_mut().note(&self.path, key, fate);
    }

    /// Makes keys known that another reader may want. One that none reads has no effect.
    pub fn allow(&self, keys: &[impl AsRef<str>]) {
        for key in keys {
            self.note(key.as_ref(), Fate::Unread);
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.allow(&[key]);
        self.table.contains_key(key)
    }

    /// Looks at a key's text without using it.
    pub fn peek_text(&self, key: &str) -> Option<&'a str> {
        self.allow(&[key]);
        self.table.get(key)?.as_str()
    }

    /// Says that a key has no effect, though it may have been read. `reason` ends a sentence.
    pub fn ignore(&self, key: &str, reason: &str) {
        self.note(key, Fate::Ignored(reason.into()));
    }

    /// Refuses any key that has not been asked for.
    pub fn refuse_unknown(&self) -> Result<()> {
        let is_unknown = |key: &&str| self.settings.ledger.borrow().fate(&self.path, key).is_none();
        let Some(key) = self.keys().find(is_unknown) else { return Ok(()) };
        let known = self.known_keys();
        self.refuse(
            key,
            &format!("unknown key \"{}\"", self.name(key)),
            &format!("The keys here are {}.{}", known.join(", "), suggestion(key, &known)),
        )
    }

    /// Refuses any key but these names, such as the states'.
    pub fn only(&self, names: &[&str]) -> Result<()> {
        self.allow(names);
        self.refuse_unknown()
    }

    /// Once all is read: the keys here and below that have no effect. An unknown one is refused.
    pub fn idle_keys(&self) -> Result<Vec<IdleKey>> {
        self.refuse_unknown()?;
        let mut idle = Vec::new();
        for (key, value) in self.table {
            let fate = self.settings.ledger.borrow().fate(&self.path, key).cloned();
            match (fate, value) {
                (Some(Fate::Used), Value::Table(table)) => {
                    let inner = self.inner(key, table);
                    if self.settings.ledger.borrow().has_section(&inner.path) {
                        idle.extend(inner.idle_keys()?);
                    }
                }
                (Some(Fate::Used), _) => {}
                (Some(Fate::Ignored(reason)), _) => {
                    idle.push(IdleKey { name: self.name(key), reason: Some(reason) });
                }
                _ => idle.push(IdleKey { name: self.name(key), reason: None }),
            }
        }
        Ok(idle)
    }

    fn inner(&self, key: &str, table: &'a Table) -> Self {
        Self::new(self.settings, [&self.path[..], &[key.into()]].concat(), table)
    }
}

/// Errors, with their places.
impl Section<'_> {
    fn path_to<'k>(&'k self, key: &'k str) -> Vec<&'k str> {
        self.path.iter().map(String::as_str).chain([key]).collect()
    }

    fn name(&self, key: &str) -> String {
        self.path_to(key).join(".")
    }

    pub fn place(&self, key: &str) -> String {
        self.settings.place(&self.path_to(key))
    }

    /// Gives an error the place of `key`, unless it has one.
    pub fn at<T>(&self, key: &str, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|error| error.at(self.place(key)))
    }

    pub fn refuse<T>(&self, key: &str, cause: &str, remedy: &str) -> Result<T> {
        self.at(key, Err(Error::input(cause, remedy)))
    }

    /// A setting that was asked for, and must be there.
    pub fn required<T>(&self, key: &str, value: Option<T>) -> Result<T> {
        match value {
            Some(value) => Ok(value),
            None => self.refuse(
                key,
                &format!("{} is missing", self.name(key)),
                "Add it. `varda init` writes an example of each kind of case.",
            ),
        }
    }

    /// Asks for a setting that must be there.
    pub fn need<T>(&self, key: &str, read: impl Fn(&Self, &str) -> Result<Option<T>>) -> Result<T> {
        self.required(key, read(self, key)?)
    }
}

/// Values, by their types.
impl<'a> Section<'a> {
    pub fn value(&self, key: &str) -> Option<&'a Value> {
        self.note(key, Fate::Used);
        self.table.get(key)
    }

    /// `wanted` describes the values that `read` accepts.
    fn get<T>(
        &self,
        key: &str,
        wanted: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.value(key) else { return Ok(None) };
        if let Some(value) = read(value) {
            return Ok(Some(value));
        }
        let shown: String = value.to_string().chars().take(60).collect();
        self.refuse(key, &format!("{} is {shown}", self.name(key)), &format!("Give {wanted}."))
    }

    pub fn section(&self, key: &str) -> Result<Self> {
        static EMPTY: LazyLock<Table> = LazyLock::new(Table::new);
        let table = self.get(key, "a table, such as { key = value }", Value::as_table)?;
        Ok(self.inner(key, table.unwrap_or(&EMPTY)))
    }

    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a finite number", |value| number(value).filter(|value| value.is_finite()))
    }

    pub fn positive(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a number above zero", |value| number(value).filter(|&x| is_usable_scale(x)))
    }

    /// The sd of a prior, where 0 holds its unknown fixed.
    pub fn prior_sd(&self, key: &str) -> Result<Option<f64>> {
        let wanted = "a number above zero, or 0 to hold the unknown fixed";
        self.get(key, wanted, |value| number(value).filter(|&sd| is_usable_sd(sd)))
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.get(key, "true or false", Value::as_bool)
    }

    pub fn numbers(&self, key: &str) -> Result<Option<Vec<f64>>> {
        self.get(key, "a list of numbers", |value| listed(value).iter().map(number).collect())
    }

    pub fn count(&self, key: &str, least: usize, most: usize) -> Result<Option<usize>> {
        self.get(key, &format!("a whole number from {least} to {most}"), |value| {
            let count = usize::try_from(value.as_integer()?).ok()?;
            (least..=most).contains(&count).then_some(count)
        })
    }

    pub fn text(&self, key: &str) -> Result<Option<&'a str>> {
        self.get(key, "text in quotes", Value::as_str)
    }

    /// A list of texts, or a single one.
    pub fn texts(&self, key: &str) -> Result<Option<Vec<&'a str>>> {
        let read = |value| listed(value).iter().map(Value::as_str).collect();
        self.get(key, "a list of texts in quotes", read)
    }

    /// The option that goes by the name that is given.
    pub fn choice<T: Copy>(&self, key: &str, options: &[(&str, T)]) -> Result<Option<T>> {
        let names: Vec<String> = options.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        self.get(key, &format!("one of {}", prose_list(&names)), |value| {
            let (_, option) = options.iter().find(|(name, _)| Some(*name) == value.as_str())?;
            Some(*option)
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
        self.settings.resolve(name)
    }

    pub fn source(&self, key: &str) -> Result<Option<Source>> {
        Ok(self.text(key)?.map(|name| self.settings.source(name)))
    }

    /// One or more tables. An empty list counts as none.
    pub fn sources(&self, key: &str) -> Result<Option<Vec<Source>>> {
        let names = self.texts(key)?.filter(|names| !names.is_empty());
        Ok(names.map(|names| names.into_iter().map(|name| self.settings.source(name)).collect()))
    }
}

/// Whether an sd or a length is above zero, and can be squared and inverted.
pub fn is_usable_scale(value: f64) -> bool {
    (1e-150..1e150).contains(&value)
}

/// Whether a prior can have this sd.
pub fn is_usable_sd(sd: f64) -> bool {
    sd == 0.0 || is_usable_scale(sd)
}

fn number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|whole| whole as f64))
}

fn listed(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
