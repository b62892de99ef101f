//! Covariances that fall with distance.

use crate::factor::Cholesky;
use crate::fixed::Free;
use crate::geometry::{Geometry, squared_gap};
use crate::neighbours::Neighbours;
use crate::{Dense, SparsePrecision};
use std::sync::Arc;
use varda_core::internal::{Scaled, require, spread, vector};
use varda_core::{Covariance, Diagonal, Error, Matrix, Position, Real, Result, Seed, SparseMatrix};

/// The taper of Gaspari and Cohn (1999): 1 at distance 0, falling smoothly to 0 at `radius`.
#[inline]
pub fn gaspari_cohn(distance: f64, radius: f64) -> f64 {
    match 2.0 * distance.abs() / radius {
        r if r <= 1.0 => 1.0 + r * r * (-5.0 / 3.0 + r * (5.0 / 8.0 + r * (0.5 - 0.25 * r))),
        r if r < 2.0 => (2.0 - r).powi(4) * (r * r + 2.0 * r - 0.5) / (12.0 * r),
        _ => 0.0,
    }
}

/// How correlation falls with distance d, over a length L.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Correlation {
    /// exp(−d/L).
    Exponential,
    /// exp(−d²/2L²).
    Gaussian,
    /// Matérn with ν = 3/2: (1 + s)·exp(−s), where s = √3·d/L.
    Matern32,
    /// Matérn with ν = 5/2: (1 + s + s²/3)·exp(−s), where s = √5·d/L.
    Matern52,
    /// [`gaspari_cohn`], which reaches 0 at L.
    GaspariCohn,
}

impl Correlation {
    /// The correlation at a distance of `lengths` times L.
    pub fn at(self, lengths: f64) -> f64 {
        let s3 = 3f64.sqrt() * lengths;
        let s5 = 5f64.sqrt() * lengths;
        match self {
            Self::Exponential => (-lengths).exp(),
            Self::Gaussian => (-0.5 * lengths * lengths).exp(),
            Self::Matern32 => (1.0 + s3) * (-s3).exp(),
            Self::Matern52 => (1.0 + s5 + s5 * s5 / 3.0) * (-s5).exp(),
            Self::GaspariCohn => gaspari_cohn(lengths, 1.0),
        }
    }
}

/// Up to this many positions the matrix is factorised whole.
const DENSE_LIMIT: usize = 4000;
/// Beyond it, each variable is regressed on this many earlier ones.
const PREDECESSORS: usize = 40;

/// A covariance from positions, standard deviations and a [`Correlation`].
///
/// Up to 4,000 positions it is exact. Beyond that, each variable is regressed on its 40 nearest
/// predecessors in a shuffled order (Vecchia 1988), so that time and memory grow linearly.
///
/// The exponential uses distances along the surface. The smoother kernels are not positive definite
/// with those, and use straight lines through the ring or sphere. A share of the variance of √ε is
/// uncorrelated, which lets positions coincide.
pub struct Spatial<T> {
    /// Of the free variables.
    scaled: Scaled<T>,
    free: Free,
}

varda_core::opaque_debug!(Spatial<T>);

impl<T: Real> Spatial<T> {
    /// One sd for each position. `length` is in the geometry's units.
    ///
    /// A prior holds a variable with an sd of 0 fixed. The others keep their sds and correlations.
    pub fn new(
        kind: Correlation,
        length: f64,
        geometry: Geometry,
        positions: &[Position],
        sd: Vec<T>,
    ) -> Result<Self> {
        require::positive("the correlation length", length)?;
        require::length("the list of sds", sd.len(), positions.len())?;
        geometry.check(positions)?;
        let checked = Diagonal::new(sd)?;
        let free = Free::of(checked.sd());
        let scales = Diagonal::new(free.select(checked.sd()))?;
        let positions = &free.select(positions);

        let points: Vec<_> = positions.iter().map(|&at| geometry.embed(at)).collect();
        let shared = 1.0 - T::epsilon().as_f64().sqrt();
        let entry = |a: usize, b: usize| match kind {
            _ if a == b => 1.0,
            Correlation::Exponential => {
                shared * kind.at(geometry.distance(positions[a], positions[b]) / length)
            }
            _ => shared * kind.at(squared_gap(points[a], points[b]).sqrt() / length),
        };

        let size = positions.len();
        let correlation: Arc<dyn Covariance<T>> = if size <= DENSE_LIMIT {
            Arc::new(Dense::new(Matrix::from_fn(size, size, |a, b| T::of(entry(a, b))).view())?)
        } else {
            Arc::new(regress_on_neighbours(geometry, positions, &entry)?)
        };
        Ok(Self { scaled: Scaled::new(correlation, scales)?, free })
    }
}

/// The correlation between two variables.
type Entry<'a> = dyn Fn(usize, usize) -> f64 + Sync + 'a;

/// Vecchia's approximation of the correlation.
fn regress_on_neighbours<T: Real>(
    geometry: Geometry,
    positions: &[Position],
    entry: &Entry,
) -> Result<SparsePrecision<T>> {
    let size = positions.len();
    let order = Seed::new(0).stream().choose(size, size);
    let shuffled: Vec<Position> = order.iter().map(|&index| positions[index]).collect();

    let mut rows = Vec::new();
    while rows.len() < size {
        // With an index of at most twice the predecessors, half of what a search meets is of use.
        let end = (2 * rows.len()).max(64).min(size);
        let index = Neighbours::new(geometry, &shuffled[..end], 0.0)?;
        let regressions = spread((rows.len()..end).collect(), true, |turn| {
            let nearest = index.nearest(shuffled[turn]).map(|(other, _)| other);
            let earlier = nearest.filter(|&other| other < turn).take(PREDECESSORS);
            let variables: Vec<usize> = earlier.chain([turn]).map(|turn| order[turn]).collect();
            regress_last(&variables, entry)
        });
        for row in regressions {
            rows.push(row?);
        }
    }
    SparsePrecision::new(SparseMatrix::from_rows(size, rows)?)
}

/// The row of the precision's root that regresses the last of `variables` on the others. It is the
/// last row of L⁻¹, where L·Lᵀ is their correlation.
fn regress_last<T: Real>(variables: &[usize], entry: &Entry) -> Result<Vec<(usize, T)>> {
    let size = variables.len();
    let lower = |a: usize, b: usize| if a >= b { entry(variables[a], variables[b]) } else { 0.0 };
    let Some(factor) = Cholesky::new(Matrix::from_fn(size, size, lower).view()) else {
        return Err(Error::input(
            "the correlation is not positive definite",
            "Shorten its length.",
        ));
    };

    let mut row = vec![0.0; size];
    row[size - 1] = 1.0;
    factor.backward(&mut row);
    Ok(variables.iter().copied().zip(vector::cast(&row)).collect())
}

impl<T: Real> Covariance<T> for Spatial<T> {
    fn size(&self) -> usize {
        self.free.size()
    }

    fn rank(&self) -> usize {
        self.scaled.rank()
    }

    fn root(&self, v: &[T], x: &mut [T]) {
        self.free.write(x, |x| self.scaled.root(v, x));
    }

    fn root_transpose(&self, x: &[T], v: &mut [T]) {
        self.scaled.root_transpose(&self.free.read(x), v);
    }

    fn whiten(&self, x: &[T], v: &mut [T]) {
        self.scaled.whiten(&self.free.read(x), v);
    }

    fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.free.write(x, |x| self.scaled.whiten_transpose(v, x));
    }

    fn variances(&self) -> Vec<T> {
        self.free.placed(&self.scaled.scales().variances())
    }

    fn weighted_variances(&self, weights: &[T]) -> Vec<T> {
        self.free.placed(&self.scaled.weighted_variances(weights))
    }
}
