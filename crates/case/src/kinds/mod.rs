//! The kinds of model: a folder for each, and the one list of them.

mod command;
mod example;
mod field;
mod formula;
mod inputs;
mod linear;
mod ode;

use crate::model::CaseModel;
use crate::read::Section;
use crate::task::Task;
use example::Files;
use varda_core::{Error, Result, Seed, Stream};

/// A kind's reading of a case.
type Reading = (Task, Box<dyn CaseModel>);

#[derive(Clone, Copy)]
struct Kind {
    name: &'static str,
    /// Reads all but `[method]`, from the case's top level.
    read: fn(&Section) -> Result<Reading>,
    /// A working case, with data simulated from these random numbers.
    example: fn(&mut Stream) -> Result<Files>,
}

const KINDS: &[Kind] = &[
    Kind { name: "formula", read: formula::read, example: formula::example },
    Kind { name: "ode", read: ode::read, example: ode::example },
    Kind { name: "linear", read: linear::read, example: linear::example },
    Kind { name: "command", read: command::read, example: command::example },
    Kind { name: "field", read: field::read, example: field::example },
];

pub struct Read {
    pub kind: &'static str,
    pub task: Task,
    pub model: Box<dyn CaseModel>,
}

pub fn read(root: &Section) -> Result<Read> {
    let options: Vec<(&str, Kind)> = KINDS.iter().map(|kind| (kind.name, *kind)).collect();
    let section = root.section("model")?;
    let kind = section.required("kind", section.choice("kind", &options)?)?;
    let (task, model) = (kind.read)(root)?;
    Ok(Read { kind: kind.name, task, model })
}

/// The name of each kind.
pub fn kind_names() -> impl Iterator<Item = &'static str> {
    KINDS.iter().map(|kind| kind.name)
}

/// The names and contents of the files of a kind's example. The case is case.toml.
pub fn example(name: &str) -> Result<Files> {
    let Some(kind) = KINDS.iter().find(|kind| kind.name == name) else {
        let names: Vec<&str> = kind_names().collect();
        let remedy = format!("The kinds are {}.", names.join(", "));
        return Err(Error::input(format!("there is no kind \"{name}\""), remedy));
    };
    (kind.example)(&mut Seed::new(1).stream())
}
