//! What is estimated: those of `[unknowns]`, and then those of `[prior]`.
//!
//! Solvers work on controls: the logarithm of a log-normal unknown, and the value of any other.

use super::tables::Remarks;
use super::{Section, names, prior};
use indexmap::IndexMap;
use varda_core::{Bounds, Error, Gaussian, Matrix, Operator, Position, Problem, Result};
use varda_linalg::{BlockDiagonal, Geometry};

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
        let size = if control == 0.0 { 1.0 } else { control.abs() };
        self.sd.filter(|&sd| sd > 0.0).unwrap_or(size)
    }

    /// Whether its prior holds it at its mean.
    pub fn is_fixed(&self) -> bool {
        self.sd == Some(0.0)
    }

    fn read(section: &Section, name: &str) -> Result<Self> {
        let mean = section.number("mean")?;
        let sd = section.prior_sd("sd")?;
        let median = section.positive("median")?;
        let log_sd = section.prior_sd("log_sd")?;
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

/// Where the unknowns of `[prior]` lie.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Placement {
    pub geometry: Geometry,
    /// Degrees on the sphere, or kilometres on the plane. z is the time.
    pub positions: Vec<Position>,
    /// The length of their correlation in space, if they have one.
    pub correlation_km: Option<f64>,
}

impl Placement {
    pub fn is_planar(&self) -> bool {
        self.geometry == Geometry::Plane
    }
}

#[derive(Default)]
pub struct Unknowns {
    pub all: Vec<Unknown>,
    /// How many come from `[unknowns]`. They are the first, and independent of all others.
    pub listed: usize,
    pub placement: Option<Placement>,
    /// The unknowns that each total adds up.
    pub totals: IndexMap<String, Vec<usize>>,
    /// The user's own members of `[prior]`, one a column, if they alone are its prior.
    pub members: Option<Matrix<f64>>,
    pub remarks: Remarks,
    /// The prior of the controls of `[prior]`, if they are not independent.
    pub(super) joint: Option<Gaussian<f64>>,
}

impl Unknowns {
    pub fn read(root: &Section) -> Result<Self> {
        let section = root.section("unknowns")?;
        let mut listed = Vec::new();
        for name in section.keys() {
            listed.push(Unknown::read(&section.section(name)?, name)?);
        }
        let mut unknowns =
            if root.has("prior") { prior::read(&root.section("prior")?)? } else { Self::default() };
        if let Some(twice) =
            unknowns.all.iter().find(|unknown| section.keys().any(|name| name == unknown.name))
        {
            return names::refuse_clash(&section, &twice.name);
        }

        unknowns.listed = listed.len();
        for index in unknowns.totals.values_mut().flatten() {
            *index += listed.len();
        }
        unknowns.all.splice(..0, listed);
        if unknowns.all.is_empty() {
            return root.refuse(
                "unknowns",
                "the case must have [unknowns] or [prior]",
                "List the unknowns, or name a table of them.",
            );
        }
        if unknowns.all.iter().all(Unknown::is_fixed) {
            let remedy = "Give at least one an sd above zero.";
            return root.refuse("unknowns", "every unknown is fixed", remedy);
        }
        Ok(unknowns)
    }

    /// The placement, if every unknown has a position.
    pub fn all_placed(&self) -> Option<&Placement> {
        self.placement.as_ref().filter(|_| self.listed == 0)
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
        self.gaussian(0)
    }

    /// The prior of the controls, and of `further` standard normal ones. An unknown that has only a
    /// start gets its scale as an sd.
    fn gaussian(&self, further: usize) -> Result<Gaussian<f64>> {
        let independent = if self.joint.is_some() { &self.all[..self.listed] } else { &self.all };
        let sd = |unknown: &Unknown| unknown.sd.unwrap_or(unknown.scale(unknown.mean));
        let mut parts = Vec::new();
        if !independent.is_empty() {
            let (means, sds) =
                independent.iter().map(|unknown| (unknown.mean, sd(unknown))).unzip();
            parts.push(Gaussian::diagonal(means, sds)?);
        }
        parts.extend(self.joint.clone());
        if further > 0 {
            parts.push(Gaussian::isotropic(vec![0.0; further], 1.0)?);
        }
        if parts.len() == 1 { Ok(parts.remove(0)) } else { BlockDiagonal::join(parts) }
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

        let mut sds: Vec<_> = self.all.iter().map(|unknown| unknown.sd).collect();
        sds.resize(size, Some(1.0));
        let problem = if self.joint.is_some() {
            let free = sds.iter().map(Option::is_none).collect();
            problem.with_prior(self.gaussian(further)?)?.with_leading_free(free)
        } else {
            let mut means = self.means();
            means.resize(size, 0.0);
            problem.with_partial_prior(means, &sds)?
        };
        match self.bounds(0, further)? {
            Some(bounds) => problem.with_bounds(bounds),
            None => Ok(problem),
        }
    }
}
