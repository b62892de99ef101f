//! Mechanics that varda's own crates share. Nothing here carries a compatibility promise.

pub mod lag;
mod macros;
mod prose;
pub mod require;
mod scaled;
pub mod scratch;
mod shared;
pub mod simd;
pub mod stats;
mod threads;
pub mod vector;

pub use crate::failures::finite_run;
pub use crate::model::equal_steps;
pub use crate::uncertainty::sample_root;
pub use prose::{prose_list, round_to, rounded, suggestion};
pub use scaled::Scaled;
pub use shared::CovarianceOf;
pub use threads::{WORTH_A_THREAD, in_pool, is_in_pool, spread};
