#![doc = include_str!("../README.md")]

mod envar;

pub use envar::{Centre, EnVar, ErrorBars, Penalty, Update};
