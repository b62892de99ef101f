#![doc = include_str!("../README.md")]

mod burgers;
mod lorenz63;
mod lorenz96;
mod pendulum;
mod pointwise;
mod stepping;
mod tracer;

pub use varda_core;

pub use burgers::Burgers;
pub use lorenz63::Lorenz63;
pub use lorenz96::Lorenz96;
pub use pendulum::Pendulum;
pub use pointwise::{Pointwise, Response};
pub use tracer::{Sounding, Tracer, Transport};
