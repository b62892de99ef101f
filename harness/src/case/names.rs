//! The names that a case's formulas may use.

use super::file::Section;
use super::tables::Tables;
use indexmap::IndexSet;
use varda_core::{Operator, Result};
use varda_formula::{Compiled, Formula, Scope};

/// The model's `constants` and `define`, none of which may repeat a name in `taken`.
pub fn scope(model: &Section, taken: &[&str]) -> Result<Scope> {
    let (mut scope, mut seen) = (Scope::default(), taken.iter().copied().collect::<IndexSet<_>>());
    for group in ["constants", "define"] {
        let section = model.section(group)?;
        for (name, formula) in section.formulas()? {
            if !seen.insert(name) {
                return section.refuse(
                    name,
                    &format!("the name \"{name}\" stands for two things"),
                    "Rename one of them.",
                );
            }
            scope = scope.with(name, formula);
        }
    }
    Ok(scope)
}

/// Refuses, at `key`, a formula that needs any name but these.
pub fn require_known(
    section: &Section,
    key: &str,
    formula: &Formula,
    scope: &Scope,
    known: &[&str],
) -> Result<()> {
    let needed = scope.free_names(formula);
    // The full list serves only to say what would have been right.
    let names: IndexSet<&str> = match needed.iter().all(|name| known.contains(name)) {
        true => needed.into_iter().collect(),
        false => known.iter().copied().collect(),
    };
    section.at(
        key,
        Compiled::new(
            std::slice::from_ref(formula),
            &[],
            &names.into_iter().collect::<Vec<_>>(),
            scope,
        )
        .map(drop),
    )
}

/// The columns of `tables` that a formula needs beyond the `known` names. Any other name is refused at `key`.
pub fn columns_for(
    section: &Section,
    key: &str,
    formula: &Formula,
    scope: &Scope,
    known: &[&str],
    tables: &Tables,
) -> Result<Vec<String>> {
    let columns: Vec<&str> = scope
        .free_names(formula)
        .into_iter()
        .filter(|name| !known.contains(name) && tables.has(name))
        .collect();
    require_known(
        section,
        key,
        formula,
        scope,
        &[known, &columns, &tables.names().collect::<Vec<_>>()].concat(),
    )?;
    Ok(columns.into_iter().map(String::from).collect())
}

/// Some columns as one table, row after row.
pub fn row_by_row(columns: &[Vec<f64>], rows: impl Iterator<Item = usize>) -> Vec<f64> {
    rows.flat_map(|row| columns.iter().map(move |column| column[row])).collect()
}

/// The value in each row of the number, column name or formula at `key`. It is NaN where a cell that it needs is missing.
pub fn evaluate(section: &Section, key: &str, scope: &Scope, tables: &Tables) -> Result<Vec<f64>> {
    let formula = match section.value(key).and_then(toml::Value::as_str) {
        Some(name) if tables.has(name) => Formula::name(name),
        _ => section.need(key, Section::formula)?,
    };
    let names = columns_for(section, key, &formula, scope, &[], tables)?;
    let columns = names
        .iter()
        .map(|name| {
            Ok(tables.wide(name)?.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect())
        })
        .collect::<Result<Vec<_>>>()?;
    let compiled = Compiled::new(&[formula], &[], &borrowed(&names), scope)?;
    let mut values = vec![0.0; tables.rows()];
    compiled
        .at_all(row_by_row(&columns, 0..values.len()), values.len())?
        .apply(&[], &mut values)
        .map(|()| values)
}

pub fn borrowed(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

pub fn defines(scope: &Scope, name: &str) -> bool {
    scope.free_names(&Formula::name(name)) != [name]
}
