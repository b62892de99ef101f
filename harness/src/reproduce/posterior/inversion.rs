//! The tracer inversions that stand in for the paper's, and the measures of an estimate.

use varda_core::internal::stats::{self, median};
use varda_core::internal::vector::cast;
use varda_core::{Gaussian, Position, Problem, Real, Result, Seed};
use varda_covariance::{Coordinates, Hessian, Posterior};
use varda_linalg::Geometry;
use varda_models::{Sounding, Tracer, Transport};
use varda_optim::Pairs;

pub const PRIOR_SD: f64 = 0.2;
const STEPS_A_DAY: usize = 8;

/// The layout of an inversion.
#[derive(Clone, Copy)]
pub struct Design {
    pub columns: usize,
    pub rows: usize,
    /// The number of source cells, in 6 clusters; every cell if `None`.
    pub sources: Option<usize>,
    pub periods: usize,
    pub days: usize,
    pub soundings: usize,
}

pub struct Inversion<T> {
    pub problem: Problem<T, Tracer<T>>,
    pub geometry: Geometry,
    pub sd: f64,
}

impl Design {
    fn source_cells(&self, seed: Seed) -> Vec<usize> {
        let Some(count) = self.sources else { return (0..self.columns * self.rows).collect() };
        let (mut stream, mut cells) = (seed.stream(), indexmap::IndexSet::new());
        let centres: Vec<(f64, f64)> = (0..6)
            .map(|k| {
                (
                    (f64::from(k) + 0.6 * stream.uniform::<f64>()) / 6.0,
                    0.25 + 0.5 * stream.uniform::<f64>(),
                )
            })
            .collect();
        while cells.len() < count {
            let (x, y) = centres[cells.len() % 6];
            let (column, row) = (
                x * self.columns as f64 + 2.5 * stream.normal::<f64>(),
                y * self.rows as f64 + 2.0 * stream.normal::<f64>(),
            );
            cells.insert(
                (row as usize).min(self.rows - 1) * self.columns
                    + column.rem_euclid(self.columns as f64) as usize,
            );
        }
        let mut cells: Vec<usize> = cells.into_iter().collect();
        cells.sort_unstable();
        cells
    }

    /// The inversion with observation errors of `sd`. The values of the observations play no part in its covariance.
    pub fn build<T: Real>(&self, sd: f64, seed: Seed) -> Result<Inversion<T>> {
        let (grid, mut stream) = (
            Transport::new(self.columns, self.rows)?.with_lifetime(2.0 * STEPS_A_DAY as f64)?,
            seed.split(0).stream(),
        );
        let sources = self
            .source_cells(seed.split(1))
            .into_iter()
            .map(|cell| (cell, T::of((0.9 * stream.normal::<f64>()).exp())))
            .collect();
        let mut below = |limit: usize| (stream.uniform::<f64>() * limit as f64) as usize;
        let soundings: Vec<Sounding> = (0..self.soundings)
            .map(|_| {
                Sounding::new(below(self.periods * self.days * STEPS_A_DAY), below(grid.cells()))
            })
            .collect();
        let tracer = Tracer::new(grid, sources, self.periods, self.days * STEPS_A_DAY, &soundings)?;
        let prior =
            Gaussian::isotropic(vec![T::one(); tracer.source_positions().len()], T::of(PRIOR_SD))?;
        let problem =
            Problem::new(tracer, Gaussian::isotropic(vec![T::zero(); self.soundings], T::of(sd))?)?
                .with_prior(prior)?;
        Ok(Inversion { problem, geometry: Geometry::Ring(self.columns as f64), sd })
    }

    /// The inversion whose median posterior sd is `share` of the prior's, and its exact posterior.
    pub fn calibrated<T: Real>(
        &self,
        share: f64,
        mut sd: f64,
        seed: Seed,
    ) -> Result<(Inversion<T>, Posterior<T>)> {
        let signal = |share: f64| (share.powi(-2) - 1.0).ln();
        let (mut slope, mut last) = (-1.5, None::<(f64, f64)>);
        for round in 0.. {
            let inversion = self.build::<T>(sd, seed)?;
            let exact = inversion.hessian()?.exact()?;
            let found = median(sds(&exact)) / PRIOR_SD;
            if (found - share).abs() < 0.01 || round == 8 {
                return Ok((inversion, exact));
            }
            // The secant method, in logarithms.
            slope = last
                .replace((sd.ln(), signal(found)))
                .map_or(slope, |(x, y)| (signal(found) - y) / (sd.ln() - x));
            sd *= ((signal(share) - signal(found)) / slope).exp();
        }
        unreachable!("the loop returns at its limit")
    }
}

impl<T: Real> Inversion<T> {
    pub fn hessian(&self) -> Result<Hessian<'_, T>> {
        Hessian::at(&self.problem, &self.problem.start()?)
    }

    pub fn positions(&self) -> Vec<Position> {
        self.problem.operator().source_positions()
    }

    /// The wind carries a signal further along a row than across, and hardly from one month into the next.
    pub fn coordinates(&self) -> Result<Coordinates> {
        Coordinates::new(
            self.geometry,
            self.positions()
                .into_iter()
                .map(|at| Position::new(at.x, 1.5 * at.y).with_z(at.z))
                .collect(),
            6.0,
        )
    }
}

/// The pairs of several inversions, one after another.
pub fn pooled<T: Real>(all: &[Pairs<T>]) -> Result<Pairs<T>> {
    all.iter()
        .try_fold(Pairs::default(), |mut pool, pairs| pool.append(pairs.clone()).map(|()| pool))
}

pub fn sds<T: Real>(posterior: &Posterior<T>) -> Vec<f64> {
    cast(&posterior.sd())
}

/// How some sds compare with the exact ones.
#[derive(Clone, Copy)]
pub struct Score {
    pub correlation: f64,
    pub slope: f64,
    pub bias: f64,
    pub scatter: f64,
    pub rms: f64,
}

impl Score {
    pub fn new(estimate: &[f64], exact: &[f64]) -> Self {
        let errors: Vec<f64> =
            estimate.iter().zip(exact).map(|(estimate, exact)| estimate / exact - 1.0).collect();
        let (correlation, slope) =
            (stats::correlation(exact, estimate), stats::line(exact, estimate).0);
        Self {
            correlation,
            slope,
            bias: stats::mean(&errors),
            scatter: stats::sd(&errors),
            rms: stats::rms(errors),
        }
    }

    pub fn median(all: &[Self]) -> Self {
        let of = |part: fn(&Self) -> f64| median(all.iter().map(part));
        Self {
            correlation: of(|s| s.correlation),
            slope: of(|s| s.slope),
            bias: of(|s| s.bias),
            scatter: of(|s| s.scatter),
            rms: of(|s| s.rms),
        }
    }
}
