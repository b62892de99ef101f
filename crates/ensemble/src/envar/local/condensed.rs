//! The local systems of a batch of places, in the form that the LETKF's kernel takes.
//!
//! A window may hold thousands of observations within reach of a place. They enter its system only
//! through H = Σ ρ·a·aᵀ and g = Σ ρ·a·r, to which each site adds the same sums for every place that
//! sees it. With H = L·Lᵀ, the N columns of L are observations that give the same system.

use super::places::{Places, Taper};
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Position, Real, Result};
use varda_linalg::internal::{Cholesky, LocalBatch, LocalObservation, Neighbours, gram};

/// The rows of so many neighbouring sites are read together, since they share lines of the cache.
const SITES_AT_ONCE: usize = 16;
/// The length that the innovations are scaled to. A step is the difference of two of the kernel's
/// results, and keeps more digits if it is large.
const INNOVATION: f64 = 1024.0;

/// Some whitened residuals r, and their responses a to each direction.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a, T> {
    /// Where the rows lie. Rows that it does not list take no part.
    pub sites: &'a Places,
    pub responses: MatrixRef<'a, T>,
    /// Empty if only the curvature is wanted.
    pub residuals: &'a [T],
}

impl<T: Real> Terms<'_, T> {
    /// For each of these sites, its rows of [A r].
    fn rows_at(&self, sites: &[usize]) -> Vec<Matrix<T>> {
        let rows: Vec<&[usize]> = sites.iter().map(|&site| self.sites.rows_at(site)).collect();
        let width = self.responses.cols() + 1;
        let mut blocks: Vec<_> = rows.iter().map(|rows| Matrix::zeros(rows.len(), width)).collect();

        let most = rows.iter().map(|rows| rows.len()).max().unwrap_or(0);
        let columns = self.responses.columns().chain([self.residuals]);
        for (col, column) in columns.enumerate().filter(|(_, column)| !column.is_empty()) {
            for slot in 0..most {
                for (block, rows) in blocks.iter_mut().zip(&rows) {
                    if let Some(&row) = rows.get(slot) {
                        block.as_mut_slice()[col * rows.len() + slot] = column[row];
                    }
                }
            }
        }
        blocks
    }

    /// Adds Σ ρ·[a r]·[a r]ᵀ to each centre's column of `sums`, in the order of the sites.
    pub(super) fn add_sums(
        &self,
        taper: Taper,
        index: &Neighbours,
        centres: &[Position],
        sums: &mut Matrix<T>,
    ) {
        let mut links = Vec::new();
        index.within(centres, taper.radius, &mut |centre, found| {
            for &(site, distance) in found {
                let weight = taper.weight(distance, self.sites.positions[site], centres[centre]);
                if weight > 0.0 {
                    links.push(Link { site, centre, weight });
                }
            }
        });
        links.sort_by_key(|link| link.site);

        let by_site: Vec<&[Link]> = links.chunk_by(|a, b| a.site == b.site).collect();
        for group in by_site.chunks(SITES_AT_ONCE) {
            let sites: Vec<usize> = group.iter().map(|links| links[0].site).collect();
            for (links, rows) in group.iter().zip(self.rows_at(&sites)) {
                let products = gram(rows.view());
                for link in *links {
                    let sum = sums.column_mut(link.centre);
                    vector::add_scaled(sum, T::of(link.weight), products.as_slice());
                }
            }
        }
    }
}

/// A site that a centre sees.
struct Link {
    site: usize,
    centre: usize,
    weight: f64,
}

/// Shortens each direction whose curvature at a place is far above the usual, in that place's sums
/// and in its rows, which `Condensed::push_row` wrote.
///
/// A recent step may lie wholly in the few regions that still move. Its curvature would set the
/// penalty there, and hold back just those regions, the more so the larger the model.
pub(super) fn balance<T: Real>(sums: &mut [T], rows: &mut [T], directions: usize) {
    let width = directions + 1;
    let curvatures: Vec<T> = (0..directions).map(|k| sums[k * width + k]).collect();
    let mut sorted = curvatures.clone();
    sorted.sort_by(|a, b| a.as_f64().total_cmp(&b.as_f64()));
    let most = T::of(2.0) * sorted[directions / 2];

    for (k, &curvature) in curvatures.iter().enumerate() {
        if curvature > most && most.is_normal() {
            let factor = (most / curvature).sqrt();
            for other in 0..width {
                sums[k * width + other] *= factor;
                sums[other * width + k] *= factor;
            }
            for row in rows.chunks_mut(width) {
                row[k] *= factor;
                row[directions] = -row[..directions].iter().copied().sum::<T>();
            }
        }
    }
}

/// What one place's system was divided by.
#[derive(Clone, Copy)]
pub(super) struct Scales<T> {
    /// tr H, or zero if the place sees nothing.
    pub curvature: T,
    /// A step from the kernel, times this, is the true one.
    pub step: T,
}

/// N observations for each place of a batch.
///
/// The kernel takes anomalies about a mean, and directions have none. So it gets one more member,
/// which no observation responds to and which brings the mean of each row to zero.
pub(super) struct Condensed<T> {
    directions: usize,
    /// For each observation: N responses, a zero for the further member, and the innovation.
    table: Vec<T>,
    pub scales: Vec<Scales<T>>,
}

impl<T: Real> Condensed<T> {
    /// Each column of `sums` holds one place's [H g; gᵀ ·].
    pub fn new(sums: &Matrix<T>, directions: usize) -> Result<Self> {
        let width = directions + 2;
        let mut table = vec![T::zero(); sums.cols() * directions * width];
        let mut scales = Vec::with_capacity(sums.cols());
        for (sums, table) in sums.columns().zip(table.chunks_mut(directions * width)) {
            scales.push(condense(MatrixRef::new(sums, directions + 1, directions + 1)?, table)?);
        }
        Ok(Self { directions, table, scales })
    }

    /// Appends a row x to those of a place, with the further member's value.
    pub fn push_row(rows: &mut Vec<T>, x: impl Iterator<Item = T>) {
        let first = rows.len();
        rows.extend(x);
        rows.push(-rows[first..].iter().copied().sum::<T>());
    }

    /// Replaces each row x of each place by (I + H/σ²)^(−1/2)·x, plus xᵀw on every member, where
    /// (σ²I + H)·w = −g. `share` gives σ²/tr H for a place.
    pub fn analyze(&self, share: impl Fn(usize) -> f64, rows: &mut [Vec<T>]) {
        let count = self.directions;
        let observations_of = |place: usize| -> Vec<LocalObservation> {
            if self.scales[place].curvature.is_zero() {
                return Vec::new();
            }
            // The kernel divides by its members less one.
            let weight = count as f64 / share(place);
            (0..count).map(|row| LocalObservation { index: place * count + row, weight }).collect()
        };
        let seen: Vec<_> = (0..rows.len()).map(observations_of).collect();
        let points = seen.iter().map(Vec::as_slice).zip(rows.iter_mut().map(Vec::as_mut_slice));
        LocalBatch { members: count + 1, table: &self.table, points }.analyze();
    }
}

/// Writes the observations Lᵀ and their innovations −L⁻¹g, where L·Lᵀ = H/tr H.
fn condense<T: Real>(sums: MatrixRef<T>, table: &mut [T]) -> Result<Scales<T>> {
    let count = sums.cols() - 1;
    let curvature: T = (0..count).map(|k| sums[(k, k)]).sum();
    if curvature < T::min_positive_value().sqrt() {
        return Ok(Scales { curvature: T::zero(), step: T::zero() });
    }

    // H may be singular. A ridge of the size of its rounding errors gives it a factor.
    let with_ridge = |roundings: f64| {
        let mut matrix = Matrix::from_fn(count, count, |row, col| sums[(row, col)] / curvature);
        for k in 0..count {
            matrix[(k, k)] += T::of(roundings) * T::epsilon();
        }
        Cholesky::of_definite(matrix.view())
    };
    let factor = with_ridge(2.0).or_else(|_| with_ridge(1000.0))?;

    let mut innovations: Vec<T> = (0..count).map(|k| -sums[(k, count)] / curvature).collect();
    factor.forward(&mut innovations);
    let step = vector::norm(&innovations) / T::of(INNOVATION);

    for (k, observation) in table.chunks_mut(count + 2).enumerate() {
        observation[..count].copy_from_slice(factor.lower().column(k));
        if step.is_normal() {
            observation[count + 1] = innovations[k] / step;
        }
    }
    Ok(Scales { curvature, step })
}
