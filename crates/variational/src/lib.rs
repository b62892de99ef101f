#![doc = include_str!("../README.md")]

mod cycled;
mod error_bars;
mod four_d_var;
mod kalman;
mod weak;

pub use varda_core;
pub use varda_linalg;
pub use varda_optim;

pub use cycled::{CycledFourDVar, CycledThreeDVar};
pub use four_d_var::{DefaultMinimizer, FourDVar, ThreeDVar};
pub use kalman::{Kalman, KalmanRun, KalmanState};
pub use weak::{weak_constraint, weak_constraint_per_time};
