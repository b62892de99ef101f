#![doc = include_str!("../README.md")]

mod cycled;
mod four_d_var;
mod kalman;
mod weak;

pub use cycled::{CycledFourDVar, CycledThreeDVar};
pub use four_d_var::{Automatic, FourDVar, ThreeDVar};
pub use kalman::{Kalman, KalmanRun, State};
pub use weak::weak_constraint;
