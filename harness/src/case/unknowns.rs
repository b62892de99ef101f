//! What is estimated: from `[unknowns]`, or from the table of `[prior]`.
//!
//! Solvers work on controls: the logarithm of a log-normal unknown, and the value of any other.

use super::correlation::Correlated;
use super::file::Section;
use super::names;
use super::tables::{READER_KEYS, Tables};
use indexmap::IndexMap;
use varda_core::{Bounds, Error, Gaussian, Operator, Position, Problem, Result};
use varda_formula::Scope;
use varda_linalg::BlockDiagonal;

#[derive(Clone)]
pub struct Unknown {
    pub name: String,
    pub log: bool,
    /// The control's prior mean, or its start.
    pub mean: f64,
    pub sd: Option<f64>,
    /// The bounds on the value.
    pub min: f64,
    pub max: f64,
}

impl Unknown {
    pub fn value(&self, control: f64) -> f64 {
        if self.log { control.exp() } else { control }.clamp(self.min, self.max)
    }

    /// The value's derivative by the control.
    pub fn slope(&self, control: f64) -> f64 {
        if self.log { control.exp() } else { 1.0 }
    }

    pub fn limits(&self) -> [f64; 2] {
        [self.min, self.max].map(|limit| if self.log { limit.max(0.0).ln() } else { limit })
    }

    fn read(section: &Section, name: &str) -> Result<Self> {
        section.only(&["mean", "sd", "median", "log_sd", "start", "min", "max"])?;
        let given = (
            section.number("mean")?,
            section.positive("sd")?,
            section.positive("median")?,
            section.positive("log_sd")?,
            section.number("start")?,
        );
        let (log, centre, sd) = match given {
            (Some(mean), Some(sd), None, None, None) => (false, mean, Some(sd)),
            (None, None, Some(median), Some(sd), None) => (true, median, Some(sd)),
            (None, None, None, None, Some(start)) => (false, start, None),
            _ => {
                return section.refuse(
                    "",
                    &format!("the unknown \"{name}\" has no clear prior"),
                    "Give { mean, sd }, { median, log_sd } or { start }.",
                );
            }
        };
        let (min, max) = limits(section)?;
        if !(min..=max).contains(&centre) {
            return section.refuse(
                "",
                &format!("\"{name}\" starts at {centre}, outside its bounds"),
                "Move the start, or the bounds.",
            );
        }
        Ok(Self {
            name: name.into(),
            log,
            mean: if log { centre.ln() } else { centre },
            sd,
            min,
            max,
        })
    }
}

/// A section's `min` and `max`.
pub fn limits(section: &Section) -> Result<(f64, f64)> {
    match (
        section.number("min")?.unwrap_or(f64::NEG_INFINITY),
        section.number("max")?.unwrap_or(f64::INFINITY),
    ) {
        (min, max) if min < max => Ok((min, max)),
        (min, max) => section.refuse(
            "min",
            &format!("the bounds run from {min} to {max}"),
            "The lower bound must lie below the upper one.",
        ),
    }
}

#[derive(Default)]
pub struct Unknowns {
    pub all: Vec<Unknown>,
    /// The longitude, the latitude and as z the time, or nothing.
    pub positions: Vec<Position>,
    /// The unknowns that each total adds up.
    pub totals: IndexMap<String, Vec<usize>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    correlated: Option<Gaussian<f64>>,
}

impl Unknowns {
    pub fn read(root: &Section) -> Result<Self> {
        let section = root.section("unknowns")?;
        match (section.keys().count(), root.has("prior")) {
            (0, true) => Self::from_table(&root.section("prior")?),
            (1.., false) => Ok(Self {
                all: section
                    .keys()
                    .map(|name| Unknown::read(&section.section(name)?, name))
                    .collect::<Result<_>>()?,
                ..Self::default()
            }),
            _ => root.refuse(
                "unknowns",
                "the case must have either [unknowns] or [prior]",
                "List the unknowns, or name a table of them.",
            ),
        }
    }

    fn from_table(section: &Section) -> Result<Self> {
        let keys = [
            "file",
            "name",
            "mean",
            "sd",
            "median",
            "log_sd",
            "min",
            "max",
            "longitude",
            "latitude",
            "time",
            "correlation",
            "totals_by",
        ];
        section.only(&[&keys[..], &READER_KEYS].concat())?;
        let expected = ["name", "longitude", "latitude", "totals_by", "mean", "median"]
            .iter()
            .filter_map(|key| section.value(key)?.as_str().map(String::from))
            .collect();
        let tables = Tables::read(section, section.need("file", Section::paths)?, expected, None)?;
        let texts = |key: &str| {
            section.text(key)?.map(|name| section.at(key, tables.texts(name))).transpose()
        };
        let numbers = |key: &str| {
            section.text(key)?.map(|name| section.at(key, tables.complete(name))).transpose()
        };
        let log = section.has("median");
        let (own, other) = if log {
            (["median", "log_sd"], ["mean", "sd"])
        } else {
            (["mean", "sd"], ["median", "log_sd"])
        };
        if let Some(key) = other.into_iter().find(|key| section.has(key)) {
            return section.refuse(
                key,
                "the prior is of two kinds",
                "Give `mean` and `sd`, or `median` and `log_sd`.",
            );
        }
        let [means, sds] = own.map(|key| names::evaluate(section, key, &Scope::default(), &tables));
        let (labels, (min, max), mut seen) =
            (texts("name")?, limits(section)?, std::collections::HashSet::new());
        let mut unknowns = Self::default();
        for (row, (centre, sd)) in means?.into_iter().zip(sds?).enumerate() {
            let (name, mean) = (
                labels
                    .as_ref()
                    .map_or_else(|| format!("x{}", row + 1), |labels| labels[row].into()),
                if log { centre.ln() } else { centre },
            );
            let refuse = |cause: String, remedy: &str| {
                Err(Error::input(cause, remedy).at(tables.place(row)))
            };
            if !(mean.is_finite() && (1e-150..1e150).contains(&sd)) {
                return refuse(
                    format!("\"{name}\" has the {} {centre} and the {} {sd}", own[0], own[1]),
                    "Every row needs both, and the sd must be above zero.",
                );
            } else if name.is_empty() || !seen.insert(name.clone()) {
                return refuse(
                    format!("the name \"{name}\" is empty or repeated"),
                    "Give each unknown a name of its own.",
                );
            }
            unknowns.all.push(Unknown { name, log, mean, sd: Some(sd), min, max });
        }
        let mut spellings = IndexMap::new();
        for (row, group) in texts("totals_by")?
            .into_iter()
            .flatten()
            .enumerate()
            .filter(|(_, group)| !group.is_empty())
        {
            // A group goes by its first spelling.
            let name = *spellings.entry(group.to_lowercase()).or_insert(group);
            unknowns.totals.entry(name.into()).or_default().push(row);
        }
        let times =
            section.text("time")?.map(|name| section.at("time", tables.times(name))).transpose()?;
        let mut positions: Vec<_> = (0..tables.rows())
            .map(|row| Position::default().with_z(times.as_ref().map_or(0.0, |times| times.0[row])))
            .collect();
        if section.has("longitude") || section.has("latitude") {
            let (xs, ys) = (
                section.need("longitude", |_, key| numbers(key))?,
                section.need("latitude", |_, key| numbers(key))?,
            );
            positions
                .iter_mut()
                .zip(xs.into_iter().zip(ys))
                .for_each(|(at, (x, y))| (at.x, at.y) = (x, y));
            section.at("latitude", varda_linalg::Geometry::EARTH.check(&positions))?;
            unknowns.positions = positions.clone();
        }
        if let Some(correlated) =
            Correlated::read(section, !unknowns.positions.is_empty(), times.is_some())?
        {
            let (mean, sd) = unknowns
                .all
                .iter()
                .map(|unknown| (unknown.mean, unknown.sd.unwrap_or(1.0)))
                .unzip();
            unknowns.correlated =
                Some(section.at("correlation", correlated.gaussian(mean, sd, &positions))?);
        }
        (unknowns.notes, unknowns.warnings) = tables.remarks();
        Ok(unknowns)
    }

    pub fn names(&self) -> Vec<&str> {
        self.all.iter().map(|unknown| unknown.name.as_str()).collect()
    }

    /// The prior of the controls, which `method` needs on all of them.
    pub fn prior(&self, method: &str) -> Result<Gaussian<f64>> {
        if let Some(free) = self.all.iter().find(|unknown| unknown.sd.is_none()) {
            return Err(Error::input(
                format!(
                    "{method} needs a prior on every unknown, and \"{}\" has only a start",
                    free.name
                ),
                "Give it one, or use 4dvar, envar, mlef, tabu or anneal.",
            ));
        }
        let (mean, sd) =
            self.all.iter().map(|unknown| (unknown.mean, unknown.sd.unwrap_or(1.0))).unzip();
        self.correlated.clone().map_or_else(|| Gaussian::diagonal(mean, sd), Ok)
    }

    /// The bounds on `size` controls, of which the unknowns' are the first.
    pub fn bounds(&self, size: usize) -> Result<Option<Bounds<f64>>> {
        let all = self
            .all
            .iter()
            .map(Unknown::limits)
            .chain(std::iter::repeat([f64::NEG_INFINITY, f64::INFINITY]));
        let (lower, upper): (Vec<f64>, Vec<f64>) =
            all.take(size).map(|[low, high]| (low, high)).unzip();
        lower
            .iter()
            .chain(&upper)
            .any(|limit| limit.is_finite())
            .then(|| Bounds::new(lower, upper))
            .transpose()
    }

    /// The problem in the controls. Any further inputs of the operator are standard normal.
    pub fn problem<G: Operator<f64>>(
        &self,
        operator: G,
        observations: Gaussian<f64>,
    ) -> Result<Problem<f64, G>> {
        let problem = Problem::new(operator, observations)?;
        let (size, further) = (problem.size(), problem.size() - self.all.len());
        let problem = match self.correlated.clone() {
            Some(prior) if further == 0 => problem.with_prior(prior)?,
            Some(prior) => problem.with_prior(BlockDiagonal::join(vec![
                prior,
                Gaussian::isotropic(vec![0.0; further], 1.0)?,
            ])?)?,
            None => {
                let all = self
                    .all
                    .iter()
                    .map(|unknown| (unknown.mean, unknown.sd))
                    .chain(std::iter::repeat_n((0.0, Some(1.0)), further));
                let (mean, sd): (Vec<_>, Vec<_>) = all.unzip();
                problem.with_partial_prior(mean, &sd)?
            }
        };
        self.bounds(size)?.into_iter().try_fold(problem, Problem::with_bounds)
    }
}
