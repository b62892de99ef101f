//! `method.localization` and `method.radius_km`, for `envar`, `mlef` and `esmda`.

use crate::read::Section;
use crate::read::observations::Cell;
use crate::task::Task;
use varda_core::{Error, Position, Result};
use varda_linalg::Geometry;

/// Without `radius_km`, an observation reaches this many of the prior's correlation lengths.
const CORRELATION_LENGTHS: f64 = 2.5;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    Distance,
    Correlation,
    None,
}

const RULES: [(&str, Rule); 3] =
    [("distance", Rule::Distance), ("correlation", Rule::Correlation), ("none", Rule::None)];

/// What the case asks for.
#[derive(Clone, Copy)]
pub struct Locality {
    asked: Option<Rule>,
    radius_km: Option<f64>,
}

/// All that a taper by distance needs.
pub struct Reach {
    pub geometry: Geometry,
    pub unknowns: Vec<Position>,
    /// Those of the used cells.
    pub observations: Vec<Position>,
    pub radius_km: f64,
}

impl Locality {
    pub fn read(section: &Section) -> Result<Self> {
        let asked = section.choice("localization", &RULES)?;
        Ok(Self { asked, radius_km: section.positive("radius_km")? })
    }

    /// Refuses a taper that is asked for by name and cannot be had. A radius alone only warns.
    pub fn prepare(&self, section: &Section, task: &Task) -> Result<()> {
        match (self.asked, self.reach(task)) {
            (Some(Rule::Distance), reach) => return section.at("localization", reach.map(drop)),
            (Some(_), _) => section.ignore("radius_km", "`localization` is not \"distance\""),
            (None, Err(error)) => section.ignore("radius_km", error.cause()),
            (None, Ok(_)) => {}
        }
        Ok(())
    }

    /// The rule that is asked for, or that a radius implies.
    pub fn rule(&self, task: &Task) -> Option<Rule> {
        let is_implied = || self.radius_km.is_some() && self.reach(task).is_ok();
        self.asked.or_else(|| is_implied().then_some(Rule::Distance))
    }

    /// The reach, if the case asks for a taper by distance.
    pub fn asked_reach(&self, task: &Task) -> Result<Option<Reach>> {
        (self.rule(task) == Some(Rule::Distance)).then(|| self.reach(task)).transpose()
    }

    /// For the methods that take slopes, and so have no chance correlations to cut off.
    pub fn note_idle_correlation(&self, section: &Section, method: &str) {
        if self.asked == Some(Rule::Correlation) {
            let reason = format!("{method} takes slopes, which have no chance correlations to cut");
            section.ignore("localization", &reason);
        }
    }

    pub fn reach(&self, task: &Task) -> Result<Reach> {
        let refuse = |lack: &str, remedy: &str| {
            Err(Error::input(format!("a taper by distance needs {lack}"), remedy))
        };
        let Task { unknowns, data } = task;
        let give_positions = "Give `longitude` and `latitude`, or `easting` and `northing`, alike \
                              in [prior] and [observations].";
        let Some(placement) = &unknowns.placement else {
            return refuse("the unknowns' positions", give_positions);
        };
        if data.geometry != Some(placement.geometry) {
            return refuse(
                "the observations' positions, given as the unknowns' are",
                give_positions,
            );
        }
        if unknowns.listed > 0 {
            let remedy = "Leave `localization` out, or move them into the table of [prior].";
            return refuse(
                "a position for every unknown, and those of [unknowns] have none",
                remedy,
            );
        }
        if data.are_correlated() {
            return refuse("independent observation errors", "Leave one of the two out.");
        }
        let by_prior = placement.correlation_km.map(|km| CORRELATION_LENGTHS * km);
        let Some(radius_km) = self.radius_km.or(by_prior) else {
            return refuse("a radius", "Give `radius_km`.");
        };

        // An unknown's z is its time, which the taper must not take for a height.
        let unknowns = placement.positions.iter().map(|at| at.with_z(0.0)).collect();
        let observations = positions(&data.used, task);
        placement.geometry.check(&observations)?;
        Ok(Reach { geometry: placement.geometry, unknowns, observations, radius_km })
    }
}

pub fn positions(cells: &[Cell], task: &Task) -> Vec<Position> {
    cells.iter().map(|cell| task.data.positions[cell.row]).collect()
}
