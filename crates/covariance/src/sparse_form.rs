//! A posterior from a sparse stand-in for HᵀR⁻¹H. Nothing here runs the model.
use crate::Coordinates;
use crate::hessian::{narrow, widen};
use crate::lattice::colour_probes;
use varda_core::internal::{spread, vector};
use varda_core::{
    Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result, Seed, SparseMatrix,
};
use varda_linalg::internal::{Eigen, conjugate_gradient, lanczos};

/// A local solve takes so many unknowns, and gives the variances of the nearest `CORE` of them.
const PATCH: usize = 480;
const CORE: usize = 120;

pub(crate) struct SparseForm<T> {
    data_term: SparseMatrix<T>,
    /// What is added to the diagonal in a solve over the whole domain, to keep the Hessian positive definite.
    shift: T,
    coordinates: Coordinates,
    colours: usize,
    seed: Seed,
}

impl<T: Real> SparseForm<T> {
    pub fn new(
        prior: &Gaussian<T>,
        data_term: SparseMatrix<T>,
        coordinates: Coordinates,
        colours: usize,
        seed: Seed,
    ) -> Result<Self> {
        let mut form = Self { data_term, shift: T::zero(), coordinates, colours, seed };
        let lowest = lanczos(
            &mut |vs, out| form.apply(prior, vs, out),
            prior.covariance().rank(),
            60,
            seed,
        )?
        .values[0];
        form.shift = (T::of(0.5) - lowest).max(T::zero());
        Ok(form)
    }

    fn apply(&self, prior: &Gaussian<T>, vs: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        let mut images = Matrix::zeros(prior.size(), vs.cols());
        self.data_term.tangent_many(widen(prior, vs).view(), images.view_mut())?;
        vector::combine(
            out.as_mut_slice(),
            narrow(prior, images.view()).as_slice(),
            vs.as_slice(),
            |data, v| data + v + self.shift * v,
        );
        Ok(())
    }

    pub fn solve(&self, prior: &Gaussian<T>, vs: MatrixRef<T>) -> Result<Matrix<T>> {
        Ok(conjugate_gradient(
            &mut |vs, out| self.apply(prior, vs, out),
            None,
            vs,
            T::of(1e-3),
            1000,
        )?
        .x)
    }

    /// The variances, and their sum in the prior's units.
    pub fn variances(&self, prior: &Gaussian<T>) -> Result<(Vec<T>, T)> {
        let Some(sd) = prior.covariance().as_diagonal().map(|diagonal| diagonal.sd()) else {
            return self.probed_variances(prior);
        };
        let (index, mut taken, mut patches) =
            (self.coordinates.index()?, vec![false; sd.len()], Vec::new());
        for (centre, &at) in self.coordinates.positions.iter().enumerate() {
            if taken[centre] {
                continue;
            }
            let others = index.nearest(at).map(|hit| hit.0).filter(|&other| other != centre);
            let patch: Vec<usize> = std::iter::once(centre).chain(others).take(PATCH).collect();
            let reach = if sd.len() <= PATCH { sd.len() } else { CORE };
            let core: Vec<usize> =
                (0..reach).filter(|&k| !std::mem::replace(&mut taken[patch[k]], true)).collect();
            patches.push((patch, core));
        }
        let solved = spread(patches, true, |(patch, core)| {
            let (mut local, mut places) =
                (Matrix::zeros(patch.len(), patch.len()), vec![usize::MAX; sd.len()]);
            patch.iter().enumerate().for_each(|(place, &unknown)| places[unknown] = place);
            for (column, &a) in local.columns_mut().zip(&patch) {
                let inside =
                    self.data_term.row(a).iter().filter(|entry| places[entry.0] != usize::MAX);
                inside.for_each(|&(b, value)| column[places[b]] = value * sd[a] * sd[b]);
            }
            // The true term has no negative eigenvalue, so those of the stand-in are noise.
            let root = Eigen::new(local.view())?
                .scaled_vectors(|value| (T::one() + value.max(T::zero())).sqrt().recip());
            Ok(core
                .into_iter()
                .map(|k| (patch[k], vector::norm(&root.view().row(k)).powi(2)))
                .collect::<Vec<_>>())
        });
        let (mut variances, mut trace) = (sd.to_vec(), T::zero());
        for (unknown, share) in
            solved.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten()
        {
            (variances[unknown], trace) = (share * sd[unknown] * sd[unknown], trace + share);
        }
        Ok((variances, trace))
    }

    /// A correlated prior has no local solve. The diagonal of the inverse is then probed by colours in its turn.
    fn probed_variances(&self, prior: &Gaussian<T>) -> Result<(Vec<T>, T)> {
        let (count, sd) = (self.colours.max(256).min(prior.size()), prior.sd());
        let probes =
            colour_probes::<T>(&self.coordinates.colours(count)?, count, self.seed.split(0));
        let (mut variances, mut signal) = (vec![T::zero(); prior.size()], T::zero());
        for signs in probes.view().blocks(32) {
            let scaled = Matrix::from_fn(signs.rows(), signs.cols(), |row, col| {
                signs[(row, col)] / sd[row].max(T::min_positive_value().sqrt())
            });
            let columns =
                widen(prior, self.solve(prior, narrow(prior, scaled.view()).view())?.view());
            let mut kernel = columns.clone();
            self.data_term.tangent_many(columns.view(), kernel.view_mut())?;
            // The degrees of freedom for signal are the trace of HᵀR⁻¹H times the covariance.
            for ((signs, column), kernel) in
                signs.columns().zip(columns.columns()).zip(kernel.columns())
            {
                for row in 0..sd.len() {
                    variances[row] += signs[row] * sd[row] * column[row];
                    signal += signs[row] * sd[row] * kernel[row];
                }
            }
        }
        Ok((variances, T::of(prior.covariance().rank() as f64) - signal))
    }
}
