#![doc = include_str!("../README.md")]

mod cycle;
mod enkf;
mod enks;
mod envar;
mod esmda;
mod ienks;
mod inflation;
mod letkf;
mod mlef;
mod observed;
mod particle;
mod products;
mod scores;
mod sparse_filters;
mod twin;

pub use varda_core;
pub use varda_covariance;
pub use varda_linalg;
pub use varda_optim;

pub use cycle::{Cycle, CycleCounts, CycleStep, Cycling};
pub use enkf::{EnKf, Scheme};
pub use enks::EnKs;
pub use envar::*;
pub use esmda::*;
pub use ienks::IEnKs;
pub use inflation::Inflation;
pub use letkf::Letkf;
pub use mlef::*;
pub use observed::gross_errors;
pub use particle::ParticleFilter;
pub use scores::Scores;
pub use sparse_filters::{CholeskyEnKf, ModeFilter};
pub use twin::Twin;
