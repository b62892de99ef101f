//! `method.localization` and `method.radius_km`, for `envar`, `mlef` and `esmda`.

use crate::Warning;
use crate::read::Section;
use crate::read::observations::Cell;
use crate::read::unknowns::Unknown;
use crate::task::Task;
use varda_core::internal::stats;
use varda_core::{Error, Estimate, Position, Result};
use varda_linalg::{Geometry, gaspari_cohn};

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
#[derive(Clone)]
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

impl Reach {
    /// A warning if the data tell more within the radius than the members can hold.
    ///
    /// What they tell a place is no more than the observations in its reach, nor than the shares of
    /// their variance that the unknowns in its reach have lost, each weighted by the taper.
    pub fn crowding(
        &self,
        members: usize,
        estimate: &Estimate<f64>,
        task: &Task,
    ) -> Option<Warning> {
        let lost = |(sd, unknown): (Option<f64>, &Unknown)| {
            let kept = sd? / unknown.sd.filter(|&prior| prior > 0.0)?;
            Some(1.0 - kept * kept)
        };
        let shares = estimate.sd().into_iter().zip(&task.unknowns.all).map(lost);
        let shares: Vec<f64> = shares.map(|share| share.unwrap_or(0.0)).collect();

        let told = |place: &Position| {
            let taper =
                |at: &Position| gaspari_cohn(self.geometry.distance(*place, *at), self.radius_km);
            let narrowed: f64 =
                self.unknowns.iter().zip(&shares).map(|(at, share)| taper(at) * share).sum();
            narrowed.min(self.observations.iter().map(taper).sum())
        };
        let places = self.unknowns.iter().step_by(self.unknowns.len().div_ceil(64));
        let told = stats::quantile(&places.map(told).collect::<Vec<_>>(), 0.75);
        (told > 0.6 * members as f64).then(|| {
            let text = format!(
                "The {members} members are too few for this radius: the data tell about {told:.0} \
                 things within it, so the error bars are too narrow. Use about twice that many \
                 `members`, a shorter `radius_km`, or no localisation."
            );
            Warning::new("ensemble_collapsed", text)
        })
    }
}

pub fn positions(cells: &[Cell], task: &Task) -> Vec<Position> {
    cells.iter().map(|cell| task.data.positions[cell.row]).collect()
}
