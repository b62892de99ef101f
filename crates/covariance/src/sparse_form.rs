//! A posterior from a sparse stand-in for HᵀR⁻¹H. Nothing here runs the model.

use crate::Coordinates;
use crate::form::Variances;
use crate::free::Free;
use crate::hessian::{WIDTH, narrow, widen};
use crate::lattice::colour_probes;
use std::f64::consts::FRAC_PI_2;
use varda_core::internal::{spread, vector};
use varda_core::{Error, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef};
use varda_core::{Real, Result, Seed, SparseMatrix};
use varda_linalg::internal::{Eigen, conjugate_gradient, lanczos};

/// The unknowns in a local solve.
const PATCH: usize = 480;
/// The nearest so many of them lie far enough from its edge to take their variances from it.
const CORE: usize = 120;
/// The least eigenvalue that the Hessian is left with. That of the true one is 1 or more.
const LEAST_EIGENVALUE: f64 = 0.5;
/// The products that find the two ends of the spectrum.
const LANCZOS_STEPS: usize = 60;
/// A solve over the whole domain stops at this relative residual, or after so many iterations.
const TOLERANCE: f64 = 1e-3;
const MOST_ITERATIONS: usize = 1000;

/// P = A⁻¹, where A = (1 + shift)·I + Sᵀ·K·S and K stands in for HᵀR⁻¹H.
pub(crate) struct SparseForm<T> {
    /// The unknowns that K and the coordinates are of.
    free: Free<T>,
    /// K.
    data_term: SparseMatrix<T>,
    /// What keeps A positive definite, in a solve over the whole domain.
    shift: T,
    largest_eigenvalue: f64,
    coordinates: Coordinates,
    colours: usize,
    seed: Seed,
}

/// The unknowns of one local solve, the nearest to its centre first.
struct Patch {
    unknowns: Vec<usize>,
    /// The places in that list of those whose variances it gives.
    core: Vec<usize>,
}

impl<T: Real> SparseForm<T> {
    pub fn new(
        prior: &Gaussian<T>,
        free: Free<T>,
        data_term: SparseMatrix<T>,
        coordinates: Coordinates,
        colours: usize,
        seed: Seed,
    ) -> Result<Self> {
        let shift = T::zero();
        let form =
            Self { free, data_term, shift, largest_eigenvalue: 1.0, coordinates, colours, seed };

        let mut hessian = |vs: MatrixRef<T>, out: MatrixMut<T>| form.apply(prior, vs, out);
        let rising = lanczos(&mut hessian, prior.covariance().rank(), LANCZOS_STEPS, seed)?.values;
        let shift = (T::of(LEAST_EIGENVALUE) - rising[0]).max(T::zero());
        let largest_eigenvalue = (rising[rising.len() - 1] + shift).as_f64();
        Ok(Self { shift, largest_eigenvalue, ..form })
    }

    /// A times each column.
    fn apply(&self, prior: &Gaussian<T>, vs: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        let xs = self.free.select(widen(prior, vs));
        let mut images = Matrix::zeros(xs.rows(), xs.cols());
        self.data_term.tangent_many(xs.view(), images.view_mut())?;
        let data = narrow(prior, self.free.embed(images.view()).view());

        let add_prior = |data, v| data + v + self.shift * v;
        vector::combine(out.as_mut_slice(), data.as_slice(), vs.as_slice(), add_prior);
        Ok(())
    }

    /// A⁻¹ times each column.
    pub fn solve(&self, prior: &Gaussian<T>, vs: MatrixRef<T>) -> Result<Matrix<T>> {
        let mut hessian = |vs: MatrixRef<T>, out: MatrixMut<T>| self.apply(prior, vs, out);
        Ok(conjugate_gradient(&mut hessian, None, vs, T::of(TOLERANCE), MOST_ITERATIONS)?.x)
    }

    /// A^(−½) times each column, by the midpoint rule on
    /// A^(−½) = (2/π)·∫ √c·(cos²θ·A + sin²θ·c·I)⁻¹ dθ, from 0 to π/2.
    pub fn root_times(&self, prior: &Gaussian<T>, zs: MatrixRef<T>) -> Result<Matrix<T>> {
        // With c the geometric middle of the spectrum and κ the condition number, N nodes leave a
        // relative error of 2·exp(−4·N/κ^¼). These leave 1e-4.
        let middle = (self.largest_eigenvalue * LEAST_EIGENVALUE).sqrt();
        let condition = self.largest_eigenvalue / LEAST_EIGENVALUE;
        let nodes = (2.5 * condition.powf(0.25)).ceil();

        let mut sum = Matrix::zeros(zs.rows(), zs.cols());
        for node in 0..nodes as usize {
            let angle = FRAC_PI_2 * (node as f64 + 0.5) / nodes;
            let of_hessian = T::of(angle.cos().powi(2));
            let of_identity = T::of(angle.sin().powi(2) * middle);
            let mut blend = |vs: MatrixRef<T>, mut out: MatrixMut<T>| {
                self.apply(prior, vs, out.view_mut())?;
                let rule = |product, v| of_hessian * product + of_identity * v;
                vector::update(out.as_mut_slice(), vs.as_slice(), rule);
                Ok(())
            };

            let tolerance = T::of(TOLERANCE);
            let solution = conjugate_gradient(&mut blend, None, zs, tolerance, MOST_ITERATIONS)?;
            if !solution.converged {
                return Err(Error::numerical(
                    "the Hessian from lattice probes is too ill-conditioned to take its root",
                    "Raise the budget, or use Monte-Carlo inversions.",
                ));
            }
            let weight = T::of(middle.sqrt() / nodes);
            vector::add_scaled(sum.as_mut_slice(), weight, solution.x.as_slice());
        }
        Ok(sum)
    }

    pub fn variances(&self, prior: &Gaussian<T>) -> Result<Variances<T>> {
        let of_free = match prior.covariance().as_independent() {
            Some(_) => self.local_variances(&self.free.prior_sd)?,
            None => self.probed_variances(prior)?,
        };
        let of_unknowns = self.free.embed(MatrixRef::from_column(&of_free.of_unknowns)).into_vec();
        Ok(Variances { of_unknowns, trace: of_free.trace })
    }

    /// With a diagonal prior, an unknown's variance depends only on the unknowns near it.
    fn local_variances(&self, prior_sd: &[T]) -> Result<Variances<T>> {
        let patches = self.patches()?;
        let solved = spread(patches.iter().collect(), true, |patch| self.shares(patch, prior_sd));

        let mut of_unknowns = vec![T::zero(); prior_sd.len()];
        let mut trace = T::zero();
        for (patch, shares) in patches.iter().zip(solved) {
            for (&place, share) in patch.core.iter().zip(shares?) {
                let unknown = patch.unknowns[place];
                of_unknowns[unknown] = share * prior_sd[unknown] * prior_sd[unknown];
                trace += share;
            }
        }
        Ok(Variances { of_unknowns, trace })
    }

    /// Patches whose cores hold each unknown once.
    fn patches(&self) -> Result<Vec<Patch>> {
        let positions = &self.coordinates.positions;
        let index = self.coordinates.index()?;
        let reach = if positions.len() <= PATCH { positions.len() } else { CORE };

        let mut covered = vec![false; positions.len()];
        let mut patches = Vec::new();
        for (centre, &position) in positions.iter().enumerate() {
            if covered[centre] {
                continue;
            }
            let nearest = index.nearest(position).map(|(other, _)| other);
            let mut unknowns = vec![centre];
            unknowns.extend(nearest.filter(|&other| other != centre).take(PATCH - 1));

            let core: Vec<usize> = (0..reach).filter(|&place| !covered[unknowns[place]]).collect();
            for &place in &core {
                covered[unknowns[place]] = true;
            }
            patches.push(Patch { unknowns, core });
        }
        Ok(patches)
    }

    /// The share of its prior variance that each unknown of the core keeps: the diagonal of
    /// (I + S·K·S)⁻¹ on the patch alone.
    fn shares(&self, patch: &Patch, prior_sd: &[T]) -> Result<Vec<T>> {
        const OUTSIDE: usize = usize::MAX;
        let mut places = vec![OUTSIDE; prior_sd.len()];
        for (place, &unknown) in patch.unknowns.iter().enumerate() {
            places[unknown] = place;
        }

        let mut local = Matrix::zeros(patch.unknowns.len(), patch.unknowns.len());
        for (column, &unknown) in local.columns_mut().zip(&patch.unknowns) {
            for &(other, value) in self.data_term.row(unknown) {
                if places[other] != OUTSIDE {
                    column[places[other]] = value * prior_sd[unknown] * prior_sd[other];
                }
            }
        }

        // The true term has no negative eigenvalue, so those of the stand-in are noise.
        let inverse_root = |value: T| (T::one() + value.max(T::zero())).sqrt().recip();
        let root = Eigen::new(local.view())?.scaled_vectors(inverse_root);
        Ok(patch.core.iter().map(|&place| vector::norm(&root.view().row(place)).powi(2)).collect())
    }

    /// A correlated prior has no local solve, so the diagonal of the inverse is probed by colours
    /// in its turn.
    fn probed_variances(&self, prior: &Gaussian<T>) -> Result<Variances<T>> {
        let count = self.colours.max(256).min(self.free.count());
        let colours = self.coordinates.colours(count)?;
        let probes = colour_probes::<T>(&colours, count, self.seed.split(0));
        let prior_sd = &self.free.prior_sd;
        let least_sd = T::min_positive_value().sqrt();

        let mut of_unknowns = vec![T::zero(); prior_sd.len()];
        let mut signal = T::zero();
        for signs in probes.view().blocks(WIDTH) {
            // The covariance times the signs over the prior's sds, and K times that.
            let scaled = Matrix::from_fn(signs.rows(), signs.cols(), |row, col| {
                signs[(row, col)] / prior_sd[row].max(least_sd)
            });
            let narrowed = narrow(prior, self.free.embed(scaled.view()).view());
            let controls = self.solve(prior, narrowed.view())?;
            let covariances = self.free.select(widen(prior, controls.view()));
            let mut kernel = Matrix::zeros(signs.rows(), signs.cols());
            self.data_term.tangent_many(covariances.view(), kernel.view_mut())?;

            // The degrees of freedom for signal are the trace of K times the covariance.
            for col in 0..signs.cols() {
                for row in 0..signs.rows() {
                    let weight = signs[(row, col)] * prior_sd[row];
                    of_unknowns[row] += weight * covariances[(row, col)];
                    signal += weight * kernel[(row, col)];
                }
            }
        }
        let trace = T::of(prior.covariance().rank() as f64) - signal;
        Ok(Variances { of_unknowns, trace })
    }
}
