#![doc = include_str!("../README.md")]

mod automatic;
mod bfgs;
mod errors;
mod exact;
mod form;
mod free;
mod full_cycle;
mod hessian;
mod inversion;
mod lattice;
mod low_rank;
mod modified_cholesky;
mod posterior;
mod random_probes;
mod sparse_form;

pub use varda_core;
pub use varda_linalg;
pub use varda_optim;

pub use bfgs::BfgsEstimator;
pub use hessian::Hessian;
pub use lattice::Coordinates;
pub use modified_cholesky::{ModifiedCholesky, Neighbourhood, Regression};
pub use posterior::Posterior;
