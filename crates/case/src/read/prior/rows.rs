//! Each row's name, centre, spread and bounds.

use super::ensemble::Ensemble;
use crate::read::section::is_usable_sd;
use crate::read::tables::Tables;
use crate::read::unknowns::{Limits, Unknown};
use crate::read::{Section, names};
use std::collections::HashSet;
use varda_core::{Error, Result};
use varda_formula::Scope;

/// The keys of a prior's centre and spread.
#[derive(Clone, Copy)]
pub struct Family {
    pub centre: &'static str,
    pub spread: &'static str,
    pub log: bool,
}

const GAUSSIAN: Family = Family { centre: "mean", spread: "sd", log: false };
const LOG_NORMAL: Family = Family { centre: "median", spread: "log_sd", log: true };

impl Family {
    pub fn read(section: &Section) -> Result<Self> {
        let is_given = |family: Self| [family.centre, family.spread].map(|key| section.has(key));
        let is_gaussian = is_given(GAUSSIAN).contains(&true);
        let is_log_normal = is_given(LOG_NORMAL).contains(&true);
        let log = section.flag("log")?.unwrap_or(is_log_normal);
        if (log && is_gaussian) || (!log && is_log_normal) {
            let other = if log { GAUSSIAN } else { LOG_NORMAL };
            let key = if section.has(other.centre) { other.centre } else { other.spread };
            let remedy =
                "Give `mean` and `sd`, or `median` and `log_sd`. `log = true` goes with those.";
            return section.refuse(key, "the prior is of two kinds", remedy);
        }
        Ok(if log { LOG_NORMAL } else { GAUSSIAN })
    }
}

pub struct Rows<'a> {
    pub section: &'a Section<'a>,
    pub tables: &'a Tables,
    pub family: Family,
}

impl Rows<'_> {
    pub fn names(&self, column: Option<&str>) -> Result<Vec<String>> {
        match column {
            Some(column) => Ok(names::owned(self.section.at("name", self.tables.texts(column))?)),
            None => Ok(numbered_names(self.tables.rows())),
        }
    }

    fn evaluate(&self, key: &str) -> Result<Vec<f64>> {
        names::evaluate(self.section, key, &Scope::default(), self.tables)
    }

    /// An ensemble supplies the centres and the spreads that the section does not give.
    pub fn unknowns(
        &self,
        names: Vec<String>,
        ensemble: Option<&Ensemble>,
    ) -> Result<Vec<Unknown>> {
        let Family { centre: centre_key, spread: spread_key, log } = self.family;
        let means = match ensemble {
            Some(ensemble) if !self.section.has(centre_key) => ensemble.members.view().mean(),
            _ if log => self.evaluate(centre_key)?.into_iter().map(f64::ln).collect(),
            _ => self.evaluate(centre_key)?,
        };
        let sds = match ensemble {
            Some(ensemble) if !self.section.has(spread_key) => ensemble.members.view().spread(),
            _ => self.evaluate(spread_key)?,
        };
        let limits = self.limits()?;

        let mut seen = HashSet::new();
        let mut unknowns = Vec::new();
        for (row, name) in names.iter().enumerate() {
            let refuse =
                |cause: String, remedy| Err(Error::input(cause, remedy).at(self.tables.place(row)));
            let mean = means[row];
            let sd = sds[row];
            let centre = if log { mean.exp() } else { mean };
            if !(mean.is_finite() && is_usable_sd(sd)) {
                return refuse(
                    format!("\"{name}\" has the {centre_key} {centre} and the {spread_key} {sd}"),
                    "Every row needs both. A median must be above zero, and an sd not below it.",
                );
            }
            if name.is_empty() || !seen.insert(name) {
                return refuse(
                    format!("the name \"{name}\" is empty or repeated"),
                    "Give each unknown a name of its own.",
                );
            }
            let unknown =
                Unknown { name: name.clone(), log, mean, sd: Some(sd), limits: limits[row] };
            if unknown.is_fixed() && !unknown.control_limits().contain(mean) {
                let cause = format!("\"{name}\" is fixed at {centre}, outside its bounds");
                return refuse(cause, "Move it, or the bounds.");
            }
            unknowns.push(unknown);
        }
        Ok(unknowns)
    }

    /// Each row's bounds. An empty cell is no bound.
    fn limits(&self) -> Result<Vec<Limits>> {
        let side = |key, none: f64| -> Result<Vec<f64>> {
            if !self.section.has(key) {
                return Ok(vec![none; self.tables.rows()]);
            }
            let given = self.evaluate(key)?.into_iter();
            Ok(given.map(|limit| if limit.is_nan() { none } else { limit }).collect())
        };
        let varies = self.section.peek_text("min").or(self.section.peek_text("max")).is_some();
        let place = |row| if varies { self.tables.place(row) } else { self.section.place("min") };

        let pairs = side("min", Limits::NONE.min)?.into_iter().zip(side("max", Limits::NONE.max)?);
        let limits =
            |(row, (min, max))| Limits::new(min, max).map_err(|error| error.at(place(row)));
        pairs.enumerate().map(limits).collect()
    }
}

/// x1, x2 and so on.
pub fn numbered_names(count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("x{number}")).collect()
}
