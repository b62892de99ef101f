//! The peers in Rust, and the copy that measures the memory's speed.

use crate::inputs::{curvatures, noise};
use crate::{Benchmark, Job};
use argmin::core::{CostFunction, Executor, Gradient};
use argmin::solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS};
use rayon::prelude::*;
use varda_core::internal::vector::norm;
use varda_core::{Error, Result};

/// The baselines that run in this program.
pub const RIVALS: [Benchmark; 3] = [
    Benchmark { name: "forecast_loop", prepare: plain_loop },
    Benchmark { name: "lbfgs_argmin", prepare: argmin_lbfgs },
    Benchmark { name: "copy", prepare: copy },
];

/// Lorenz-96 as one would first write it: a member at a time, on threads.
fn plain_loop(scale: usize) -> Result<Job> {
    const N: usize = 400;
    const DT: f64 = 0.01;
    let start: Vec<f64> = noise(0, N * 200 * scale, 2.0, 3.0);
    let slope = |x: &[f64; N]| -> [f64; N] {
        std::array::from_fn(|i| {
            (x[(i + 1) % N] - x[(i + N - 2) % N]) * x[(i + N - 1) % N] - x[i] + 8.0
        })
    };

    Ok(Box::new(move || {
        let mut values = start.clone();
        let (members, _) = values.as_chunks_mut::<N>();
        members.par_iter_mut().for_each(|x| {
            // The classical Runge-Kutta scheme.
            for _ in 0..100 {
                let along =
                    |slope: &[f64; N], dt: f64| std::array::from_fn(|i| x[i] + dt * slope[i]);
                let k1 = slope(x);
                let k2 = slope(&along(&k1, 0.5 * DT));
                let k3 = slope(&along(&k2, 0.5 * DT));
                let k4 = slope(&along(&k3, DT));
                for i in 0..N {
                    x[i] += DT / 6.0 * (k1[i] + 2.0 * (k2[i] + k3[i]) + k4[i]);
                }
            }
        });
        Ok(norm(&values))
    }))
}

/// The cost ½·Σ cᵢ·(xᵢ − 1)².
struct Bowl<'a> {
    curvatures: &'a [f64],
}

impl CostFunction for Bowl<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> std::result::Result<f64, argmin::core::Error> {
        let terms = x.iter().zip(self.curvatures);
        Ok(terms.map(|(x, curvature)| 0.5 * curvature * (x - 1.0) * (x - 1.0)).sum())
    }
}

impl Gradient for Bowl<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> std::result::Result<Vec<f64>, argmin::core::Error> {
        Ok(x.iter().zip(self.curvatures).map(|(x, curvature)| curvature * (x - 1.0)).collect())
    }
}

fn argmin_lbfgs(scale: usize) -> Result<Job> {
    let curvatures = curvatures(100_000 * scale);

    Ok(Box::new(move || {
        let solver = LBFGS::new(MoreThuenteLineSearch::new(), 10);
        let outcome = Executor::new(Bowl { curvatures: &curvatures }, solver)
            .configure(|state| state.param(vec![0.0; curvatures.len()]).max_iters(100))
            .run()
            .map_err(|error| Error::run(error.to_string()))?;
        Ok(outcome.state().get_best_cost().ln())
    }))
}

/// Reads 256 MB and writes as much, on one thread.
fn copy(_: usize) -> Result<Job> {
    let from = vec![1.0f64; 32_000_000];
    let mut to = vec![2.0; from.len()];

    Ok(Box::new(move || {
        to.copy_from_slice(std::hint::black_box(&from));
        Ok(to[0])
    }))
}
