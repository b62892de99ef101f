//! The Hessian of the cost, and the change of variables that every estimator works in.

use std::sync::atomic::{AtomicUsize, Ordering};
use varda_core::internal::{WORTH_A_THREAD, require, spread, vector};
use varda_core::{Differentiable, Error, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef};
use varda_core::{Problem, Real, Result, Seed};

/// So many columns go through the model at once, which bounds the memory in observation space.
pub(crate) const WIDTH: usize = 32;

/// A problem's Gauss-Newton Hessian at one point, B⁻¹ + HᵀR⁻¹H, known by its products. Its inverse
/// is the posterior covariance (Bousserez et al. 2015, Eq. 3), and each method estimates that.
///
/// It works in the prior's units, x = xb + S·v with B = S·Sᵀ, where the Hessian is
/// I + SᵀHᵀR⁻¹H·S. So any prior serves, correlated or not, and an unknown with a prior sd of 0
/// keeps it and takes no product. A product costs one tangent and one adjoint run.
/// [`Hessian::posterior`] is the estimator to start with.
pub struct Hessian<'a, T> {
    /// H.
    linear: Box<dyn LinearOperator<T> + 'a>,
    pub(crate) prior: &'a Gaussian<T>,
    observations: &'a Gaussian<T>,
    products: AtomicUsize,
}

varda_core::opaque_debug!(Hessian<'a, T>);

impl<'a, T: Real> Hessian<'a, T> {
    /// Linearises `problem` at `x`, which is usually its solution.
    ///
    /// # Errors
    /// If the problem has no prior, `x` is not finite, or the model fails there.
    pub fn at<G: Differentiable<T>>(problem: &'a Problem<T, G>, x: &[T]) -> Result<Self> {
        let prior = prior_of(problem)?;
        let observations = problem.observations();
        require::finite("the point", x)?;

        let mut predicted = observations.mean().to_vec();
        let linear = problem.operator().linearize(x, &mut predicted)?;
        Ok(Self { linear, prior, observations, products: AtomicUsize::new(0) })
    }

    /// The number of products and gradients that have been taken so far.
    pub fn products(&self) -> usize {
        self.products.load(Ordering::Relaxed)
    }

    /// The number of controls v.
    pub(crate) fn size(&self) -> usize {
        self.prior.covariance().rank()
    }

    /// (I + SᵀHᵀR⁻¹H·S) times each column.
    pub(crate) fn apply(&self, vs: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        for (vs, mut out) in vs.blocks(WIDTH).zip(out.blocks_mut(WIDTH)) {
            let xs = widen(self.prior, vs);
            let data = narrow(self.prior, self.data_term(xs.view())?.view());
            vector::combine(out.as_mut_slice(), data.as_slice(), vs.as_slice(), |data, v| data + v);
        }
        Ok(())
    }

    /// HᵀR⁻¹H times each column, in the unknowns' own units.
    pub(crate) fn data_term(&self, xs: MatrixRef<T>) -> Result<Matrix<T>> {
        let errors = self.observations.covariance();
        let mut products = Matrix::zeros(xs.rows(), xs.cols());
        for (xs, out) in xs.blocks(WIDTH).zip(products.blocks_mut(WIDTH)) {
            let mut images = Matrix::zeros(errors.size(), xs.cols());
            self.linear.tangent_many(xs, images.view_mut())?;
            let misfits = each_column(images.view(), errors.size(), |y, r| errors.whiten(y, r));
            self.pull_back(misfits.view(), out)?;
        }
        Ok(products)
    }

    /// The gradients SᵀHᵀR⁻¹ξ that random errors ξ of the observations cause (Eqs. 7-8). Their
    /// covariance is the Hessian's data term (Eq. 9).
    pub(crate) fn noise_gradients(&self, count: usize, seed: Seed) -> Result<Matrix<T>> {
        let mut gradients = Matrix::zeros(self.size(), count);
        for (index, mut out) in gradients.blocks_mut(WIDTH).enumerate() {
            let misfits = seed.split(index).normal_matrix(self.observations.size(), out.cols());
            let mut block = Matrix::zeros(self.prior.size(), out.cols());
            self.pull_back(misfits.view(), block.view_mut())?;
            out.as_mut_slice().copy_from_slice(narrow(self.prior, block.view()).as_slice());
        }
        Ok(gradients)
    }

    /// Hᵀ·R^(−ᵀ/2) times each column of whitened misfits.
    fn pull_back(&self, misfits: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        self.products.fetch_add(misfits.cols(), Ordering::Relaxed);
        let errors = self.observations.covariance();
        let weighted = each_column(misfits, misfits.rows(), |r, y| errors.whiten_transpose(r, y));
        self.linear.adjoint_many(weighted.view(), out.view_mut())?;

        if !vector::all_finite(out.as_slice()) {
            return Err(Error::numerical(
                "the model's tangent or adjoint gave NaN or infinity",
                "Test them with `varda_core::check`.",
            ));
        }
        Ok(())
    }
}

pub(crate) fn prior_of<T: Real, G: Differentiable<T>>(
    problem: &Problem<T, G>,
) -> Result<&Gaussian<T>> {
    problem.prior().ok_or_else(|| {
        Error::input(
            "a posterior estimator needs a prior on every unknown",
            "Give one, or take the solver's own error bars.",
        )
    })
}

/// S times each column: from controls to unknowns.
pub(crate) fn widen<T: Real>(prior: &Gaussian<T>, controls: MatrixRef<T>) -> Matrix<T> {
    each_column(controls, prior.size(), |v, x| prior.covariance().root(v, x))
}

/// Sᵀ times each column: from gradients by the unknowns to gradients by the controls.
pub(crate) fn narrow<T: Real>(prior: &Gaussian<T>, gradients: MatrixRef<T>) -> Matrix<T> {
    let covariance = prior.covariance();
    each_column(gradients, covariance.rank(), |x, v| covariance.root_transpose(x, v))
}

/// The chosen columns of the identity matrix.
pub(crate) fn unit_columns<T: Real>(size: usize, chosen: &[usize]) -> Matrix<T> {
    let mut units = Matrix::zeros(size, chosen.len());
    for (column, &row) in units.columns_mut().zip(chosen) {
        column[row] = T::one();
    }
    units
}

/// `job(from, to)` on each column, into a new matrix of `rows` rows.
fn each_column<T: Real>(
    from: MatrixRef<T>,
    rows: usize,
    job: impl Fn(&[T], &mut [T]) + Sync,
) -> Matrix<T> {
    let mut to = Matrix::zeros(rows, from.cols());
    let threads = rows * from.cols() > WORTH_A_THREAD;
    spread(from.columns().zip(to.columns_mut()).collect(), threads, |(from, to)| job(from, to));
    to
}
