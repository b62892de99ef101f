#![doc = include_str!("../README.md")]

mod derivative;
mod explicit;
mod formula;
mod graph;
mod integrate;
mod lu;
mod ode;
mod operation;
mod parse;
mod program;
mod rows;
mod scope;
mod stiff;
mod system;

pub use varda_core;

pub use formula::Formula;
pub use ode::Ode;
pub use rows::{Compiled, Rows};
pub use scope::Scope;
