//! `[prior]`: many unknowns from a table, one a row, or from an ensemble, one a column.

mod ensemble;
mod rows;

use super::correlation::Correlated;
use super::places::PlaceColumns;
use super::tables::{self, Tables};
use super::unknowns::{Placement, Unknowns};
use super::{Section, Source, names};
use ensemble::Ensemble;
use indexmap::IndexMap;
use rows::{Family, Rows};
use varda_core::{Position, Result};
use varda_io::TableReader;

/// The keys of `[prior]` that name columns of its table.
struct Keys<'a> {
    name: Option<&'a str>,
    places: Option<PlaceColumns<'a>>,
    time: Option<&'a str>,
    totals_by: Option<&'a str>,
}

pub fn read(section: &Section) -> Result<Unknowns> {
    let sources = section.sources("file")?;
    let keys = Keys {
        name: section.text("name")?,
        places: PlaceColumns::read(section)?,
        time: section.text("time")?,
        totals_by: section.text("totals_by")?,
    };
    let family = Family::read(section)?;
    let members = section.source("ensemble")?;
    let reader = tables::reader(section)?;
    section.allow(&["min", "max", "correlation"]);
    section.allow(&ensemble::KEYS);
    section.refuse_unknown()?;

    let (tables, ensemble) = open(section, &keys, family, sources, members, reader)?;
    let rows = Rows { section, tables: &tables, family };
    let labels = match &ensemble {
        Some(ensemble) => ensemble.names.clone(),
        None => rows.names(keys.name)?,
    };
    let mut unknowns =
        Unknowns { all: rows.unknowns(labels, ensemble.as_ref())?, ..Unknowns::default() };
    if let Some(column) = keys.totals_by {
        unknowns.totals = groups(&section.at("totals_by", tables.texts(column))?);
    }

    let positions = positions(section, &keys, &tables)?;
    let geometry = keys.places.as_ref().map(PlaceColumns::geometry);
    let correlated = Correlated::read(section, geometry, keys.time.is_some())?;
    if let Some(correlated) = correlated {
        let prior = correlated.gaussian(unknowns.means(), unknowns.sds(), &positions);
        unknowns.joint = Some(section.at("correlation", prior)?);
    }
    if let Some(geometry) = geometry {
        let correlation_km = correlated.and_then(Correlated::length_km);
        unknowns.placement = Some(Placement { geometry, positions, correlation_km });
    } else if !correlated.is_some_and(Correlated::is_in_time) {
        section.ignore("time", "the prior has no `correlation` with a `length`");
    }
    if keys.time.is_none() {
        section.ignore("dates", "the prior has no `time`");
    }

    unknowns.remarks = tables.remarks().clone();
    if let Some(ensemble) = ensemble {
        ensemble.apply(section, family, &mut unknowns)?;
    } else {
        for key in ensemble::KEYS {
            section.ignore(key, "the prior has no `ensemble`");
        }
    }
    Ok(unknowns)
}

/// The table of the unknowns, and any ensemble. An ensemble alone gives a table of its names.
fn open(
    section: &Section,
    keys: &Keys,
    family: Family,
    sources: Option<Vec<Source>>,
    members: Option<Source>,
    reader: TableReader,
) -> Result<(Tables, Option<Ensemble>)> {
    if let (None, Some(members)) = (&sources, &members) {
        section.ignore("name", "the ensemble's header names the unknowns");
        let ensemble = Ensemble::read(section, members, reader, family, None)?;
        return Ok((Tables::of_names(&ensemble.names)?, Some(ensemble)));
    }

    let named = [keys.name, keys.totals_by, section.peek_text(family.centre)];
    let mut expected = names::owned(named.into_iter().flatten());
    expected.extend(names::owned(keys.places.iter().flat_map(PlaceColumns::names)));
    let sources = section.required("file", sources)?;
    let tables = Tables::read(section, sources, &reader.with_expected(expected), None)?;
    let Some(members) = members else { return Ok((tables, None)) };

    // The keys that say how to read a table are the first one's.
    let names = Rows { section, tables: &tables, family }.names(keys.name)?;
    let ensemble = Ensemble::read(section, &members, TableReader::default(), family, Some(names))?;
    Ok((tables, Some(ensemble)))
}

/// Each row's position, with its time as z. What is not given is 0.
fn positions(section: &Section, keys: &Keys, tables: &Tables) -> Result<Vec<Position>> {
    let mut positions = vec![Position::default(); tables.rows()];
    if let Some(places) = &keys.places {
        positions = places.positions(section, |name| tables.complete(name))?;
        places.check(section, &positions)?;
    }
    if let Some(column) = keys.time {
        let times = section.at("time", tables.times(column))?;
        for (position, time) in positions.iter_mut().zip(times.values) {
            position.z = time;
        }
    }
    Ok(positions)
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
