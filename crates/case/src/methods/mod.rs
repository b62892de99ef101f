//! The methods: a file for each family, and the one list of them.

mod bands;
mod envar;
mod esmda;
mod filters;
mod four_d_var;
mod inversion;
mod letkf;
mod localization;
mod minimize;
mod mlef;
mod search;
mod solution;
mod stationary;

use crate::Outcome;
use crate::model::CaseModel;
use crate::read::Section;
use crate::task::{Context, Task};
use filters::Filtering;
use varda_core::internal::suggestion;
use varda_core::{Error, Result};
use varda_ensemble::Scheme;
use varda_optim::Stopping;

/// A method with its settings.
pub trait Method: Send + Sync {
    /// Holds the settings against the case, and says which of them have no effect in it.
    fn prepare(&self, _section: &Section, _task: &Task, _model: &dyn CaseModel) -> Result<()> {
        Ok(())
    }

    /// Whether it has a use for the observations' positions.
    fn uses_positions(&self, _task: &Task) -> bool {
        false
    }

    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome>;
}

/// What a method needs of a model.
type Need = fn(&dyn CaseModel) -> bool;

const OPERATOR: Need = |model| model.forward().is_some();
const DERIVATIVES: Need = |model| model.forward().is_some_and(|forward| forward.has_derivatives());
const TIME_STEPS: Need = |model| model.dynamics().is_some();
const FIELDS: Need = |model| model.gridded().is_some();

/// Reads a method's own keys from `[method]`.
type Reader = fn(&Section) -> Result<Box<dyn Method>>;

struct Entry {
    name: &'static str,
    need: Need,
    read: Reader,
}

const fn entry(name: &'static str, need: Need, read: Reader) -> Entry {
    Entry { name, need, read }
}

/// The default for a case is the first that its model can serve.
const METHODS: &[Entry] = &[
    entry("4dvar", DERIVATIVES, four_d_var::read),
    entry("envar", OPERATOR, envar::read),
    entry("mlef", OPERATOR, mlef::read),
    entry("esmda", OPERATOR, esmda::read),
    entry("tabu", DERIVATIVES, search::read_tabu),
    entry("anneal", DERIVATIVES, search::read_annealing),
    entry("etkf", TIME_STEPS, |keys| Filtering::kalman(keys, Scheme::Transform)),
    entry("enkf", TIME_STEPS, |keys| Filtering::kalman(keys, Scheme::Stochastic)),
    entry("denkf", TIME_STEPS, |keys| Filtering::kalman(keys, Scheme::Deterministic)),
    entry("eakf", TIME_STEPS, |keys| Filtering::kalman(keys, Scheme::Serial)),
    entry("enkf-n", TIME_STEPS, |keys| Filtering::kalman(keys, Scheme::FiniteSize)),
    entry("enks", TIME_STEPS, Filtering::smoother),
    entry("ienks", TIME_STEPS, Filtering::iterative),
    entry("particle", TIME_STEPS, Filtering::particle),
    entry("letkf", FIELDS, letkf::read),
];

/// The most members that a case may ask for.
pub const MOST_MEMBERS: usize = 5000;
/// The members of a local method, unless the case sets them.
const LOCAL_MEMBERS: usize = 30;
/// The most numbers that samples.csv may hold.
const MOST_SAMPLED: usize = 100_000_000;

/// The method that a case will be solved by.
pub struct Chosen {
    pub name: &'static str,
    pub solver: Box<dyn Method>,
    /// The number of draws from its posterior that are wanted.
    pub samples: Option<usize>,
}

/// Refuses a key that no method knows. Another method's key is let through, so that changing the
/// method changes nothing else.
pub fn refuse_unknown_keys(root: &Section) -> Result<()> {
    let section = root.section("method")?;
    section.allow(&["name", "samples"]);
    for entry in METHODS {
        section.allow(&Section::keys_of(entry.read));
    }
    section.refuse_unknown()
}

/// `asked` takes the place of the case's own `method.name`.
pub fn read(
    root: &Section,
    asked: Option<&str>,
    kind: &str,
    task: &Task,
    model: &dyn CaseModel,
) -> Result<Chosen> {
    let section = root.section("method")?;
    let able: Vec<&Entry> = METHODS.iter().filter(|entry| (entry.need)(model)).collect();
    let wanted = asked.or(section.text("name")?).unwrap_or(able[0].name);
    let Some(entry) = able.iter().find(|entry| entry.name.eq_ignore_ascii_case(wanted)) else {
        let names: Vec<&str> = able.iter().map(|entry| entry.name).collect();
        let error = Error::input(
            format!("no method \"{wanted}\" serves a case of the kind {kind}"),
            format!("These can: {}.{}", names.join(", "), suggestion(wanted, &names)),
        );
        return Err(if asked.is_some() { error } else { error.at(section.place("name")) });
    };

    let solver = (entry.read)(&section)?;
    solver.prepare(&section, task, model)?;
    let samples = match task.unknowns.len() {
        0 => None,
        unknowns => section.count("samples", 1, MOST_SAMPLED / unknowns)?,
    };
    Ok(Chosen { name: entry.name, solver, samples })
}

/// An ability that the list of methods has promised.
fn promised<T>(ability: Option<T>) -> Result<T> {
    ability.ok_or_else(|| Error::input("the method cannot use this model", "Choose another one."))
}

fn read_members(section: &Section) -> Result<Option<usize>> {
    section.count("members", 2, MOST_MEMBERS)
}

fn read_inflation(section: &Section) -> Result<f64> {
    Ok(section.positive("inflation")?.unwrap_or(1.0))
}

fn read_stopping(section: &Section) -> Result<Stopping> {
    let mut stopping = Stopping::default();
    if let Some(iterations) = section.count("max_iterations", 0, 1 << 30)? {
        stopping = stopping.with_max_iterations(iterations);
    }
    read_max_runs(section, stopping)
}

fn read_max_runs(section: &Section, stopping: Stopping) -> Result<Stopping> {
    Ok(match section.count("max_runs", 1, 1 << 40)? {
        Some(runs) => stopping.with_max_runs(runs),
        None => stopping,
    })
}
