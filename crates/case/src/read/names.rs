//! The names that a case's formulas may use.

use super::Section;
use super::tables::Tables;
use indexmap::IndexSet;
use varda_core::{Operator, Result};
use varda_formula::{Compiled, Formula, Scope};

/// The model's `constants` and `define`.
pub struct Definitions<'a>([Section<'a>; 2]);

impl<'a> Definitions<'a> {
    pub fn read(model: &Section<'a>) -> Result<Self> {
        Ok(Self([model.section("constants")?, model.section("define")?]))
    }

    /// The defined names, none of which may repeat one in `taken`.
    pub fn scope(&self, taken: &[&str]) -> Result<Scope> {
        let mut scope = Scope::default();
        let mut seen: IndexSet<&str> = taken.iter().copied().collect();
        for section in &self.0 {
            for (name, formula) in section.formulas()? {
                if !seen.insert(name) {
                    return refuse_clash(section, name);
                }
                scope = scope.with(name, formula);
            }
        }
        Ok(scope)
    }
}

pub fn refuse_clash<T>(section: &Section, name: &str) -> Result<T> {
    let cause = format!("the name \"{name}\" stands for two things");
    section.refuse(name, &cause, "Rename one of them.")
}

pub fn defines(scope: &Scope, name: &str) -> bool {
    scope.free_names(&Formula::name(name)) != [name]
}

/// Refuses, at `key`, a formula that needs any name but the `known` ones.
pub fn require_known(
    section: &Section,
    key: &str,
    formula: &Formula,
    scope: &Scope,
    known: &[&str],
) -> Result<()> {
    let needed = scope.free_names(formula);
    // The full list serves only to say what would have been right.
    let names = if needed.iter().all(|name| known.contains(name)) { &needed } else { known };
    let names = Vec::from_iter(IndexSet::<&str>::from_iter(names.iter().copied()));
    section.at(key, Compiled::new(std::slice::from_ref(formula), &[], &names, scope).map(drop))
}

/// The columns that a formula needs beyond the `known` names. Any other name is refused at `key`.
pub fn columns_for(
    section: &Section,
    key: &str,
    formula: &Formula,
    scope: &Scope,
    known: &[&str],
    tables: &Tables,
) -> Result<Vec<String>> {
    let mut columns = scope.free_names(formula);
    columns.retain(|name| !known.contains(name) && tables.has(name));

    let header: Vec<&str> = tables.names().collect();
    require_known(section, key, formula, scope, &[known, &columns, &header].concat())?;
    Ok(columns.into_iter().map(String::from).collect())
}

/// The value in each row of the number, column name or formula at `key`. It is NaN where a cell
/// that it needs is missing.
pub fn evaluate(section: &Section, key: &str, scope: &Scope, tables: &Tables) -> Result<Vec<f64>> {
    let formula = match section.value(key).and_then(toml::Value::as_str) {
        Some(name) if tables.has(name) => Formula::name(name),
        _ => section.need(key, Section::formula)?,
    };
    let names = columns_for(section, key, &formula, scope, &[], tables)?;
    let columns = names.iter().map(|name| tables.with_gaps(name)).collect::<Result<Vec<_>>>()?;

    let rows = tables.rows();
    let compiled = Compiled::new(&[formula], &[], &borrowed(&names), scope)?;
    let mut values = vec![0.0; rows];
    compiled.at_all(row_by_row(&columns, 0..rows), rows)?.apply(&[], &mut values)?;
    Ok(values)
}

/// Some columns as one table, row after row.
pub fn row_by_row(columns: &[Vec<f64>], rows: impl Iterator<Item = usize>) -> Vec<f64> {
    rows.flat_map(|row| columns.iter().map(move |column| column[row])).collect()
}

pub fn borrowed(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

pub fn owned<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    names.into_iter().map(String::from).collect()
}
