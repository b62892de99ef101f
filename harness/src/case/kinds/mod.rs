//! The kinds of model.

mod command;
mod field;
mod filtering;
mod formula;
mod linear;
mod ode;
mod timeline;

use super::Job;
use super::file::Section;
use super::method::Method;
use crate::cli::Kind;
use varda_core::Result;

pub(super) fn read(kind: Kind, root: &Section, method: &Method) -> Result<Box<dyn Job>> {
    Ok(match kind {
        Kind::Formula => Box::new(formula::FormulaCase::read(root)?),
        Kind::Ode => Box::new(ode::OdeCase::read(root)?),
        Kind::Linear => Box::new(linear::LinearCase::read(root)?),
        Kind::Command => Box::new(command::CommandCase::read(root)?),
        Kind::Field => Box::new(field::FieldCase::read(root, method)?),
    })
}
