use crate::form::Form;
use crate::sparse_form::SparseForm;
use crate::{Hessian, Posterior};
use varda_core::internal::{require, spread};
use varda_core::{Matrix, Position, Real, Result, Seed, SparseMatrix};
use varda_linalg::Geometry;
use varda_linalg::internal::Neighbours;

/// Where the unknowns lie. Scale the axes so that an observation reaches about equally far along each.
#[derive(Clone, Debug)]
pub struct Coordinates {
    geometry: Geometry,
    pub(crate) positions: Vec<Position>,
    vertical: f64,
}

impl Coordinates {
    /// One position for each unknown. A unit of z, such as a level or a month, counts as the distance `vertical`.
    pub fn new(geometry: Geometry, positions: Vec<Position>, vertical: f64) -> Result<Self> {
        geometry.check(&positions)?;
        require::not_negative("the distance of a unit of z", vertical)?;
        Ok(Self { geometry, positions, vertical })
    }

    pub(crate) fn index(&self) -> Result<Neighbours<'_>> {
        Neighbours::new(self.geometry, &self.positions, self.vertical)
    }

    /// Gives each unknown in turn the colour whose nearest holder is farthest away.
    pub(crate) fn colours(&self, count: usize) -> Result<Vec<usize>> {
        let (index, size) = (self.index()?, self.positions.len());
        let (mut colours, mut used) = (Vec::<usize>::with_capacity(size), vec![0usize; count]);
        for block in self.positions.chunks(512) {
            let lists = spread(block.iter().collect(), true, |&at| {
                index.nearest(at).map(|hit| hit.0).take(4 * count).collect::<Vec<_>>()
            });
            for near in lists {
                let mut nearest = vec![usize::MAX; count];
                near.iter()
                    .enumerate()
                    .rev()
                    .filter_map(|(rank, &other)| Some((rank, colours.get(other)?)))
                    .for_each(|(rank, &colour)| nearest[colour] = rank);
                let colour = (0..count)
                    .max_by_key(|&colour| {
                        (nearest[colour], std::cmp::Reverse((used[colour], colour)))
                    })
                    .unwrap_or(0);
                used[colour] += 1;
                colours.push(colour);
            }
        }
        Ok(colours)
    }
}

/// A column for each colour, with random signs at the unknowns that have it.
pub(crate) fn colour_probes<T: Real>(colours: &[usize], count: usize, seed: Seed) -> Matrix<T> {
    let (mut probes, mut stream) = (Matrix::zeros(colours.len(), count), seed.stream());
    colours.iter().enumerate().for_each(|(row, &colour)| probes[(row, colour)] = stream.sign());
    probes
}

impl<T: Real> Hessian<'_, T> {
    /// Reads the near entries of HᵀR⁻¹H off `count` products, each with unknowns that lie far apart. It suits
    /// observations that see only what is near them, and its cost in products does not grow with the domain.
    pub fn lattice_probes(
        &self,
        coordinates: &Coordinates,
        count: usize,
        seed: impl Into<Seed>,
    ) -> Result<Posterior<T>> {
        let (size, seed, prior_sd) = (self.prior.size(), seed.into(), self.prior.sd());
        require::length("the list of positions", coordinates.positions.len(), size)?;
        require::at_least("the number of probes", count, 1)?;
        let count = count.min(size);
        let colours = coordinates.colours(count)?;
        let mut probes = colour_probes::<T>(&colours, count, seed);
        (0..size).for_each(|row| probes[(row, colours[row])] *= prior_sd[row]);
        let (products, index) = (self.data_term(probes.view())?, coordinates.index()?);
        // A product's entry is put down to the nearest unknown of that colour.
        let owners = spread((0..size).collect(), true, |row| {
            let mut owners = vec![u32::MAX; count];
            owners[colours[row]] = row as u32;
            for (other, _) in index.nearest(coordinates.positions[row]).take(2 * count) {
                if owners[colours[other]] == u32::MAX {
                    owners[colours[other]] = other as u32;
                }
            }
            owners
        });
        // An entry is read twice. The other holders of a colour disturb the row of a weakly observed unknown less.
        let read =
            |row: usize, col: usize| products[(row, colours[col])] / probes[(col, colours[col])];
        let trust: Vec<T> = (0..size)
            .map(|row| (read(row, row).abs() * prior_sd[row].powi(2) + T::epsilon()).recip())
            .collect();
        let entry = |a: usize, b: usize| {
            (read(a, b) * trust[a] + read(b, a) * trust[b]) / (trust[a] + trust[b])
        };
        let rows = (0..size).map(|row| {
            let (owners, colours) = (&owners, &colours);
            let mutual = owners[row]
                .iter()
                .map(|&col| col as usize)
                .filter(move |&col| col < size && owners[col][colours[row]] as usize == row);
            mutual.map(move |col| (col, entry(row, col))).filter(|entry| entry.1.is_finite())
        });
        let form = SparseForm::new(
            self.prior,
            SparseMatrix::from_rows(size, rows)?,
            coordinates.clone(),
            count,
            seed.split(0),
        )?;
        Posterior::new("lattice probes", self.prior, Form::Sparse(form))
    }
}
