//! The readers, on files in many forms and on damaged ones.

#[cfg(any(feature = "netcdf", feature = "npy"))]
mod files;
mod forms;
mod in_memory;
#[cfg(feature = "netcdf")]
mod netcdf;
#[cfg(feature = "npy")]
mod npy;
mod tables;

use proptest::prelude::*;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 300,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}
