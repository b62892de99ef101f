//! Reads a `field` case.

use super::FieldModel;
use super::domain::Domain;
use super::members::Choice;
use crate::kinds::Reading;
use crate::read::Section;
use crate::read::names::{self, Definitions};
use crate::read::observations::{Equals, Needs, Observations};
use crate::read::unknowns::{Limits, Unknowns};
use crate::task::Task;
use varda_core::Result;

pub fn read(root: &Section) -> Result<Reading> {
    if root.has("unknowns") {
        let remedy = "It estimates the variables that [prior] names.";
        return root.refuse("unknowns", "a field case has no [unknowns]", remedy);
    }
    let model = root.section("model")?;
    let definitions = Definitions::read(&model)?;
    model.refuse_unknown()?;

    let prior = root.section("prior")?;
    let members = Choice::read(&prior)?;
    let variables = prior.texts("variables")?;
    let bounds = prior.section("bounds")?;
    prior.refuse_unknown()?;

    let files = members.files(&prior)?;
    let variables = prior.required("variables", variables)?;
    let scope = definitions.scope(&variables)?;
    let fields = members.open(&prior, &files, &variables)?;
    let limits = read_limits(&bounds, &variables)?;

    let section = root.section("observations")?;
    let needs = Needs { positions: true, ..Needs::new(&scope, Equals::Over(&variables)) };
    let mut data = Observations::read(root, &needs)?;
    section.need("longitude", Section::text)?;
    section.ignore("time", "a field case puts all the observations into one analysis");

    let mut needed: Vec<Vec<usize>> = Vec::new();
    for formula in data.columns.iter().flat_map(|column| &column.equals) {
        let names = scope.free_names(formula);
        needed.push((0..variables.len()).filter(|&k| names.contains(&variables[k])).collect());
    }
    let has_levels: Vec<bool> = fields.levels().map(|levels| levels.is_some()).collect();
    if needed.iter().flatten().any(|&variable| has_levels[variable]) || section.has("level") {
        let levels = names::evaluate(&section, "level", &scope, &data.tables)?;
        for (position, level) in data.positions.iter_mut().zip(levels) {
            position.z = level;
        }
    }
    if !has_levels.contains(&true) && !root.section("method")?.has("vertical_radius") {
        section.ignore("level", "no variable has levels");
    }

    let model = FieldModel {
        compiled: prior.at("variables", data.compile(&[], &variables, &scope))?,
        domain: Domain::new(fields).map_err(|error| error.at(files[0].display()))?,
        variables: names::owned(variables),
        files,
        limits,
        needed,
    };
    Ok((Task { unknowns: Unknowns::default(), data }, Box::new(model)))
}

fn read_limits(bounds: &Section, variables: &[&str]) -> Result<Vec<Limits>> {
    bounds.only(variables)?;
    let mut all = Vec::new();
    for name in variables {
        let section = bounds.section(name)?;
        all.push(Limits::read(&section)?);
        section.refuse_unknown()?;
    }
    Ok(all)
}
