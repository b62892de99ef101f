//! Reads one entry of `observations.columns`, and makes cells of its values.

use super::{Cell, Column, Equals, Needs, Observations};
use crate::read::section::is_usable_scale;
use crate::read::{Section, names, places};
use varda_core::{Error, Result};

impl Observations {
    pub(super) fn add_column(&mut self, list: &Section, name: &str, needs: &Needs) -> Result<()> {
        let section = list.section(name)?;
        let has_equals = !matches!(needs.equals, Equals::Absent);
        let equals = if has_equals { section.formula("equals")? } else { None };
        let has_sd = section.has("sd");
        let log = has_equals && section.has("log_sd");
        section.refuse_unknown()?;

        let values = list.at(name, self.tables.numbers(name))?;
        if log == has_sd {
            return list.refuse(
                name,
                &format!("the column \"{name}\" needs either `sd` or `log_sd`"),
                "Give a number, a formula over the table's columns, or \"estimate\".",
            );
        }
        let estimated =
            section.value(sd_key(log)).and_then(toml::Value::as_str) == Some("estimate");
        let sds = if estimated {
            vec![1.0; values.len()]
        } else {
            names::evaluate(&section, sd_key(log), needs.scope, &self.tables)?
        };

        let mut needed = Vec::new();
        if has_equals {
            let formula = section.required("equals", equals.as_ref())?;
            if let Equals::Over(known) = needs.equals {
                let tables = &self.tables;
                needed =
                    names::columns_for(&section, "equals", formula, needs.scope, known, tables)?;
            }
        }
        for other in &needed {
            section.at("equals", self.tables.require_from(self.observed_files, other))?;
            if !self.others.contains_key(other) {
                self.others.insert(other.clone(), self.tables.with_gaps(other)?);
            }
        }

        self.columns.push(Column {
            name: name.into(),
            equals: equals.map(|formula| if log { formula.log() } else { formula }),
            log,
            estimated,
            uses_table: !needed.is_empty(),
        });
        self.add_cells(&section, &values, &sds, &needed)?;
        self.add_predicted_cells(&needed, needs.positions);
        Ok(())
    }

    /// Adds the cells of the last column. One that lacks anything that it needs is left out.
    fn add_cells(
        &mut self,
        section: &Section,
        values: &[Option<f64>],
        sds: &[f64],
        needed: &[String],
    ) -> Result<()> {
        let column = self.columns.len() - 1;
        let needed: Vec<&Vec<f64>> = needed.iter().map(|name| &self.others[name]).collect();
        for (row, (&value, &sd)) in values.iter().zip(sds).enumerate().take(self.observed_rows) {
            let Some(value) = value else { continue };
            let is_fitted = row < self.fitted_rows;
            let is_lost = self.positions.get(row).is_some_and(|at| !places::is_known(at));
            let lacks_other = needed.iter().any(|other| other[row].is_nan());
            if value.is_nan() || sd.is_nan() || is_lost || lacks_other {
                *self.left_out.entry("missing").or_default() += usize::from(is_fitted);
                continue;
            }
            let cell = self.cell(section, Cell { row, column, value, sd })?;
            if is_fitted { self.used.push(cell) } else { self.withheld.push(cell) }
        }
        Ok(())
    }

    /// Adds a cell of the last column for each row of `predict` that has all that it needs.
    fn add_predicted_cells(&mut self, needed: &[String], needs_position: bool) {
        let column = self.columns.len() - 1;
        for row in self.predicted_rows() {
            let is_lost = needs_position && !self.positions.get(row).is_some_and(places::is_known);
            if !is_lost && needed.iter().all(|name| !self.others[name][row].is_nan()) {
                self.withheld.push(Cell { row, column, value: f64::NAN, sd: f64::NAN });
            }
        }
    }

    /// Checks a cell as the table has it, and takes the logarithm that its column asks for.
    fn cell(&self, section: &Section, given: Cell) -> Result<Cell> {
        let Cell { row, value, sd, .. } = given;
        let Column { name, log, .. } = &self.columns[given.column];
        let key = sd_key(*log);
        if !is_usable_scale(sd) {
            let error = Error::input(
                format!("the {key} of \"{name}\" is {sd}"),
                "It must be above zero. For an error in proportion to the value, add a floor.",
            );
            let varies = section.peek_text(key).is_some();
            return Err(error.at(if varies { self.tables.place(row) } else { section.place(key) }));
        }
        if !log {
            return Ok(given);
        }
        if value <= 0.0 {
            let error = Error::input(
                format!("\"{name}\" is {value}, which has no logarithm"),
                "Use `sd` in place of `log_sd`, or declare the value as `missing`.",
            );
            return Err(error.at(self.tables.place(row)));
        }
        Ok(Cell { value: value.ln(), ..given })
    }
}

fn sd_key(log: bool) -> &'static str {
    if log { "log_sd" } else { "sd" }
}
