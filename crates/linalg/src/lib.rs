#![doc = include_str!("../README.md")]

mod backend;
mod blocks;
mod conjugate_gradient;
mod damped;
mod dense;
mod dense_operator;
mod factor;
mod fixed;
mod geometry;
mod hybrid;
mod inverse;
mod inverse_root;
pub mod kernels;
mod kronecker;
mod lanczos;
mod local;
mod mesh;
mod neighbours;
mod precision;
mod product;
mod sparse_solve;
mod spatial;
mod spectral;

pub use varda_core;

pub use blocks::BlockDiagonal;
pub use dense::{Dense, LowRank};
pub use dense_operator::DenseOperator;
pub use geometry::Geometry;
pub use hybrid::Hybrid;
pub use kronecker::Kronecker;
pub use precision::SparsePrecision;
pub use spatial::{Correlation, Spatial, gaspari_cohn};

/// Kernels that varda's own crates share. They panic on shapes that do not fit, and carry no
/// compatibility promise. [`kernels`] has the checked forms.
#[doc(hidden)]
pub mod internal {
    pub use crate::conjugate_gradient::{BlockMap, Solution, conjugate_gradient};
    pub use crate::damped::DampedSystem;
    pub use crate::factor::{Cholesky, Eigen, orthonormalize, pseudo_inverse};
    pub use crate::inverse_root::inverse_root;
    pub use crate::lanczos::lanczos;
    pub use crate::local::{LocalBatch, LocalObservation};
    pub use crate::mesh::{Corners, Mesh, between_levels, leave_out_masked, require_monotone};
    pub use crate::neighbours::Neighbours;
    pub use crate::product::{
        gram, multiply, multiply_into, multiply_transposed, row_blocks, times_transpose,
    };
    pub use crate::product::{transform_members, transform_rows};
    pub use crate::sparse_solve::NormalEquations;
    pub use crate::spectral::Spectral;
}
