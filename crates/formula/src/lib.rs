#![doc = include_str!("../README.md")]

mod derivative;
mod graph;
mod integrate;
mod ode;
mod operation;
mod parse;
mod program;
mod rows;
mod scope;
mod stiff;

pub use varda_core;

pub use ode::Ode;
pub use parse::Formula;
pub use rows::{Compiled, Rows};
pub use scope::Scope;
