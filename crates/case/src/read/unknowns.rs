//! What is estimated: from `[unknowns]`, or from the table of `[prior]`.
//!
//! Solvers work on controls: the logarithm of a log-normal unknown, and the value of any other.

use super::tables::Remarks;
use super::{Section, prior_table};
use indexmap::IndexMap;
use varda_core::{Bounds, Error, Gaussian, Operator, Position, Problem, Result};
use varda_linalg::BlockDiagonal;

/// The bounds on a value. One that is not given is infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(hidden)]
pub struct Limits {
    pub min: f64,
    pub max: f64,
}

impl Limits {
    pub const NONE: Self = Self { min: f64::NEG_INFINITY, max: f64::INFINITY };

    /// A section's `min` and `max`.
    pub fn read(section: &Section) -> Result<Self> {
        let min = section.number("min")?.unwrap_or(Self::NONE.min);
        let max = section.number("max")?.unwrap_or(Self::NONE.max);
        section.at("min", Self::new(min, max))
    }

    pub fn new(min: f64, max: f64) -> Result<Self> {
        if min < max {
            return Ok(Self { min, max });
        }
        Err(Error::input(
            format!("the bounds run from {min} to {max}"),
            "The lower bound must lie below the upper one.",
        ))
    }

    pub fn contain(self, value: f64) -> bool {
        (self.min..=self.max).contains(&value)
    }
}

/// An unknown as the case gives it.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Unknown {
    pub name: String,
    pub log: bool,
    /// The control's prior mean, or its start.
    pub mean: f64,
    /// The control's prior sd.
    pub sd: Option<f64>,
    /// The bounds on the value.
    pub limits: Limits,
}

impl Unknown {
    pub fn value(&self, control: f64) -> f64 {
        let value = if self.log { control.exp() } else { control };
        value.clamp(self.limits.min, self.limits.max)
    }

    /// The value's derivative by the control.
    pub fn slope(&self, control: f64) -> f64 {
        if self.log { control.exp() } else { 1.0 }
    }

    /// The bounds on the control.
    pub fn control_limits(&self) -> Limits {
        let control = |limit: f64| if self.log { limit.max(0.0).ln() } else { limit };
        Limits { min: control(self.limits.min), max: control(self.limits.max) }
    }

    /// How far the control may be expected to move from `control`.
    pub fn scale(&self, control: f64) -> f64 {
        self.sd.unwrap_or(if control == 0.0 { 1.0 } else { control.abs() })
    }

    fn read(section: &Section, name: &str) -> Result<Self> {
        let mean = section.number("mean")?;
        let sd = section.positive("sd")?;
        let median = section.positive("median")?;
        let log_sd = section.positive("log_sd")?;
        let start = section.number("start")?;
        let limits = Limits::read(section)?;
        section.refuse_unknown()?;

        let centre = match (mean, sd, median, log_sd, start) {
            (Some(centre), Some(_), None, None, None)
            | (None, None, Some(centre), Some(_), None)
            | (None, None, None, None, Some(centre)) => centre,
            _ => {
                return section.refuse(
                    "",
                    &format!("the unknown \"{name}\" has no clear prior"),
                    "Give { mean, sd }, { median, log_sd } or { start }.",
                );
            }
        };
        if !limits.contain(centre) {
            let cause = format!("\"{name}\" starts at {centre}, outside its bounds");
            return section.refuse("", &cause, "Move the start, or the bounds.");
        }
        let log = median.is_some();
        let mean = if log { centre.ln() } else { centre };
        Ok(Self { name: name.into(), log, mean, sd: sd.or(log_sd), limits })
    }
}

#[derive(Default)]
pub struct Unknowns {
    pub all: Vec<Unknown>,
    /// The longitude, the latitude and as z the time, or nothing.
    pub positions: Vec<Position>,
    /// The unknowns that each total adds up.
    pub totals: IndexMap<String, Vec<usize>>,
    pub remarks: Remarks,
    /// The prior of the controls, if they are not independent.
    pub(super) correlated: Option<Gaussian<f64>>,
}

impl Unknowns {
    pub fn read(root: &Section) -> Result<Self> {
        let section = root.section("unknowns")?;
        match (section.keys().count(), root.has("prior")) {
            (0, true) => prior_table::read(&root.section("prior")?),
            (1.., false) => {
                let read = |name| Unknown::read(&section.section(name)?, name);
                Ok(Self {
                    all: section.keys().map(read).collect::<Result<_>>()?,
                    ..Self::default()
                })
            }
            _ => root.refuse(
                "unknowns",
                "the case must have either [unknowns] or [prior]",
                "List the unknowns, or name a table of them.",
            ),
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn names(&self) -> Vec<&str> {
        self.all.iter().map(|unknown| unknown.name.as_str()).collect()
    }

    /// Whether the values themselves have a Gaussian prior, with no bounds.
    pub fn are_gaussian(&self) -> bool {
        let is_gaussian = |unknown: &Unknown| unknown.sd.is_some() && !unknown.log;
        self.all.iter().all(|unknown| is_gaussian(unknown) && unknown.limits == Limits::NONE)
    }

    /// The prior of the controls, which `method` needs on all of them.
    pub fn prior(&self, method: &str) -> Result<Gaussian<f64>> {
        if let Some(Unknown { name, .. }) = self.all.iter().find(|unknown| unknown.sd.is_none()) {
            return Err(Error::input(
                format!("{method} needs a prior on every unknown, and \"{name}\" has only a start"),
                "Give it one, or use 4dvar, envar, mlef, tabu or anneal.",
            ));
        }
        match &self.correlated {
            Some(prior) => Ok(prior.clone()),
            None => Gaussian::diagonal(self.means(), self.sds()),
        }
    }

    pub(super) fn means(&self) -> Vec<f64> {
        self.all.iter().map(|unknown| unknown.mean).collect()
    }

    pub(super) fn sds(&self) -> Vec<f64> {
        self.all.iter().filter_map(|unknown| unknown.sd).collect()
    }

    /// The bounds on a vector that has `before` and `after` free values round the controls.
    pub fn bounds(&self, before: usize, after: usize) -> Result<Option<Bounds<f64>>> {
        let free = |count| std::iter::repeat_n(Limits::NONE, count);
        let own = self.all.iter().map(Unknown::control_limits);
        let all: Vec<Limits> = free(before).chain(own).chain(free(after)).collect();
        if all.iter().all(|&limits| limits == Limits::NONE) {
            return Ok(None);
        }
        let (lower, upper) = all.iter().map(|limits| (limits.min, limits.max)).unzip();
        Bounds::new(lower, upper).map(Some)
    }

    /// The problem in the controls. Any further inputs of the operator are standard normal.
    pub fn problem<G: Operator<f64>>(
        &self,
        operator: G,
        observations: Gaussian<f64>,
    ) -> Result<Problem<f64, G>> {
        let problem = Problem::new(operator, observations)?;
        let size = problem.size();
        let further = size - self.len();

        let problem = match self.correlated.clone() {
            Some(prior) if further == 0 => problem.with_prior(prior)?,
            Some(prior) => {
                let standard = Gaussian::isotropic(vec![0.0; further], 1.0)?;
                problem.with_prior(BlockDiagonal::join(vec![prior, standard])?)?
            }
            None => {
                let mut means = self.means();
                let mut sds: Vec<_> = self.all.iter().map(|unknown| unknown.sd).collect();
                means.resize(size, 0.0);
                sds.resize(size, Some(1.0));
                problem.with_partial_prior(means, &sds)?
            }
        };
        match self.bounds(0, further)? {
            Some(bounds) => problem.with_bounds(bounds),
            None => Ok(problem),
        }
    }
}
