//! Probes that read the near entries of HᵀR⁻¹H, many at a time.

use crate::form::Form;
use crate::free::Free;
use crate::sparse_form::SparseForm;
use crate::{Hessian, Posterior};
use std::cmp::Reverse;
use varda_core::internal::{require, spread};
use varda_core::{Matrix, Position, Real, Result, Seed, SparseMatrix};
use varda_linalg::Geometry;
use varda_linalg::internal::Neighbours;

/// Stands for the owner of a colour that no near unknown has.
const NOBODY: u32 = u32::MAX;

/// Where the unknowns lie. Scale the axes so that an observation reaches about equally far along
/// each.
#[derive(Clone, Debug)]
pub struct Coordinates {
    geometry: Geometry,
    pub(crate) positions: Vec<Position>,
    vertical: f64,
}

impl Coordinates {
    /// One position for each unknown. A unit of z, such as a level or a month, counts as the
    /// distance `vertical`.
    pub fn new(geometry: Geometry, positions: Vec<Position>, vertical: f64) -> Result<Self> {
        geometry.check(&positions)?;
        require::not_negative("the distance of a unit of z", vertical)?;
        Ok(Self { geometry, positions, vertical })
    }

    /// Those of some of the unknowns.
    fn select(&self, unknowns: &[usize]) -> Self {
        let positions = unknowns.iter().map(|&unknown| self.positions[unknown]).collect();
        Self { positions, ..*self }
    }

    pub(crate) fn index(&self) -> Result<Neighbours<'_>> {
        Neighbours::new(self.geometry, &self.positions, self.vertical)
    }

    /// Gives each unknown in turn the one of `count` colours whose nearest holder is farthest
    /// away. A tie goes to the colour that is least used.
    pub(crate) fn colours(&self, count: usize) -> Result<Vec<usize>> {
        let index = self.index()?;
        let mut colours: Vec<usize> = Vec::with_capacity(self.positions.len());
        let mut uses = vec![0usize; count];

        // The searches run on threads, a block at a time to bound the memory of their lists.
        for block in self.positions.chunks(512) {
            let lists: Vec<Vec<usize>> = spread(block.to_vec(), true, |position| {
                index.nearest(position).map(|(other, _)| other).take(4 * count).collect()
            });
            for near in lists {
                let ranks = ranks_of_nearest_holders(&near, &colours, count);
                let merit = |&colour: &usize| (ranks[colour], Reverse((uses[colour], colour)));
                let colour = (0..count).max_by_key(merit).unwrap_or(0);
                uses[colour] += 1;
                colours.push(colour);
            }
        }
        Ok(colours)
    }

    /// For each unknown, the nearest holder of each colour, or `NOBODY`.
    fn owners(&self, colours: &[usize], count: usize) -> Result<Vec<Vec<u32>>> {
        let index = self.index()?;
        Ok(spread((0..colours.len()).collect(), true, |unknown| {
            let mut owners = vec![NOBODY; count];
            owners[colours[unknown]] = unknown as u32;
            for (other, _) in index.nearest(self.positions[unknown]).take(2 * count) {
                if owners[colours[other]] == NOBODY {
                    owners[colours[other]] = other as u32;
                }
            }
            owners
        }))
    }
}

/// For each colour, how early in `near` it first comes, among the unknowns that have one so far.
fn ranks_of_nearest_holders(near: &[usize], colours: &[usize], count: usize) -> Vec<usize> {
    let mut ranks = vec![usize::MAX; count];
    for (rank, &other) in near.iter().enumerate().rev() {
        if let Some(&colour) = colours.get(other) {
            ranks[colour] = rank;
        }
    }
    ranks
}

/// A column for each colour, with random signs at the unknowns that have it.
pub(crate) fn colour_probes<T: Real>(colours: &[usize], count: usize, seed: Seed) -> Matrix<T> {
    let mut probes = Matrix::zeros(colours.len(), count);
    let mut stream = seed.stream();
    for (unknown, &colour) in colours.iter().enumerate() {
        probes[(unknown, colour)] = stream.sign();
    }
    probes
}

/// A probe for each colour, and HᵀR⁻¹H times it.
struct Probed<T> {
    colours: Vec<usize>,
    probes: Matrix<T>,
    products: Matrix<T>,
}

impl<T: Real> Probed<T> {
    /// An entry of HᵀR⁻¹H, if `col` were the only unknown of its colour.
    fn reading(&self, row: usize, col: usize) -> T {
        let colour = self.colours[col];
        self.products[(row, colour)] / self.probes[(col, colour)]
    }

    /// The entries between unknowns that are each the other's nearest holder of its colour.
    fn near_entries(&self, owners: &[Vec<u32>], prior_sd: &[T]) -> Result<SparseMatrix<T>> {
        let size = self.colours.len();

        // An entry is read twice, once in each of its rows. The other holders of a colour disturb
        // the row of a weakly observed unknown less, so that reading has more weight.
        let signal = |row: usize| self.reading(row, row).abs() * prior_sd[row].powi(2);
        let trust: Vec<T> = (0..size).map(|row| (signal(row) + T::epsilon()).recip()).collect();

        let entries_of = |row: usize| {
            let mut entries = Vec::new();
            for &owner in &owners[row] {
                let col = owner as usize;
                if owner == NOBODY || owners[col][self.colours[row]] as usize != row {
                    continue;
                }
                let sum = self.reading(row, col) * trust[row] + self.reading(col, row) * trust[col];
                let entry = sum / (trust[row] + trust[col]);
                if entry.is_finite() {
                    entries.push((col, entry));
                }
            }
            entries
        };
        SparseMatrix::from_rows(size, (0..size).map(entries_of))
    }
}

impl<T: Real> Hessian<'_, T> {
    /// Reads the near entries of HᵀR⁻¹H off `count` products, each with unknowns that lie far
    /// apart, and takes the variances from that sparse matrix. It is varda's own.
    ///
    /// It suits observations that see only what is near them. Then the number of products does not
    /// grow with the domain, and the rest of the work grows in proportion to it. It does not test
    /// that they do: [`Hessian::posterior`] does.
    ///
    /// ```
    /// use varda_core::{Gaussian, Position, Problem, SparseMatrix};
    /// use varda_covariance::{Coordinates, Hessian};
    /// use varda_linalg::Geometry;
    ///
    /// // Each observation is the sum of two neighbours on a line.
    /// let sums = SparseMatrix::from_rows(200, (0..199).map(|k| [(k, 1.0f64), (k + 1, 1.0)]))?;
    /// let problem = Problem::new(sums, Gaussian::isotropic(vec![0.0; 199], 1.0)?)?
    ///     .with_prior(Gaussian::isotropic(vec![0.0; 200], 1.0)?)?;
    /// let line = Coordinates::new(Geometry::Plane, Position::along_line(200), 0.0)?;
    ///
    /// // Five products find the variance far from the ends, which is 1/√5.
    /// let posterior = Hessian::at(&problem, &[0.0; 200])?.lattice_probes(&line, 5, 1)?;
    /// assert!((posterior.variances()[100] - 0.2f64.sqrt()).abs() < 1e-6);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `count` is 0, there is not one position for each unknown, or the model's tangent or
    /// adjoint fails.
    pub fn lattice_probes(
        &self,
        coordinates: &Coordinates,
        count: usize,
        seed: impl Into<Seed>,
    ) -> Result<Posterior<T>> {
        require::length("the list of positions", coordinates.positions.len(), self.prior.size())?;
        require::at_least("the number of probes", count, 1)?;
        let seed = seed.into();
        let free = Free::of(self.prior);
        let coordinates = coordinates.select(&free.indices);
        let count = count.min(free.count());

        // Each unknown moves by its prior sd, so that none drowns the others by its units.
        let colours = coordinates.colours(count)?;
        let mut probes = colour_probes::<T>(&colours, count, seed);
        for (unknown, &colour) in colours.iter().enumerate() {
            probes[(unknown, colour)] *= free.prior_sd[unknown];
        }
        let products = free.select(self.data_term(free.embed(probes.view()).view())?);

        let owners = coordinates.owners(&colours, count)?;
        let probed = Probed { colours, probes, products };
        let data_term = probed.near_entries(&owners, &free.prior_sd)?;
        let form = SparseForm::new(self.prior, free, data_term, coordinates, count, seed.split(0))?;
        Posterior::new("lattice probes", self.prior, Form::Sparse(form))
    }
}
