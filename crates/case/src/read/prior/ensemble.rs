//! `prior.ensemble`: the user's own members, alone, tapered, or blended with a static covariance.

use super::rows::{Family, numbered_names};
use crate::methods::MOST_MEMBERS;
use crate::read::matrix::{ByUnknown, Formats};
use crate::read::unknowns::Unknowns;
use crate::read::{Section, Source, names};
use varda_core::internal::{CovarianceOf, vector};
use varda_core::{Error, Gaussian, Matrix, Result};
use varda_io::TableReader;
use varda_linalg::{Correlation, Hybrid, LowRank, Spatial};

/// The keys that only an ensemble has a use for.
pub const KEYS: [&str; 3] = ["variable", "taper_km", "ensemble_weight"];

pub struct Ensemble {
    pub names: Vec<String>,
    /// The controls, a member a column.
    pub members: Matrix<f64>,
    /// How it was read.
    note: String,
}

struct EnsembleFormats<'a> {
    section: &'a Section<'a>,
    reader: TableReader,
}

impl Formats for EnsembleFormats<'_> {
    fn table_reader(&self) -> Result<TableReader> {
        Ok(self.reader.clone())
    }

    fn variable(&self) -> Result<Option<&str>> {
        self.section.text("variable")
    }
}

impl Ensemble {
    /// Without `names`, the unknowns are whatever columns it has.
    pub fn read(
        section: &Section,
        source: &Source,
        reader: TableReader,
        family: Family,
        names: Option<Vec<String>>,
    ) -> Result<Self> {
        let wanted = names.as_deref().map(names::borrowed);
        let formats = EnsembleFormats { section, reader };
        let read = section.at("ensemble", ByUnknown::read(source, &formats, wanted.as_deref()))?;
        let names = names.or(read.names).unwrap_or_else(|| numbered_names(read.matrix.cols()));

        let members = section.at("ensemble", controls(&read.matrix, &names, source, family.log))?;
        let note = format!(
            "{source}: {}, {} members of {} unknowns",
            read.layout,
            members.cols(),
            names.len()
        );
        Ok(Self { names, members, note })
    }

    /// Makes it the covariance of `unknowns`, or part of that if they have an sd of their own.
    pub fn apply(
        mut self,
        section: &Section,
        family: Family,
        unknowns: &mut Unknowns,
    ) -> Result<()> {
        unknowns.remarks.notes.push(self.note.clone());
        let means = unknowns.means();
        if section.has(family.centre) {
            let shift = vector::difference(&means, &self.members.view().mean());
            for member in self.members.columns_mut() {
                vector::add_scaled(member, 1.0, &shift);
            }
        }

        let has_static_part = section.has(family.spread);
        if !has_static_part && section.has("correlation") {
            return section.refuse(
                "correlation",
                "an ensemble has correlations of its own",
                "Give an `sd` too, to blend the two, or damp its far ones with `taper_km`.",
            );
        }
        let taper = read_taper(section, unknowns)?;
        if !has_static_part && taper.is_none() {
            let covariance = LowRank::from_ensemble(self.members.view())?;
            unknowns.joint = Some(Gaussian::new(means, covariance)?);
            unknowns.members = Some(self.members);
            return Ok(());
        }

        // B = (1 − w)·the static covariance + w·(the taper ∘ the ensemble's)
        let weight = if has_static_part { read_weight(section)? } else { 1.0 };
        let prior = Gaussian::new(means, self.hybrid(unknowns, taper, weight)?)?;
        for (unknown, sd) in unknowns.all.iter_mut().zip(prior.sd()) {
            unknown.sd = Some(sd);
        }
        unknowns.joint = Some(prior);
        Ok(())
    }

    fn hybrid(
        &self,
        unknowns: &Unknowns,
        taper: Option<Spatial<f64>>,
        weight: f64,
    ) -> Result<Hybrid<f64>> {
        let static_part = CovarianceOf(unknowns.prior("a hybrid covariance")?);
        let members = self.members.view();
        match taper {
            Some(taper) => Hybrid::new(1.0 - weight, static_part, members, taper),
            None => {
                let no_taper = LowRank::new(Matrix::from_fn(members.rows(), 1, |_, _| 1.0))?;
                Hybrid::new(1.0 - weight, static_part, members, no_taper)
            }
        }
    }
}

/// The members' controls, a member a column, from their values, a member a row.
fn controls(
    values: &Matrix<f64>,
    names: &[String],
    source: &Source,
    log: bool,
) -> Result<Matrix<f64>> {
    if values.cols() != names.len() || !(2..=MOST_MEMBERS).contains(&values.rows()) {
        return Err(Error::input(
            format!(
                "{source} is {} × {}, for {} unknowns",
                values.rows(),
                values.cols(),
                names.len()
            ),
            format!(
                "It needs a row for each of 2 to {MOST_MEMBERS} members, and a column for each \
                 unknown."
            ),
        ));
    }
    let mut members = values.view().transposed();
    for (index, member) in members.columns_mut().enumerate() {
        for (value, name) in member.iter_mut().zip(names) {
            if !value.is_finite() || (log && *value <= 0.0) {
                let cause = format!("member {} of {source} has {value} for \"{name}\"", index + 1);
                let remedy = "Every member needs a number for each unknown, above zero with `log`.";
                return Err(Error::input(cause, remedy));
            }
            if log {
                *value = value.ln();
            }
        }
    }
    Ok(members)
}

/// A Gaspari-Cohn correlation that reaches 0 at `taper_km`.
fn read_taper(section: &Section, unknowns: &Unknowns) -> Result<Option<Spatial<f64>>> {
    let Some(km) = section.positive("taper_km")? else { return Ok(None) };
    let Some(placement) = &unknowns.placement else {
        let remedy = "Give `longitude` and `latitude`, or `easting` and `northing`, in a `file`.";
        return section.refuse("taper_km", "a taper needs the unknowns' positions", remedy);
    };
    let ones = vec![1.0; unknowns.len()];
    let taper =
        Spatial::new(Correlation::GaspariCohn, km, placement.geometry, &placement.positions, ones);
    section.at("taper_km", taper).map(Some)
}

fn read_weight(section: &Section) -> Result<f64> {
    let weight = section.number("ensemble_weight")?.unwrap_or(0.5);
    if !(0.0..=1.0).contains(&weight) {
        let cause = format!("the ensemble's weight is {weight}");
        return section.refuse("ensemble_weight", &cause, "Give a number from 0 to 1.");
    }
    Ok(weight)
}
