//! Reads the section `[observations]`.

use super::{Clock, Observations, require_some};
use crate::read::correlation::Correlated;
use crate::read::places::PlaceColumns;
use crate::read::tables::{self, LongForm, Tables};
use crate::read::{Section, names};
use indexmap::IndexMap;
use varda_core::Result;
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
    /// Whether the model can only predict a row that has a position.
    pub positions: bool,
}

impl<'a> Needs<'a> {
    pub fn new(scope: &'a Scope, equals: Equals<'a>) -> Self {
        Self { scope, equals, drivers: Vec::new(), positions: false }
    }
}

impl Observations {
    pub fn read(root: &Section, needs: &Needs) -> Result<Self> {
        let section = root.section("observations")?;
        let files = section.sources("file")?;
        let validation = section.sources("validation")?.unwrap_or_default();
        let predict = section.sources("predict")?.unwrap_or_default();
        let time = section.text("time")?;
        let list = section.section("columns")?;
        let label = section.text("name")?;
        let value = section.text("value")?;
        let places = PlaceColumns::read(&section)?;
        let level = section.peek_text("level");
        let reader = tables::reader(&section)?;
        section.allow(&["correlation"]);
        section.refuse_unknown()?;

        let files = section.required("file", files)?;
        let fitted_files = files.len();
        let observed_files = fitted_files + validation.len();

        // The names that tell the header from any lines above it.
        let mut expected = names::owned([time, label, value, level].into_iter().flatten());
        expected.extend(names::owned(places.iter().flat_map(PlaceColumns::names)));
        let wanted: Vec<&str> = list.keys().chain(needs.drivers.iter().copied()).collect();
        let long = if label.or(value).is_some() {
            let label = section.required("name", label)?.into();
            let value = section.required("value", value)?.into();
            Some(LongForm { label, value, files: observed_files })
        } else {
            expected.extend(names::owned(wanted.iter().copied()));
            None
        };

        let sources = [files, validation, predict].concat();
        let tables = Tables::read(&section, sources, &reader.with_expected(expected), long)?;
        let observed_rows = tables.rows_in(observed_files);
        let geometry = places.as_ref().map(PlaceColumns::geometry);
        let positions = match &places {
            Some(places) => places.positions(&section, |name| tables.with_gaps(name))?,
            None => Vec::new(),
        };
        if needs.positions {
            for name in places.iter().flat_map(PlaceColumns::names) {
                section.at("predict", tables.require_from(observed_files, name))?;
            }
        }

        let mut all = Self {
            place: section.place("columns"),
            columns: Vec::new(),
            used: Vec::new(),
            withheld: Vec::new(),
            left_out: IndexMap::new(),
            clock: read_clock(&section, &tables, time, observed_rows)?,
            others: IndexMap::new(),
            correlated: Correlated::read(&section, geometry, time.is_some())?,
            geometry,
            positions,
            observed_rows,
            observed_files,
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

/// Dates count from the earliest of the observed rows.
fn read_clock(
    section: &Section,
    tables: &Tables,
    column: Option<&str>,
    observed_rows: usize,
) -> Result<Option<Clock>> {
    let Some(name) = column else {
        section.ignore("dates", "the observations have no `time`");
        return Ok(None);
    };
    let times = section.at("time", tables.times(name))?;
    if !times.are_dates {
        section.ignore("dates", "the times are numbers");
    }
    let origin = times.are_dates.then_some(0.0);
    let mut clock = Clock { name: name.into(), times: times.values, origin };
    clock.count_days_from(
        clock.times[..observed_rows].iter().copied().fold(f64::INFINITY, f64::min),
    );
    Ok(Some(clock))
}
