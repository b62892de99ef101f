#![doc = include_str!("../README.md")]

mod compact;
mod descent;
mod evidence;
mod gauss_newton;
mod inner_loop;
mod iterate;
mod levenberg_marquardt;
mod limited_memory;
mod line_search;
mod linear_cg;
mod linearized;
mod local_search;
mod mm;
mod objective;
mod pairs;
mod preconditioner;
mod survey;
mod trials;

pub use varda_core;

pub use descent::{Descent, Direction};
pub use iterate::Stopping;
pub use levenberg_marquardt::LevenbergMarquardt;
pub use limited_memory::LimitedMemory;
pub use line_search::LineSearch;
pub use linear_cg::LinearCg;
pub use local_search::{LocalSearch, Proposal};
pub use mm::{Candidate, MajorizeMinimize, Surrogate, SurrogateFit};
pub use objective::{LeastSquares, Objective};
pub use pairs::Pairs;
pub use preconditioner::{DiagonalRule, Preconditioner};

/// Mechanics that varda's own crates share. Nothing here carries a compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::compact::Compact;
    pub use crate::evidence::Evidence;
    pub use crate::iterate::{Method, Progress, iterate, unwatched};
    pub use crate::linearized::{Linearized, Trials};
}
