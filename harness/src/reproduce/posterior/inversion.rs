//! What the inversions share: the grid, the soundings and the minimiser.

use varda_core::internal::vector;
use varda_core::{Differentiable, Estimate, Gaussian, Position, Problem, Real, Result, Seed};
use varda_covariance::{BfgsEstimator, Coordinates, Hessian};
use varda_linalg::Geometry;
use varda_models::{Sounding, Transport};
use varda_optim::{DiagonalRule, Pairs, Preconditioner};

pub const COLUMNS: usize = 72;
pub const ROWS: usize = 46;
pub const CELLS: usize = COLUMNS * ROWS;
pub const GEOMETRY: Geometry = Geometry::Ring(COLUMNS as f64);
pub const STEPS_A_DAY: usize = 8;
pub const STEPS_A_MONTH: usize = 30 * STEPS_A_DAY;
/// The paper's number of GOSAT soundings in July.
pub const SOUNDINGS_A_MONTH: usize = 33_822;
/// The paper's sd of a scaling factor, in its small problem.
pub const PRIOR_SD: f64 = 0.2;

/// What the soundings see.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// The air near the surface, which a flux leaves in 2 days.
    Decaying,
    /// The whole column, which keeps a flux for good.
    Lasting,
}

impl Signal {
    pub fn transport(self) -> Result<Transport> {
        let lasting = Transport::new(COLUMNS, ROWS)?;
        match self {
            Self::Decaying => lasting.with_lifetime(2.0 * STEPS_A_DAY as f64),
            Self::Lasting => Ok(lasting),
        }
    }

    pub fn words(self) -> &'static str {
        match self {
            Self::Decaying => "decays in 2 days",
            Self::Lasting => "does not decay",
        }
    }
}

/// Soundings at random steps, over random ones of `cells`.
pub fn soundings(count: usize, steps: usize, cells: &[usize], seed: Seed) -> Vec<Sounding> {
    let mut stream = seed.stream();
    let mut below = |limit: usize| (stream.uniform::<f64>() * limit as f64) as usize;
    (0..count).map(|_| Sounding::new(below(steps), cells[below(cells.len())])).collect()
}

/// A source in each of `cells`, with log-normal strengths.
pub fn sources<T: Real>(cells: &[usize], seed: Seed) -> Vec<(usize, T)> {
    let mut stream = seed.stream();
    cells.iter().map(|&cell| (cell, T::of((0.9 * stream.normal::<f64>()).exp()))).collect()
}

/// A linear problem whose unknowns are the departures of the scaling factors from 1.
pub struct Inversion<T, G> {
    pub problem: Problem<T, G>,
    pub positions: Vec<Position>,
}

impl<T: Real, G: Differentiable<T>> Inversion<T, G> {
    /// The values of the observations play no part in the covariance, so they are zero.
    pub fn new(
        operator: G,
        positions: Vec<Position>,
        prior_sd: &[f64],
        sounding_sd: f64,
    ) -> Result<Self> {
        let zeros = vec![T::zero(); operator.shape().outputs];
        let observations = Gaussian::isotropic(zeros, T::of(sounding_sd))?;
        let prior = Gaussian::diagonal(vec![T::zero(); prior_sd.len()], vector::cast(prior_sd))?;
        Ok(Self { problem: Problem::new(operator, observations)?.with_prior(prior)?, positions })
    }

    pub fn hessian(&self) -> Result<Hessian<'_, T>> {
        Hessian::at(&self.problem, &self.problem.start()?)
    }

    /// The wind carries a signal further along a row than across it, and a month counts as 6 cells.
    pub fn coordinates(&self) -> Result<Coordinates> {
        let stretched = |at: &Position| Position::new(at.x, 1.5 * at.y).with_z(at.z);
        Coordinates::new(GEOMETRY, self.positions.iter().map(stretched).collect(), 6.0)
    }
}

/// The starting matrix of the BFGS runs that give the pairs. The paper leaves it open.
#[derive(Clone, Copy)]
pub enum Minimiser {
    /// The first pair's Oren-Spedicato scalar, as is usual with full memory.
    ScaledOnce,
    /// The newest pair's, as is usual in L-BFGS.
    Rescaled,
    /// The prior covariance.
    FromPrior,
}

impl Minimiser {
    /// One perturbed inversion (Eqs. 23-25).
    pub fn invert<T: Real>(
        self,
        hessian: &Hessian<T>,
        iterations: usize,
        seed: Seed,
    ) -> Result<(Estimate<T>, Pairs<T>)> {
        let once = match self {
            Self::FromPrior => return hessian.inversion(iterations, seed),
            Self::ScaledOnce => true,
            Self::Rescaled => false,
        };
        let mut scalar = OrenSpedicato { scalar: T::one(), once };
        hessian.preconditioned_inversion(iterations, &mut scalar, seed)
    }
}

/// sᵀy/yᵀy times the identity (Eq. 16).
struct OrenSpedicato<T> {
    scalar: T,
    once: bool,
}

impl<T: Real> Preconditioner<T> for OrenSpedicato<T> {
    fn apply(&self, v: &mut [T]) {
        vector::scale(v, self.scalar);
    }

    fn update(&mut self, pairs: &Pairs<T>) -> Result<()> {
        let pair = if self.once { pairs.iter().next() } else { pairs.iter().next_back() };
        if let Some((step, change)) = pair {
            self.scalar = vector::dot(step, change) / vector::dot(change, change);
        }
        Ok(())
    }
}

/// LAST_DIAG as printed: every cycle takes 1, 2, … m pairs.
pub fn last_diag(cycles: usize) -> BfgsEstimator {
    BfgsEstimator::new(DiagonalRule::LastDiag).with_growing_cycles(true).with_cycles(cycles)
}

/// The pairs of several inversions, one after another.
pub fn pooled<T: Real>(runs: &[Pairs<T>]) -> Result<Pairs<T>> {
    let mut pool = Pairs::default();
    for pairs in runs {
        pool.append(pairs.clone())?;
    }
    Ok(pool)
}
