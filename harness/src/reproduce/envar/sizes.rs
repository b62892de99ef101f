//! Local EnVar and local MLEF on the paper's window at growing sizes, against adjoint 4D-Var.

use super::setting::{INTERVAL, PRIOR_SD, SHORT, Setting, Truth};
use std::ops::ControlFlow;
use varda_core::internal::stats::rms;
use varda_core::{
    Differentiable, Estimate, Iteration, Matrix, MatrixMut, MatrixRef, Operator, Position, Real,
    Residuals, Result, Seed, Solver,
};
use varda_ensemble::{EnVar, LocalEnVar, LocalMlef, Mlef};
use varda_linalg::Geometry;
use varda_linalg::internal::conjugate_gradient;
use varda_optim::Stopping;

pub const MEMBERS: usize = 30;
pub const RADIUS: f64 = 20.0;
pub const MOST_RUNS: usize = 500;
/// A fit has arrived once its cost is within this share of the minimum.
pub const NEAR: f64 = 0.005;
/// Going on from this share would only take time.
const STOPPED_WITHIN: f64 = 0.003;
/// Variables this far apart have no posterior covariance to speak of.
const APART: usize = 50;
/// The Hessian's sds are found for at least this many variables.
const SAMPLED: usize = 200;

pub struct Fit {
    pub size: usize,
    /// The final cost over the minimum, less 1.
    pub excess: f64,
    pub runs: usize,
    /// The runs that it took to come [`NEAR`] the minimum, if it did.
    pub runs_to_arrive: Option<usize>,
    /// The sds over the Hessian's, at the sampled variables.
    pub sd_ratios: Vec<f64>,
}

impl Fit {
    /// The RMS of the sds' relative errors.
    pub fn sd_error(&self) -> f64 {
        rms(self.sd_ratios.iter().map(|ratio| ratio - 1.0))
    }
}

pub struct Fits {
    pub envar: Fit,
    pub mlef: Fit,
}

/// Adjoint 4D-Var's answer.
pub struct Reference<T> {
    pub setting: Setting<T>,
    /// Some variables, each with its sd from the Gauss-Newton Hessian.
    sds: Vec<(usize, f64)>,
}

impl<T: Real> Reference<T> {
    pub fn new(size: usize, seed: Seed) -> Result<Self> {
        let setting = Setting::new(size, INTERVAL, SHORT, Truth::OnAttractor, seed)?;
        Ok(Self { sds: hessian_sds(&setting)?, setting })
    }

    pub fn judge(&self, estimate: &Estimate<T>) -> Fit {
        let optimum = self.setting.optimum;
        let arrival = estimate.history().iter().find(|at| at.cost <= (1.0 + NEAR) * optimum);
        let sds = estimate.sd();
        let ratio = |&(variable, exact): &(usize, f64)| {
            sds[variable].map_or(f64::INFINITY, |sd| sd.as_f64() / exact)
        };
        Fit {
            size: sds.len(),
            excess: estimate.cost().as_f64() / optimum - 1.0,
            runs: estimate.runs(),
            runs_to_arrive: arrival.map(|at| at.runs),
            sd_ratios: self.sds.iter().map(ratio).collect(),
        }
    }
}

/// Entries on the diagonal of the inverse Hessian. One solve gives those of many variables that lie
/// [`APART`], since its right-hand side may hold a 1 for each.
fn hessian_sds<T: Real>(setting: &Setting<T>) -> Result<Vec<(usize, f64)>> {
    let size = setting.truth.len();
    let at_minimum = setting.problem.clone().with_start(setting.minimum.clone())?;
    let residuals = Residuals::new(&at_minimum)?;
    let mut change = vec![T::zero(); residuals.shape().outputs];
    let jacobian = residuals.linearize(residuals.start(), &mut change)?;
    let mut hessian = |directions: MatrixRef<T>, mut products: MatrixMut<T>| -> Result<()> {
        for (direction, product) in directions.columns().zip(products.columns_mut()) {
            jacobian.tangent(direction, &mut change)?;
            jacobian.adjoint(&change, product)?;
        }
        Ok(())
    };

    let solves = (SAMPLED * APART).div_ceil(size).min(APART);
    let combs =
        Matrix::from_fn(
            size,
            solves,
            |variable, comb| {
                if variable % APART == comb { T::one() } else { T::zero() }
            },
        );
    let inverse = conjugate_gradient(&mut hessian, None, combs.view(), T::of(3e-3), 500)?.x;

    // The controls are in units of the prior's sd.
    let sd = |variable: usize| PRIOR_SD * inverse[(variable, variable % APART)].as_f64().sqrt();
    let sampled = (0..size).filter(|variable| variable % APART < solves);
    Ok(sampled.map(|variable| (variable, sd(variable))).collect())
}

pub fn fit_locally<T: Real>(size: usize, seed: Seed) -> Result<Fits> {
    let reference = Reference::<T>::new(size, seed)?;
    let Setting { problem, seed, .. } = &reference.setting;
    let stopping = Stopping::default().with_max_runs(MOST_RUNS);
    let ring = Geometry::Ring(size as f64);
    let places = Position::along_line(size);

    let goal = (1.0 + STOPPED_WITHIN) * reference.setting.optimum;
    let mut watch = |at: &Iteration, _: &[T]| {
        if at.cost <= goal { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };

    let settings = EnVar::new(MEMBERS).with_stopping(stopping).with_seed(*seed);
    let method = LocalEnVar::new(settings, ring, places.clone(), places.repeat(SHORT), RADIUS)?;
    let envar = reference.judge(&method.solve_monitored(problem, &mut watch)?);
    drop(method);

    let settings = Mlef::default().with_members(MEMBERS).with_stopping(stopping).with_seed(*seed);
    let method = LocalMlef::new(settings, ring, places.clone(), places.repeat(SHORT), RADIUS)?;
    let mlef = reference.judge(&method.solve_monitored(problem, &mut watch)?);
    Ok(Fits { envar, mlef })
}

#[cfg(test)]
mod tests {
    use super::*;
    use varda_variational::FourDVar;

    #[test]
    fn the_combs_give_the_sds_of_the_whole_inverse() {
        let reference = Reference::<f64>::new(100, Seed::new(1)).unwrap();
        let Setting { problem, minimum, .. } = &reference.setting;
        let from_minimum = problem.clone().with_start(minimum.clone()).unwrap();
        let fit = reference.judge(&FourDVar::default().solve(&from_minimum).unwrap());
        assert!(fit.excess.abs() < 1e-4 && fit.sd_error() < 0.02, "{}", fit.sd_error());
    }
}
