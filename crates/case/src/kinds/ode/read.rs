//! Reads an `ode` case.

use super::Equations;
use super::system::System;
use super::timeline::Timeline;
use crate::kinds::Reading;
use crate::read::Section;
use crate::read::names::{self, Definitions};
use crate::read::observations::{Equals, Needs, Observations};
use crate::read::unknowns::Unknowns;
use crate::task::Task;
use varda_core::Result;
use varda_formula::{Compiled, Formula, Rows};

pub fn read(root: &Section) -> Result<Reading> {
    let model = root.section("model")?;
    let equations = model.section("equations")?;
    let definitions = Definitions::read(&model)?;
    let initial = model.section("initial")?;
    let drivers = model.section("drivers")?;
    let noise = model.section("noise")?;
    model.allow(&["start", "end"]);
    let tolerance = model.positive("tolerance")?.unwrap_or(1e-8);
    model.refuse_unknown()?;

    let unknowns = Unknowns::read(root)?;
    let (states, slopes): (Vec<&str>, Vec<Formula>) = equations.formulas()?.into_iter().unzip();
    if states.is_empty() {
        let remedy = "Give d/dt of each state under [model.equations].";
        return model.refuse("equations", "the model has no equations", remedy);
    }
    initial.only(&states)?;
    noise.only(&states)?;

    // The names that the equations may use.
    let mut parameters = unknowns.names();
    parameters.retain(|name| !states.contains(name));
    let mut known = [&states[..], &parameters].concat();
    for name in drivers.keys() {
        if known.contains(&name) {
            return names::refuse_clash(&drivers, name);
        }
        known.push(name);
    }
    let scope = definitions.scope(&known)?;
    let clock = if known.contains(&"t") || names::defines(&scope, "t") { "the time" } else { "t" };
    known.push(clock);
    for (state, slope) in states.iter().zip(&slopes) {
        names::require_known(&equations, state, slope, &scope, &known)?;
    }

    root.section("observations")?.need("time", Section::text)?;
    let mut needs = Needs::new(&scope, Equals::Over(&known));
    needs.drivers = drivers.keys().filter_map(|name| drivers.peek_text(name)).collect();
    let mut data = Observations::read(root, &needs)?;
    let timeline = Timeline::read(&model, &mut data)?;

    let at_start = initial.formulas()?.into_iter().map(|(_, formula)| formula);
    let observed = data.columns.iter().filter_map(|column| column.equals.clone());
    let formulas: Vec<Formula> = slopes.iter().cloned().chain(at_start).chain(observed).collect();
    for name in drivers.keys() {
        if !formulas.iter().any(|formula| scope.free_names(formula).contains(&name)) {
            drivers.ignore(name, "no formula uses it");
        }
    }

    let noise = states.iter().map(|state| Ok(noise.positive(state)?.unwrap_or(0.0)));
    let noise = noise.collect::<Result<_>>()?;
    let states = names::owned(states);
    let parameters = names::owned(parameters);
    let system = System { states, slopes, parameters, clock, scope, tolerance };
    let initial = read_initial(&initial, &equations, &system, &timeline, &unknowns.names())?;
    model.at("tolerance", system.model(&timeline))?;
    Ok((Task { unknowns, data }, Box::new(Equations { system, timeline, noise, initial })))
}

/// The operator from the unknowns to the vector at the start.
fn read_initial(
    initial: &Section,
    equations: &Section,
    system: &System,
    timeline: &Timeline,
    unknowns: &[&str],
) -> Result<Rows> {
    let mut at_start = system.scope.clone();
    for (state, formula) in initial.formulas()? {
        at_start = at_start.with(state, formula);
    }
    for (name, value) in system.given(timeline).into_iter().zip(timeline.row(timeline.start)) {
        at_start = at_start.with(name, Formula::number(value));
    }

    for state in names::borrowed(&system.states) {
        if initial.has(state) == unknowns.contains(&state) {
            return equations.refuse(
                state,
                &format!("the state \"{state}\" needs one initial value"),
                "Make it an unknown, or give it under `initial`, but not both.",
            );
        }
        if initial.has(state) {
            names::require_known(initial, state, &Formula::name(state), &at_start, unknowns)?;
        }
    }

    let vector: Vec<Formula> = system.variables().into_iter().map(Formula::name).collect();
    Compiled::new(&vector, unknowns, &[], &at_start)?.at_all(Vec::new(), 1)
}
