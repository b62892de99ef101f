#![doc = include_str!("../README.md")]

mod backend;
mod blocks;
mod conjugate_gradient;
mod damped;
mod dense;
mod dense_operator;
mod factor;
mod geometry;
mod kernel;
mod kronecker;
mod lanczos;
mod local;
mod mesh;
mod precision;
mod product;
mod quadrature;
mod sparse_solve;
mod spectral;

pub use blocks::BlockDiagonal;
pub use dense::{Dense, LowRank};
pub use dense_operator::DenseOperator;
pub use geometry::Geometry;
pub use kernel::{Correlation, Spatial, gaspari_cohn};
pub use kronecker::Kronecker;
pub use precision::SparsePrecision;

/// Kernels that varda's own crates share. They panic on shapes that do not fit, and carry no compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::conjugate_gradient::{BlockMap, Solution, conjugate_gradient};
    pub use crate::damped::DampedSystem;
    pub use crate::factor::{Cholesky, Eigen, inverse_root, orthonormalize, pseudo_inverse};
    pub use crate::geometry::Neighbours;
    pub use crate::lanczos::lanczos;
    pub use crate::local::{LocalBatch, LocalObservation};
    pub use crate::mesh::{Corners, Mesh, bracket, require_monotone};
    pub use crate::product::{gram, multiply, multiply_into, multiply_transposed, row_blocks, times_transpose};
    pub use crate::product::{transform_members, transform_rows};
    pub use crate::sparse_solve::NormalEquations;
    pub use crate::spectral::Spectral;
}
