#![doc = include_str!("../README.md")]

mod adjoint;
mod bounds;
mod chain;
pub mod check;
mod covariance;
mod error;
mod error_estimation;
mod estimate;
mod failures;
mod filter;
mod finite_difference;
mod gaussian;
mod growth;
mod identity;
mod linear;
mod matrix;
mod model;
mod operator;
mod position;
mod problem;
mod real;
mod residuals;
mod schedule;
mod seed;
mod sparse;
mod uncertainty;
mod window;

#[doc(hidden)]
pub mod internal;

pub use bounds::Bounds;
pub use chain::Chain;
pub use covariance::{Covariance, Diagonal};
pub use error::{Error, ErrorKind, Result};
pub use error_estimation::ErrorEstimation;
pub use estimate::{Estimate, Iteration, Monitor, Stop};
pub use failures::Failures;
pub use filter::Filter;
pub use finite_difference::FiniteDifference;
pub use gaussian::Gaussian;
pub use growth::{Growable, WindowGrowth};
pub use identity::Identity;
pub use linear::LinearOperator;
pub use matrix::{Matrix, MatrixMut, MatrixRef};
pub use model::{AdjointModel, FnModel, Model};
pub use operator::{Differentiable, FnOperator, Operator, Shape};
pub use position::{Located, Position};
pub use problem::{Problem, Solver};
pub use real::Real;
pub use residuals::Residuals;
pub use schedule::Schedule;
pub use seed::{Seed, Stream};
pub use sparse::SparseMatrix;
pub use uncertainty::Uncertainty;
pub use window::Window;
