//! The `[observations]` of a case, as cells: one value of one column in one row.

use super::correlation::Correlated;
use super::file::Section;
use super::names;
use super::tables::{READER_KEYS, Tables};
use indexmap::IndexMap;
use varda_core::{Error, Gaussian, Position, Result};
use varda_formula::{Compiled, Formula, Scope};

pub struct Column {
    pub name: String,
    /// What the model says of it; the logarithm of that if `log`.
    pub equals: Option<Formula>,
    pub log: bool,
    /// Whether its sd comes from the residuals.
    pub estimated: bool,
    /// Whether `equals` uses the table's other columns.
    pub uses_table: bool,
}

impl Column {
    /// Undoes any logarithm.
    pub fn natural(&self, value: f64) -> f64 {
        if self.log { value.exp() } else { value }
    }
}

/// The value and the sd are of the logarithm, for a column with `log_sd`.
#[derive(Clone, Copy)]
pub struct Cell {
    pub row: usize,
    pub column: usize,
    pub value: f64,
    pub sd: f64,
}

/// What a kind of model asks of the observations.
pub struct Needs<'a> {
    pub scope: &'a Scope,
    /// The names that the model gives to `equals`; `None` if it has no `equals`.
    pub names: Option<&'a [&'a str]>,
    /// Whether any other name is the model's too, and not a column of the table.
    pub open: bool,
    /// Further columns that the header should have.
    pub expected: Vec<String>,
}

pub struct Observations {
    pub tables: Tables,
    pub columns: Vec<Column>,
    /// The cells that are fitted, in the order of time and then of rows.
    pub used: Vec<Cell>,
    /// The cells that are only scored.
    pub withheld: Vec<Cell>,
    /// The number of cells that were left out, by reason.
    pub left_out: IndexMap<&'static str, usize>,
    /// The name of the time column and each row's time. Dates count as days since `origin`.
    pub times: Option<(String, Vec<f64>)>,
    pub origin: Option<f64>,
    /// The other columns that `equals` uses, with their values.
    pub other_names: Vec<String>,
    pub others: Vec<Vec<f64>>,
    /// Each row's longitude and latitude, or nothing.
    pub positions: Vec<Position>,
    /// The number of rows in the files that are fitted.
    pub fitted_rows: usize,
    correlated: Option<Correlated>,
}

const KEYS: [&str; 10] = [
    "file",
    "validation",
    "time",
    "columns",
    "name",
    "value",
    "longitude",
    "latitude",
    "level",
    "correlation",
];

impl Observations {
    pub fn read(root: &Section, needs: Needs) -> Result<Self> {
        let section = root.section("observations")?;
        section.only(&[&KEYS[..], &READER_KEYS].concat())?;
        let (list, files) = (section.section("columns")?, section.need("file", Section::paths)?);
        let long = match section.has("name") || section.has("value") {
            true => Some((
                section.need("name", Section::text)?.to_string(),
                section.need("value", Section::text)?.to_string(),
            )),
            false => None,
        };
        let named = ["time", "name", "value", "longitude", "latitude", "level"]
            .into_iter()
            .filter_map(|key| section.value(key)?.as_str());
        let expected = named
            .chain(list.keys().filter(|_| long.is_none()))
            .map(String::from)
            .chain(needs.expected.iter().filter(|_| long.is_none()).cloned())
            .collect();
        let tables = Tables::read(
            &section,
            [files.clone(), section.paths("validation")?.unwrap_or_default()].concat(),
            expected,
            long,
        )?;
        let times = section
            .text("time")?
            .map(|name| {
                section.at("time", tables.times(name)).map(|times| (name.to_string(), times))
            })
            .transpose()?;
        let mut all = Self {
            columns: Vec::new(),
            used: Vec::new(),
            withheld: Vec::new(),
            left_out: IndexMap::new(),
            origin: times.as_ref().is_some_and(|times| times.1.1).then_some(0.0),
            times: times.map(|(name, times)| (name, times.0)),
            other_names: Vec::new(),
            others: Vec::new(),
            positions: Vec::new(),
            fitted_rows: tables.rows_in(files.len()),
            correlated: Correlated::read(&section, section.has("longitude"), section.has("time"))?,
            tables,
        };
        if section.has("longitude") || section.has("latitude") {
            let [xs, ys] = ["longitude", "latitude"]
                .map(|key| section.at(key, all.tables.wide(section.need(key, Section::text)?)));
            all.positions = xs?
                .into_iter()
                .zip(ys?)
                .map(|(x, y)| Position::new(x.unwrap_or(f64::NAN), y.unwrap_or(f64::NAN)))
                .collect();
        }
        for name in list.keys() {
            all.add_column(&list, name, &needs)?;
        }
        let wanted: Vec<&str> =
            list.keys().chain(needs.expected.iter().map(String::as_str)).collect();
        all.left_out.extend(
            Some(("other_name", all.tables.rows_named_otherwise(&wanted)?))
                .filter(|entry| entry.1 > 0),
        );
        all.require_some(&section)?;
        all.count_days_from(None);
        let time = |cell: &Cell| all.times.as_ref().map_or(0.0, |times| times.1[cell.row]);
        for cells in [&mut all.used, &mut all.withheld] {
            cells.sort_by(|a, b| time(a).total_cmp(&time(b)).then(a.row.cmp(&b.row)));
        }
        if all.correlated.is_some() && all.columns.len() > 1 {
            return section.refuse(
                "correlation",
                "correlated errors are for a single column",
                "Fit one column, or leave the correlation out.",
            );
        }
        Ok(all)
    }

    pub fn require_some(&self, section: &Section) -> Result<()> {
        let reasons: String = self
            .left_out
            .iter()
            .map(|(reason, count)| format!(" {count} left out: {reason}."))
            .collect();
        if self.used.is_empty() {
            section.refuse(
                "columns",
                "there are no observations to fit",
                &format!("Name the observed columns under `columns`.{reasons}"),
            )
        } else {
            Ok(())
        }
    }

    fn add_column<'a>(&mut self, list: &Section<'a>, name: &'a str, needs: &Needs) -> Result<()> {
        let section = list.section(name)?;
        section.only(if needs.names.is_some() { &["equals", "sd", "log_sd"] } else { &["sd"] })?;
        let (log, values) = (section.has("log_sd"), list.at(name, self.tables.numbers(name))?);
        if log == section.has("sd") {
            return list.refuse(
                name,
                &format!("the column \"{name}\" needs either `sd` or `log_sd`"),
                "Give a number, a formula over the table's columns, or \"estimate\".",
            );
        }
        let key = if log { "log_sd" } else { "sd" };
        let estimated = section.value(key).and_then(toml::Value::as_str) == Some("estimate");
        let sds = if estimated {
            vec![1.0; values.len()]
        } else {
            names::evaluate(&section, key, needs.scope, &self.tables)?
        };
        let equals = needs.names.map(|_| section.need("equals", Section::formula)).transpose()?;
        let mut needed = Vec::new();
        if let Some((formula, known)) = equals.as_ref().zip(needs.names).filter(|_| !needs.open) {
            for other in
                names::columns_for(&section, "equals", formula, needs.scope, known, &self.tables)?
            {
                if !self.other_names.contains(&other) {
                    self.others.push(
                        self.tables
                            .wide(&other)?
                            .into_iter()
                            .map(|value| value.unwrap_or(f64::NAN))
                            .collect(),
                    );
                    self.other_names.push(other.clone());
                }
                needed.extend(self.other_names.iter().position(|known| *known == other));
            }
        }
        for (row, (value, sd)) in values.into_iter().zip(sds).enumerate() {
            let Some(value) = value else { continue };
            let unplaced = self.positions.get(row).is_some_and(|at| at.x.is_nan() || at.y.is_nan());
            if value.is_nan()
                || sd.is_nan()
                || unplaced
                || needed.iter().any(|&other| self.others[other][row].is_nan())
            {
                *self.left_out.entry("missing").or_default() += usize::from(row < self.fitted_rows);
            } else if !(1e-150..1e150).contains(&sd) {
                let by_row = section.value(key).is_some_and(toml::Value::is_str);
                let error = Error::input(
                    format!("the {key} of \"{name}\" is {sd}"),
                    "It must be above zero. For an error in proportion to the value, add a floor.",
                );
                return section
                    .at(key, Err(if by_row { error.at(self.tables.place(row)) } else { error }));
            } else if log && value <= 0.0 {
                return Err(Error::input(
                    format!("\"{name}\" is {value}, which has no logarithm"),
                    "Use `sd` in place of `log_sd`, or declare the value as `missing`.",
                )
                .at(self.tables.place(row)));
            } else {
                let cell = Cell {
                    row,
                    column: self.columns.len(),
                    value: if log { value.ln() } else { value },
                    sd,
                };
                if row < self.fitted_rows { &mut self.used } else { &mut self.withheld }.push(cell);
            }
        }
        let equals = equals.map(|formula| if log { formula.log() } else { formula });
        self.columns.push(Column {
            name: name.into(),
            equals,
            log,
            estimated,
            uses_table: !needed.is_empty(),
        });
        Ok(())
    }

    /// Has dates count from this day, or else from the earliest.
    pub fn count_days_from(&mut self, day: Option<f64>) {
        let (Some(origin), Some((_, times))) = (&mut self.origin, &mut self.times) else { return };
        let shift = day.map_or_else(
            || times.iter().copied().fold(f64::INFINITY, f64::min),
            |day| day - *origin,
        );
        times.iter_mut().for_each(|time| *time -= shift);
        *origin += shift;
    }

    pub fn time(&self, row: usize) -> Option<f64> {
        self.times.as_ref().map(|times| times.1[row])
    }

    /// Every column's `equals`, over `variables`, and a table of the `leading` columns and then the others.
    pub fn compile(&self, variables: &[&str], leading: &[&str], scope: &Scope) -> Result<Compiled> {
        let formulas: Vec<Formula> =
            self.columns.iter().filter_map(|column| column.equals.clone()).collect();
        Compiled::new(
            &formulas,
            variables,
            &[leading, &names::borrowed(&self.other_names)].concat(),
            scope,
        )
    }

    /// `compiled` at some cells. `leading` gives the leading columns for a cell's index.
    pub fn at_cells<I: IntoIterator<Item = f64>>(
        &self,
        compiled: &Compiled,
        cells: &[Cell],
        leading: impl Fn(usize) -> I,
    ) -> Result<varda_formula::Rows> {
        let table = cells.iter().enumerate().flat_map(|(index, cell)| {
            leading(index).into_iter().chain(self.others.iter().map(|other| other[cell.row]))
        });
        compiled.at(table.collect(), cells.iter().map(|cell| cell.column).enumerate().collect())
    }

    pub fn gaussian(&self, cells: &[Cell]) -> Result<Gaussian<f64>> {
        let (values, sd) = cells.iter().map(|cell| (cell.value, cell.sd)).unzip();
        let Some(correlated) = self.correlated else { return Gaussian::diagonal(values, sd) };
        let position = |cell: &Cell| {
            self.positions
                .get(cell.row)
                .copied()
                .unwrap_or_default()
                .with_z(self.time(cell.row).unwrap_or(0.0))
        };
        correlated.gaussian(values, sd, &cells.iter().map(position).collect::<Vec<_>>())
    }

    pub fn are_correlated(&self) -> bool {
        self.correlated.is_some()
    }

    /// Refuses an sd that is to be estimated, which `method` cannot do.
    pub fn require_stated_errors(&self, method: &str) -> Result<()> {
        match self.columns.iter().find(|column| column.estimated) {
            Some(column) => Err(Error::input(
                format!("{method} cannot estimate the sd of \"{}\"", column.name),
                "Give a number. 4dvar, envar and mlef can estimate it.",
            )),
            None => Ok(()),
        }
    }
}
