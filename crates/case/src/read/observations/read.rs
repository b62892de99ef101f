//! Reads the section `[observations]`.

use super::{Clock, Observations, require_some};
use crate::read::correlation::Correlated;
use crate::read::tables::{self, LongForm, Tables};
use crate::read::{Section, names};
use indexmap::IndexMap;
use varda_core::{Position, Result};
use varda_formula::Scope;

/// Which names a column's `equals` may use.
#[derive(Clone, Copy)]
pub enum Equals<'a> {
    /// The model predicts the column directly, and there is no `equals`.
    Absent,
    /// These names of the model's, and the table's other columns.
    Over(&'a [&'a str]),
    /// Any name, which the model must then supply.
    Open,
}

/// What a kind of model asks of the observations.
pub struct Needs<'a> {
    pub scope: &'a Scope,
    pub equals: Equals<'a>,
    /// Further columns that the model reads from the tables.
    pub drivers: Vec<&'a str>,
}

impl<'a> Needs<'a> {
    pub fn new(scope: &'a Scope, equals: Equals<'a>) -> Self {
        Self { scope, equals, drivers: Vec::new() }
    }
}

impl Observations {
    pub fn read(root: &Section, needs: &Needs) -> Result<Self> {
        let section = root.section("observations")?;
        let files = section.sources("file")?;
        let validation = section.sources("validation")?.unwrap_or_default();
        let time = section.text("time")?;
        let list = section.section("columns")?;
        let label = section.text("name")?;
        let value = section.text("value")?;
        let longitude = section.text("longitude")?;
        let latitude = section.text("latitude")?;
        let level = section.peek_text("level");
        let reader = tables::reader(&section)?;
        section.allow(&["correlation"]);
        section.refuse_unknown()?;

        // The names that tell the header from any lines above it.
        let named = [time, label, value, longitude, latitude, level];
        let mut expected = names::owned(named.into_iter().flatten());
        let wanted: Vec<&str> = list.keys().chain(needs.drivers.iter().copied()).collect();
        let long = if label.or(value).is_some() {
            let label = section.required("name", label)?.into();
            Some(LongForm { label, value: section.required("value", value)?.into() })
        } else {
            expected.extend(names::owned(wanted.iter().copied()));
            None
        };

        let files = section.required("file", files)?;
        let fitted_files = files.len();
        let sources = [files, validation].concat();
        let tables = Tables::read(&section, sources, &reader.with_expected(expected), long)?;

        let mut all = Self {
            columns: Vec::new(),
            used: Vec::new(),
            withheld: Vec::new(),
            left_out: IndexMap::new(),
            clock: read_clock(&section, &tables, time)?,
            others: IndexMap::new(),
            correlated: Correlated::read(&section, longitude.is_some(), time.is_some())?,
            positions: read_positions(&section, &tables, longitude, latitude)?,
            fitted_rows: tables.rows_in(fitted_files),
            tables,
        };
        for name in list.keys() {
            all.add_column(&list, name, needs)?;
        }
        let others = all.tables.rows_named_otherwise(&wanted)?;
        if others > 0 {
            all.left_out.insert("other_name", others);
        }

        section.at("columns", require_some(&all.used, &all.left_out))?;
        if all.are_correlated() && all.columns.len() > 1 {
            return section.refuse(
                "correlation",
                "correlated errors are for a single column",
                "Fit one column, or leave the correlation out.",
            );
        }
        all.sort_cells();
        Ok(all)
    }

    fn sort_cells(&mut self) {
        let time = |row: usize| self.clock.as_ref().map_or(0.0, |clock| clock.times[row]);
        for cells in [&mut self.used, &mut self.withheld] {
            cells.sort_by(|a, b| time(a.row).total_cmp(&time(b.row)).then(a.row.cmp(&b.row)));
        }
    }
}

fn read_clock(section: &Section, tables: &Tables, column: Option<&str>) -> Result<Option<Clock>> {
    let Some(name) = column else {
        section.ignore("dates", "the observations have no `time`");
        return Ok(None);
    };
    let times = section.at("time", tables.times(name))?;
    let origin = times.are_dates.then_some(0.0);
    let mut clock = Clock { name: name.into(), times: times.values, origin };
    clock.count_days_from(None);
    Ok(Some(clock))
}

fn read_positions(
    section: &Section,
    tables: &Tables,
    longitude: Option<&str>,
    latitude: Option<&str>,
) -> Result<Vec<Position>> {
    if longitude.or(latitude).is_none() {
        return Ok(Vec::new());
    }
    let column = |key, name| section.at(key, tables.with_gaps(section.required(key, name)?));
    let xs = column("longitude", longitude)?;
    let ys = column("latitude", latitude)?;
    Ok(xs.into_iter().zip(ys).map(|(x, y)| Position::new(x, y)).collect())
}
