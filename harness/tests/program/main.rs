//! The `varda` program, as a user runs it.

mod case;
#[cfg(unix)]
mod commands;
mod fields;
mod fits;
mod forms;
mod linear;
mod manual;
mod methods;
mod outputs;
#[cfg(feature = "mpi")]
mod ranks;
mod refusals;
mod released;
mod reproduce;
mod results;
mod start;

use case::Case;
use results::{assert_close, assert_has, assert_warns, gap, number, warns};
