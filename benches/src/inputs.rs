//! The jobs' inputs, which peers.py makes in the same way.

use varda_core::{Gaussian, Identity, Matrix, Problem, Real, Result, Schedule, Window};
use varda_models::Lorenz96;

/// The sd of the prior in [`window_problem`].
pub(crate) const PRIOR_SD: f64 = 5.0;

/// A value in [0, 1), from the SplitMix64 hash of its stream and index.
fn uniform(stream: u64, index: u64) -> f64 {
    let mut bits = (index + 1 + (stream << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^= bits >> 31;

    // An f64 holds the top 53 bits exactly.
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

/// Uniform values with this mean and sd.
pub fn noise<T: Real>(stream: u64, count: usize, mean: f64, sd: f64) -> Vec<T> {
    let width = sd * 12f64.sqrt();
    (0..count as u64).map(|index| T::of(mean + width * (uniform(stream, index) - 0.5))).collect()
}

/// A matrix of [`noise`], column by column.
pub fn noise_matrix<T: Real>(
    stream: u64,
    rows: usize,
    cols: usize,
    mean: f64,
    sd: f64,
) -> Result<Matrix<T>> {
    Matrix::from_vec(noise(stream, rows * cols, mean, sd), rows, cols)
}

/// Lorenz-96 from the prior N(0, 5²), with every variable observed at each step.
pub fn window_problem<T: Real>(
    size: usize,
    steps: usize,
) -> Result<Problem<T, Window<T, Lorenz96, Identity>>> {
    let schedule = Schedule::every(0.01, steps)?;
    let window = Window::new(Lorenz96::new(size)?, schedule, Identity::new(size))?;

    let observations = Gaussian::isotropic(noise(1, size * steps, 2.0, 3.0), T::of(0.5))?;
    let prior = Gaussian::isotropic(vec![T::zero(); size], T::of(PRIOR_SD))?;
    let start = noise(0, size, 2.0, 3.0);
    Problem::new(window, observations)?.with_prior(prior)?.with_start(start)
}

/// The curvatures of the bowl that L-BFGS descends: from 1 to 10⁴, evenly in their logarithm.
pub(crate) fn curvatures(size: usize) -> Vec<f64> {
    (0..size).map(|k| 1e4f64.powf(k as f64 / (size - 1) as f64)).collect()
}
