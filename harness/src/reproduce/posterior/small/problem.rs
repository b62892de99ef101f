//! The inversion that stands in for the paper's 200 largest fossil-fuel sources.

use crate::reproduce::posterior::inversion::{CELLS, COLUMNS, Inversion, Minimiser, PRIOR_SD};
use crate::reproduce::posterior::inversion::{ROWS, SOUNDINGS_A_MONTH, STEPS_A_MONTH, Signal};
use crate::reproduce::posterior::inversion::{soundings, sources};
use std::collections::BTreeSet;
use varda_core::internal::stats::median;
use varda_core::{LinearOperator, Matrix, Real, Result, Seed};
use varda_linalg::internal::{Eigen, gram};
use varda_models::Tracer;

pub const UNKNOWNS: usize = 200;
const CLUSTERS: usize = 6;

/// What the paper leaves open.
#[derive(Clone, Copy)]
pub struct Settings {
    pub signal: Signal,
    pub median_sd: f64,
    pub minimiser: Minimiser,
}

impl Settings {
    pub const CHOSEN: Self =
        Self { signal: Signal::Decaying, median_sd: 0.14, minimiser: Minimiser::ScaledOnce };

    /// The inversion, with a 200 × 200 root of HᵀH in place of the tracer's Jacobian H. Every
    /// estimator sees H only through HᵀH, or through Hᵀ times white noise, so each has the same
    /// distribution as on the tracer itself, at a small part of the cost.
    pub fn build<T: Real>(&self, seed: Seed) -> Result<Inversion<T, Matrix<T>>> {
        let everywhere: Vec<usize> = (0..CELLS).collect();
        let soundings = soundings(SOUNDINGS_A_MONTH, STEPS_A_MONTH, &everywhere, seed.split(0));
        let sources = sources::<T>(&clustered_cells(seed.split(1)), seed.split(2));
        let tracer = Tracer::new(self.signal.transport()?, sources, 1, STEPS_A_MONTH, &soundings)?;

        let eigen = Eigen::new(gram(tracer.to_matrix()?.view()).view())?;
        let root = eigen.scaled_vectors(|value| value.max(T::zero()).sqrt()).view().transposed();
        let sounding_sd = self.sounding_sd(&eigen);
        Inversion::new(root, tracer.source_positions(), &[PRIOR_SD; UNKNOWNS], sounding_sd)
    }

    /// The error that gives the median posterior sd, by bisection of its logarithm.
    fn sounding_sd<T: Real>(&self, eigen: &Eigen<T>) -> f64 {
        let mut low = 1e-3f64;
        let mut high = 1e4f64;
        while high / low > 1.001 {
            let middle = (low * high).sqrt();
            let sds = (0..UNKNOWNS).map(|unknown| posterior_sd(eigen, middle, unknown));
            if median(sds) > self.median_sd {
                high = middle;
            } else {
                low = middle;
            }
        }
        low
    }
}

/// With HᵀH = V·Λ·Vᵀ, the posterior covariance is V·(1/σb² + Λ/σo²)⁻¹·Vᵀ.
fn posterior_sd<T: Real>(eigen: &Eigen<T>, sounding_sd: f64, unknown: usize) -> f64 {
    let mut variance = 0.0;
    for (value, vector) in eigen.values.iter().zip(eigen.vectors.columns()) {
        let precision = PRIOR_SD.powi(-2) + value.as_f64().max(0.0) / sounding_sd.powi(2);
        variance += vector[unknown].as_f64().powi(2) / precision;
    }
    variance.sqrt()
}

/// Cells scattered round centres that are spread through the low and middle latitudes.
fn clustered_cells(seed: Seed) -> Vec<usize> {
    let mut stream = seed.stream();
    let mut centres = Vec::new();
    for cluster in 0..CLUSTERS {
        let turn = (cluster as f64 + 0.6 * stream.uniform::<f64>()) / CLUSTERS as f64;
        let height = 0.25 + 0.5 * stream.uniform::<f64>();
        centres.push((turn * COLUMNS as f64, height * ROWS as f64));
    }

    let mut cells = BTreeSet::new();
    while cells.len() < UNKNOWNS {
        let (x, y) = centres[cells.len() % CLUSTERS];
        let column = (x + 2.5 * stream.normal::<f64>()).rem_euclid(COLUMNS as f64) as usize;
        let row = ((y + 2.0 * stream.normal::<f64>()) as usize).min(ROWS - 1);
        cells.insert(row * COLUMNS + column);
    }
    cells.into_iter().collect()
}
