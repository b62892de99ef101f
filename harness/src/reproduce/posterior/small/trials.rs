//! Runs every estimator on the small problem.

use super::problem::{Settings, UNKNOWNS};
use crate::reproduce::experiment::trials;
use crate::reproduce::posterior::inversion::{GEOMETRY, Minimiser, PRIOR_SD, Signal};
use crate::reproduce::posterior::inversion::{last_diag, pooled};
use crate::reproduce::posterior::score::{Score, sds};
use indexmap::IndexMap;
use varda_core::internal::stats::{mean, median};
use varda_core::internal::vector::cast;
use varda_core::{Iteration, Matrix, Position, Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Hessian, Posterior};
use varda_linalg::internal::Eigen;
use varda_optim::{DiagonalRule, Pairs};

pub const DIFFERENCES: &str = "finite differences";
pub const MONTE_CARLO: &str = "Monte-Carlo, 50";
pub const FEW: &str = "gradients, 50";
pub const MANY: &str = "gradients, 500";
pub const INIT_O: &str = "INIT_O";
pub const LC_DIAG: &str = "LC_DIAG";
pub const INIT_B: &str = "INIT_B";
pub const GL_DIAG: &str = "GL_DIAG";
pub const FILTERED: &str = "GL_DIAG, filtered";
pub const LAST: &str = "LAST_DIAG";
pub const LAST_SCALAR: &str = "LAST_DIAG from the Oren-Spedicato scalar";
pub const LAST_EXACT: &str = "LAST_DIAG from the exact variances";
pub const CYCLED: &str = "LAST_DIAG_CYC";
pub const CYCLED_SCALAR: &str = "LAST_DIAG_CYC from the Oren-Spedicato scalar";
pub const CYCLED_EXACT: &str = "LAST_DIAG_CYC from the exact variances";
pub const HYBRID: &str = "BFGS_HYBRID";
pub const SHORTCUT: &str = "LAST_DIAG_CYC with varda's shortcut";
pub const SHORTCUT_SCALAR: &str = "the shortcut from the Oren-Spedicato scalar";
pub const SHORTCUT_HYBRID: &str = "BFGS_HYBRID with varda's shortcut";

/// The paper's numbers of pairs, in Figure 3 and in Figures 4-7, and of cycles.
const EARLIER_PAIRS: usize = 26;
const PAIRS: usize = 32;
const CYCLES: usize = 60;

/// Correlations are compared up to this distance in cells, and are far from half of it on.
const DISTANCES: usize = 30;

type Named<V> = IndexMap<&'static str, V>;

/// The estimates for one random problem.
#[derive(Clone)]
pub struct Trial {
    pub exact_sds: Vec<f64>,
    pub sds: Named<Vec<f64>>,
    /// For the estimators of Figures 2, 8 and 9.
    pub misses: Named<Miss>,
}

/// How a whole covariance differs from the exact one.
#[derive(Clone)]
pub struct Miss {
    /// The mean absolute error of the correlations at each distance.
    pub by_distance: Vec<f64>,
    /// The singular values of the difference, falling.
    pub spectrum: Vec<f64>,
}

impl Trial {
    pub fn new<T: Real>(seed: Seed) -> Result<Self> {
        let inversion = Settings::CHOSEN.build::<T>(seed.split(0))?;
        let hessian = inversion.hessian()?;
        let exact = hessian.exact()?;
        let runs = inversions(&hessian, Settings::CHOSEN.minimiser, 3, seed)?;
        let pool = pooled(&runs)?;
        let mut all = from_one_inversion(&hessian, &runs[0], seed)?;

        // The paper's ε = 0.01, in prior sds.
        let step = 0.01 / PRIOR_SD;
        let differences =
            Posterior::by_differences(&inversion.problem, &[T::zero(); UNKNOWNS], step);
        all.insert(DIFFERENCES, differences?);
        all.insert(MONTE_CARLO, hessian.monte_carlo(50, seed.split(2))?);
        all.insert(HYBRID, last_diag(CYCLES).with_cap(true).posterior(&hessian, &pool)?);

        let share = |&variance: &T| variance / T::of(PRIOR_SD.powi(2));
        let truth: Vec<T> = exact.variances().iter().map(share).collect();
        for (name, cycles) in [(LAST_EXACT, 1), (CYCLED_EXACT, CYCLES)] {
            all.insert(name, last_diag(cycles).posterior_from(&hessian, &runs[0], &truth)?);
        }

        let shortcut = BfgsEstimator::default();
        all.insert(SHORTCUT, shortcut.posterior(&hessian, &runs[0])?);
        all.insert(
            SHORTCUT_SCALAR,
            shortcut.with_scalar_start(true).posterior(&hessian, &runs[0])?,
        );
        all.insert(SHORTCUT_HYBRID, shortcut.posterior(&hessian, &pool)?);

        let covariance = dense(&exact)?;
        let mut misses = Named::new();
        for name in [MONTE_CARLO, FEW, MANY, LAST, CYCLED, HYBRID] {
            misses.insert(name, Miss::new(&dense(&all[name])?, &covariance, &inversion.positions)?);
        }
        let estimates = all.iter().map(|(&name, posterior)| (name, sds(posterior))).collect();
        Ok(Self { exact_sds: sds(&exact), sds: estimates, misses })
    }
}

fn inversions<T: Real>(
    hessian: &Hessian<T>,
    minimiser: Minimiser,
    count: usize,
    seed: Seed,
) -> Result<Vec<Pairs<T>>> {
    let mut runs = Vec::new();
    for member in 0..count {
        let (_, pairs) = minimiser.invert(hessian, PAIRS, seed.split(1).split(member))?;
        runs.push(pairs);
    }
    Ok(runs)
}

/// The paper's estimators that need no more than one inversion.
fn from_one_inversion<T: Real>(
    hessian: &Hessian<T>,
    pairs: &Pairs<T>,
    seed: Seed,
) -> Result<Named<Posterior<T>>> {
    let mut all = Named::new();
    all.insert(FEW, hessian.random_gradients(50, seed.split(3))?);
    all.insert(MANY, hessian.random_gradients(500, seed.split(4))?);

    let mut earlier = Pairs::default();
    for (step, change) in pairs.iter().take(EARLIER_PAIRS) {
        earlier.push(step.to_vec(), change.to_vec())?;
    }
    let rules = [
        (INIT_O, DiagonalRule::InitO),
        (LC_DIAG, DiagonalRule::LcDiag),
        (INIT_B, DiagonalRule::InitB),
        (GL_DIAG, DiagonalRule::GlDiag),
        (FILTERED, DiagonalRule::GlDiagCapped),
    ];
    for (name, rule) in rules {
        all.insert(name, BfgsEstimator::new(rule).posterior(hessian, &earlier)?);
    }

    let estimators = [
        (LAST, last_diag(1)),
        (LAST_SCALAR, last_diag(1).with_scalar_start(true)),
        (CYCLED, last_diag(CYCLES)),
        (CYCLED_SCALAR, last_diag(CYCLES).with_scalar_start(true)),
    ];
    for (name, estimator) in estimators {
        all.insert(name, estimator.posterior(hessian, pairs)?);
    }
    Ok(all)
}

fn dense<T: Real>(posterior: &Posterior<T>) -> Result<Matrix<f64>> {
    let mut columns: Vec<Vec<f64>> = Vec::new();
    for unknown in 0..UNKNOWNS {
        columns.push(cast(&posterior.column(unknown)?));
    }
    Matrix::from_columns(&columns)
}

impl Miss {
    fn new(estimate: &Matrix<f64>, exact: &Matrix<f64>, positions: &[Position]) -> Result<Self> {
        let correlation = |matrix: &Matrix<f64>, a: usize, b: usize| {
            matrix[(a, b)] / (matrix[(a, a)] * matrix[(b, b)]).sqrt()
        };
        let mut bins = vec![Vec::new(); DISTANCES];
        for a in 0..UNKNOWNS {
            for b in 0..a {
                let distance = GEOMETRY.distance(positions[a], positions[b]).round() as usize;
                if distance < DISTANCES {
                    let error = correlation(estimate, a, b) - correlation(exact, a, b);
                    bins[distance].push(error.abs());
                }
            }
        }

        // The singular values of a symmetric matrix are the sizes of its eigenvalues.
        let residual = Matrix::from_fn(UNKNOWNS, UNKNOWNS, |a, b| exact[(a, b)] - estimate[(a, b)]);
        let eigenvalues = Eigen::new(residual.view())?.values;
        let mut spectrum: Vec<f64> = eigenvalues.into_iter().map(f64::abs).collect();
        spectrum.sort_by(|a, b| b.total_cmp(a));
        Ok(Self { by_distance: bins.iter().map(|bin| mean(bin)).collect(), spectrum })
    }

    /// The error of the correlations between far unknowns.
    pub fn far(&self) -> f64 {
        mean(&self.by_distance[DISTANCES / 2..])
    }

    /// The Frobenius norm of the difference.
    pub fn norm(&self) -> f64 {
        self.spectrum.iter().map(|value| value * value).sum::<f64>().sqrt()
    }
}

/// The estimates for all the random problems.
#[derive(Clone)]
pub struct Trials {
    pub each: Vec<Trial>,
}

impl Trials {
    pub fn scores(&self, name: &str) -> Vec<Score> {
        self.each.iter().map(|trial| Score::new(&trial.sds[name], &trial.exact_sds)).collect()
    }

    pub fn score(&self, name: &str) -> Score {
        Score::median(&self.scores(name))
    }

    /// The median of a measure of the whole covariance's error.
    pub fn miss(&self, name: &str, measure: fn(&Miss) -> f64) -> f64 {
        median(self.each.iter().map(|trial| measure(&trial.misses[name])))
    }
}

/// How the minimiser and the cycles converge, in one problem.
pub struct Convergence {
    /// The accepted iterations among the first 100 gradients.
    pub accepted: Vec<Iteration>,
    /// Numbers of cycles, each with the RMS relative error after them.
    pub from_prior: Vec<(f64, f64)>,
    pub from_scalar: Vec<(f64, f64)>,
}

impl Convergence {
    pub fn new<T: Real>(seed: Seed) -> Result<Self> {
        let minimiser = Settings::CHOSEN.minimiser;
        let inversion = Settings::CHOSEN.build::<T>(seed.split(0))?;
        let hessian = inversion.hessian()?;
        let exact = sds(&hessian.exact()?);

        let (run, _) = minimiser.invert(&hessian, 100, seed.split(1).split(0))?;
        let accepted = run.history().iter().filter(|step| step.runs <= 100).copied().collect();

        let runs = inversions(&hessian, minimiser, 1, seed)?;
        let errors = |scalar_start: bool| -> Result<Vec<(f64, f64)>> {
            let mut errors = Vec::new();
            for cycles in [1, 2, 3, 5, 8, 12, 20, 30, 45, CYCLES] {
                let estimator = last_diag(cycles).with_scalar_start(scalar_start);
                let estimate = sds(&estimator.posterior(&hessian, &runs[0])?);
                errors.push((cycles as f64, Score::new(&estimate, &exact).rms));
            }
            Ok(errors)
        };
        Ok(Self { accepted, from_prior: errors(false)?, from_scalar: errors(true)? })
    }
}

/// The first 5 problems again, with one open setting changed at a time.
pub fn variants<T: Real>(seed: Seed) -> Result<Named<Trials>> {
    let chosen = Settings::CHOSEN;
    let variants = [
        ("as chosen", chosen),
        ("a median sd of 0.12", Settings { median_sd: 0.12, ..chosen }),
        ("a median sd of 0.16", Settings { median_sd: 0.16, ..chosen }),
        ("no decay", Settings { signal: Signal::Lasting, ..chosen }),
        ("BFGS rescaled at each step", Settings { minimiser: Minimiser::Rescaled, ..chosen }),
        ("BFGS from the prior", Settings { minimiser: Minimiser::FromPrior, ..chosen }),
    ];

    let mut all = Named::new();
    for (name, settings) in variants {
        let each = trials(5, &|trial| variant::<T>(settings, seed.split(trial)))?;
        all.insert(name, Trials { each });
    }
    Ok(all)
}

fn variant<T: Real>(settings: Settings, seed: Seed) -> Result<Trial> {
    let inversion = settings.build::<T>(seed.split(0))?;
    let hessian = inversion.hessian()?;
    let runs = inversions(&hessian, settings.minimiser, 1, seed)?;
    let all = from_one_inversion(&hessian, &runs[0], seed)?;
    let estimates = all.iter().map(|(&name, posterior)| (name, sds(posterior))).collect();
    Ok(Trial { exact_sds: sds(&hessian.exact()?), sds: estimates, misses: Named::new() })
}
