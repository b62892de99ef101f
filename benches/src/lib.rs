//! The jobs that varda and its peers both do. Their inputs are the same numbers on both sides.

mod filters;
mod fits;
mod inputs;
mod kernels;
mod rivals;

use varda_core::{Real, Result};

pub use inputs::{noise, noise_matrix, window_problem};
pub use rivals::RIVALS;

/// The manual's code runs as tests here, where every crate is at hand.
#[cfg(doctest)]
#[doc = concat!(include_str!("../../README.md"), include_str!("../../docs/library.md"))]
struct Manual;

/// One run of a job. It returns a number that the peer's run should also give.
pub type Job = Box<dyn FnMut() -> Result<f64>>;

/// A job that is not yet set up.
#[derive(Clone, Copy)]
pub struct Benchmark {
    /// Its name on the command line, and in peers.py.
    pub name: &'static str,
    /// Sets it up at a multiple of its size. This part is not timed.
    pub prepare: fn(usize) -> Result<Job>,
}

/// Every job of varda's.
pub fn jobs<T: Real>() -> [Benchmark; 10] {
    [
        Benchmark { name: "forecast", prepare: kernels::forecast::<T> },
        Benchmark { name: "gradient", prepare: kernels::gradient::<T> },
        Benchmark { name: "envar", prepare: fits::envar::<T> },
        Benchmark { name: "etkf_twin", prepare: filters::etkf_twin::<T> },
        Benchmark { name: "letkf_twin", prepare: filters::letkf_twin::<T> },
        Benchmark { name: "letkf_lapack", prepare: kernels::local_analyses::<T> },
        Benchmark { name: "esmda", prepare: filters::esmda::<T> },
        Benchmark { name: "lbfgs", prepare: fits::lbfgs::<T> },
        Benchmark { name: "ode_fit", prepare: fits::ode_fit::<T> },
        Benchmark { name: "gemm", prepare: kernels::gemm::<T> },
    ]
}
