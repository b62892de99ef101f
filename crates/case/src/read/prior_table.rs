//! `[prior]`: many unknowns from a table, one a row.

use super::correlation::Correlated;
use super::section::is_usable_scale;
use super::tables::{self, Tables};
use super::unknowns::{Limits, Unknown, Unknowns};
use super::{Section, names};
use indexmap::IndexMap;
use std::collections::HashSet;
use varda_core::{Error, Position, Result};
use varda_formula::Scope;
use varda_linalg::Geometry;

/// The keys of a prior's centre and spread.
#[derive(Clone, Copy)]
struct Family {
    centre: &'static str,
    spread: &'static str,
    log: bool,
}

const GAUSSIAN: Family = Family { centre: "mean", spread: "sd", log: false };
const LOG_NORMAL: Family = Family { centre: "median", spread: "log_sd", log: true };

impl Family {
    fn read(section: &Section) -> Result<Self> {
        let (own, other) =
            if section.has("median") { (LOG_NORMAL, GAUSSIAN) } else { (GAUSSIAN, LOG_NORMAL) };
        section.allow(&[own.centre, own.spread]);
        for key in [other.centre, other.spread] {
            if section.has(key) {
                let remedy = "Give `mean` and `sd`, or `median` and `log_sd`.";
                return section.refuse(key, "the prior is of two kinds", remedy);
            }
        }
        Ok(own)
    }
}

pub fn read(section: &Section) -> Result<Unknowns> {
    let sources = section.sources("file")?;
    let name = section.text("name")?;
    let family = Family::read(section)?;
    let limits = Limits::read(section)?;
    let longitude = section.text("longitude")?;
    let latitude = section.text("latitude")?;
    let time = section.text("time")?;
    let totals_by = section.text("totals_by")?;
    let reader = tables::reader(section)?;
    section.allow(&["correlation"]);
    section.refuse_unknown()?;

    let centre = section.value(family.centre).and_then(toml::Value::as_str);
    let expected = [name, longitude, latitude, totals_by, centre];
    let reader = reader.with_expected(names::owned(expected.into_iter().flatten()));
    let tables = Tables::read(section, section.required("file", sources)?, &reader, None)?;

    let all = rows(section, &tables, name, family, limits)?;
    let mut unknowns = Unknowns { all, ..Unknowns::default() };
    if let Some(column) = totals_by {
        unknowns.totals = groups(&section.at("totals_by", tables.texts(column))?);
    }

    let mut positions = vec![Position::default(); tables.rows()];
    if let Some(column) = time {
        let times = section.at("time", tables.times(column))?;
        for (position, time) in positions.iter_mut().zip(times.values) {
            position.z = time;
        }
    }
    let is_placed = longitude.or(latitude).is_some();
    if is_placed {
        let column = |key, name| section.at(key, tables.complete(section.required(key, name)?));
        let xs = column("longitude", longitude)?;
        let ys = column("latitude", latitude)?;
        for (row, position) in positions.iter_mut().enumerate() {
            position.x = xs[row];
            position.y = ys[row];
        }
        section.at("latitude", Geometry::EARTH.check(&positions))?;
        unknowns.positions = positions.clone();
    }

    let correlated = Correlated::read(section, is_placed, time.is_some())?;
    if let Some(correlated) = correlated {
        let prior = correlated.gaussian(unknowns.means(), unknowns.sds(), &positions);
        unknowns.correlated = Some(section.at("correlation", prior)?);
    }
    if !is_placed && !correlated.is_some_and(Correlated::is_in_time) {
        section.ignore("time", "the prior has no `correlation` with a `length`");
    }
    if time.is_none() {
        section.ignore("dates", "the prior has no `time`");
    }
    unknowns.remarks = tables.remarks().clone();
    Ok(unknowns)
}

fn rows(
    section: &Section,
    tables: &Tables,
    name_column: Option<&str>,
    family: Family,
    limits: Limits,
) -> Result<Vec<Unknown>> {
    let centres = names::evaluate(section, family.centre, &Scope::default(), tables)?;
    let sds = names::evaluate(section, family.spread, &Scope::default(), tables)?;
    let labels = match name_column {
        Some(column) => names::owned(section.at("name", tables.texts(column))?),
        None => (1..=tables.rows()).map(|number| format!("x{number}")).collect(),
    };

    let mut seen = HashSet::new();
    let mut unknowns = Vec::new();
    for (row, name) in labels.iter().enumerate() {
        let refuse = |cause: String, remedy| Err(Error::input(cause, remedy).at(tables.place(row)));
        let centre = centres[row];
        let sd = sds[row];
        let mean = if family.log { centre.ln() } else { centre };
        if !(mean.is_finite() && is_usable_scale(sd)) {
            let Family { centre: centre_key, spread: spread_key, .. } = family;
            return refuse(
                format!("\"{name}\" has the {centre_key} {centre} and the {spread_key} {sd}"),
                "Every row needs both, and the sd must be above zero.",
            );
        }
        if name.is_empty() || !seen.insert(name) {
            return refuse(
                format!("the name \"{name}\" is empty or repeated"),
                "Give each unknown a name of its own.",
            );
        }
        unknowns.push(Unknown { name: name.clone(), log: family.log, mean, sd: Some(sd), limits });
    }
    Ok(unknowns)
}

/// The rows of each group. Capitals do not matter, and a group goes by its first spelling.
fn groups(labels: &[&str]) -> IndexMap<String, Vec<usize>> {
    let mut spellings = IndexMap::new();
    let mut groups = IndexMap::<String, Vec<usize>>::new();
    for (row, &label) in labels.iter().enumerate().filter(|(_, label)| !label.is_empty()) {
        let name = *spellings.entry(label.to_lowercase()).or_insert(label);
        groups.entry(name.into()).or_default().push(row);
    }
    groups
}
