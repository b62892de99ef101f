//! The peers in Rust, and the copy that measures the memory's speed.

use crate::{Job, Prepare, curvatures, noise};
use argmin::core::{CostFunction, Executor, Gradient};
use argmin::solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS};
use rayon::prelude::*;
use varda_core::internal::vector::norm;
use varda_core::{Error, Result};

/// The baselines that run in this program, by name.
pub const RIVALS: [(&str, Prepare); 3] =
    [("forecast_loop", plain_loop), ("lbfgs_argmin", argmin_lbfgs), ("copy", copy)];

/// Lorenz-96 as one would first write it: a member at a time, on threads.
fn plain_loop(scale: usize) -> Result<Job> {
    const N: usize = 400;
    let start: Vec<f64> = noise(0, N * 200 * scale, 2.0, 3.0);
    let slope = |x: &[f64; N]| -> [f64; N] {
        std::array::from_fn(|i| {
            (x[(i + 1) % N] - x[(i + N - 2) % N]) * x[(i + N - 1) % N] - x[i] + 8.0
        })
    };
    Ok(Box::new(move || {
        let mut members = start.clone();
        members.as_chunks_mut::<N>().0.par_iter_mut().for_each(|x| {
            for _ in 0..100 {
                let along =
                    |slope: &[f64; N], dt: f64| std::array::from_fn(|i| x[i] + dt * slope[i]);
                let a = slope(x);
                let b = slope(&along(&a, 0.005));
                let c = slope(&along(&b, 0.005));
                let d = slope(&along(&c, 0.01));
                (0..N).for_each(|i| x[i] += 0.01 / 6.0 * (a[i] + 2.0 * (b[i] + c[i]) + d[i]));
            }
        });
        Ok(norm(&members))
    }))
}

struct Bowl<'a>(&'a [f64]);

impl CostFunction for Bowl<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> std::result::Result<f64, argmin::core::Error> {
        Ok(x.iter().zip(self.0).map(|(x, curvature)| 0.5 * curvature * (x - 1.0) * (x - 1.0)).sum())
    }
}

impl Gradient for Bowl<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> std::result::Result<Vec<f64>, argmin::core::Error> {
        Ok(x.iter().zip(self.0).map(|(x, curvature)| curvature * (x - 1.0)).collect())
    }
}

fn argmin_lbfgs(scale: usize) -> Result<Job> {
    let curvatures = curvatures(100_000 * scale);
    Ok(Box::new(move || {
        let executor =
            Executor::new(Bowl(&curvatures), LBFGS::new(MoreThuenteLineSearch::new(), 10));
        let ran = executor
            .configure(|state| state.param(vec![0.0; curvatures.len()]).max_iters(100))
            .run();
        Ok(ran.map_err(|error| Error::run(error.to_string()))?.state().get_best_cost().ln())
    }))
}

/// Reads 256 MB and writes as much, on one thread.
fn copy(_: usize) -> Result<Job> {
    let (from, mut to) = (vec![1.0f64; 32_000_000], vec![2.0; 32_000_000]);
    Ok(Box::new(move || {
        to.copy_from_slice(std::hint::black_box(&from));
        Ok(to[0])
    }))
}
