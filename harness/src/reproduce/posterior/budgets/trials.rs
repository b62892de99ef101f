//! Runs the default and its rivals on problems of 200 and of 3,312 unknowns.

use crate::reproduce::experiment::trials;
use crate::reproduce::posterior::inversion::{CELLS, Inversion, PRIOR_SD, STEPS_A_DAY, Signal};
use crate::reproduce::posterior::inversion::{pooled, soundings, sources};
use crate::reproduce::posterior::score::{Score, sds};
use crate::reproduce::posterior::small::Settings;
use varda_core::internal::stats::median;
use varda_core::{Differentiable, Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Coordinates, Hessian, Posterior};
use varda_models::Tracer;

/// The errors of the soundings that give a weak and a strong signal, with 3,312 unknowns.
pub const WEAK: f64 = 1.5;
pub const STRONG: f64 = 0.3;

/// How the default does on one problem.
pub struct Outcome {
    pub unknowns: usize,
    pub signal: Signal,
    /// The median posterior sd over the prior's.
    pub share: f64,
    pub budget: usize,
    /// The RMS relative error of its sds, and its own estimate of that.
    pub error: f64,
    pub own_error: f64,
    pub warns: bool,
    pub curves: Vec<Curve>,
}

/// An estimator's numbers of products, each with the RMS relative error that they leave.
pub struct Curve {
    pub name: &'static str,
    pub points: Vec<(f64, f64)>,
}

impl Outcome {
    /// The paper's small problem, with a curve for each estimator if there are `budgets`.
    pub fn small<T: Real>(signal: Signal, budgets: &[usize], seed: Seed) -> Result<Self> {
        let inversion = Settings { signal, ..Settings::CHOSEN }.build::<T>(seed.split(0))?;
        Self::new(&inversion, signal, 100, budgets, seed.split(1))
    }

    /// Every cell is a source, for 10 days.
    pub fn middle<T: Real>(
        signal: Signal,
        sounding_sd: f64,
        budgets: &[usize],
        seed: Seed,
    ) -> Result<Self> {
        let steps = 10 * STEPS_A_DAY;
        let cells: Vec<usize> = (0..CELLS).collect();
        let soundings = soundings(11_280, steps, &cells, seed.split(0));
        let sources = sources::<T>(&cells, seed.split(1));
        let tracer = Tracer::new(signal.transport()?, sources, 1, steps, &soundings)?;

        let positions = tracer.source_positions();
        let inversion = Inversion::new(tracer, positions, &vec![PRIOR_SD; CELLS], sounding_sd)?;
        Self::new(&inversion, signal, 400, budgets, seed.split(2))
    }

    fn new<T: Real, G: Differentiable<T>>(
        inversion: &Inversion<T, G>,
        signal: Signal,
        budget: usize,
        budgets: &[usize],
        seed: Seed,
    ) -> Result<Self> {
        let coordinates = inversion.coordinates()?;
        let exact = sds(&inversion.hessian()?.exact()?);
        let error = |posterior: &Posterior<T>| Score::new(&sds(posterior), &exact).rms;
        let default = inversion.hessian()?.posterior(budget, Some(&coordinates), seed)?;

        let mut curves = Vec::new();
        for rival in Rival::ALL {
            let points = trials(budgets.len(), &|index| {
                let hessian = inversion.hessian()?;
                let posterior = rival.estimate(&hessian, &coordinates, budgets[index], seed)?;
                Ok((hessian.products() as f64, error(&posterior)))
            })?;
            if !points.is_empty() {
                curves.push(Curve { name: rival.name(), points });
            }
        }

        Ok(Self {
            unknowns: exact.len(),
            signal,
            share: median(exact.iter().copied()) / PRIOR_SD,
            budget,
            error: error(&default),
            own_error: default.estimated_error().unwrap_or(0.0),
            warns: default.warning().is_some(),
            curves,
        })
    }
}

#[derive(Clone, Copy)]
enum Rival {
    Lattice,
    RandomProbes,
    Gradients,
    Lanczos,
    Hybrid,
    MonteCarlo,
}

impl Rival {
    const ALL: [Self; 6] = [
        Self::Lattice,
        Self::RandomProbes,
        Self::Gradients,
        Self::Lanczos,
        Self::Hybrid,
        Self::MonteCarlo,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Lattice => "lattice probes",
            Self::RandomProbes => "random probes",
            Self::Gradients => "random gradients",
            Self::Lanczos => "Lanczos",
            Self::Hybrid => "BFGS_HYBRID",
            Self::MonteCarlo => "Monte-Carlo",
        }
    }

    /// The last two choose their own numbers of products, so the budget only guides them.
    fn estimate<T: Real>(
        self,
        hessian: &Hessian<T>,
        coordinates: &Coordinates,
        budget: usize,
        seed: Seed,
    ) -> Result<Posterior<T>> {
        match self {
            Self::Lattice => hessian.lattice_probes(coordinates, budget, seed),
            Self::RandomProbes => hessian.random_probes(budget, seed),
            Self::Gradients => hessian.random_gradients(budget, seed),
            Self::Lanczos => hessian.lanczos(budget, seed),
            Self::Hybrid => {
                // An iteration takes about two products, and an inversion at most 32 iterations.
                let mut runs = Vec::new();
                for member in 0..budget.div_ceil(64) {
                    let (_, pairs) = hessian.inversion(budget.min(64) / 2, seed.split(member))?;
                    runs.push(pairs);
                }
                BfgsEstimator::default().posterior(hessian, &pooled(&runs)?)
            }
            Self::MonteCarlo => hessian.monte_carlo((budget / 8).max(2), seed),
        }
    }
}
