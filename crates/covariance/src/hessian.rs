use std::sync::atomic::{AtomicUsize, Ordering};
use varda_core::internal::{WORTH_A_THREAD, spread, vector};
use varda_core::{
    Differentiable, Error, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Problem, Real,
    Result, Seed,
};

/// So many columns go through the model at once, which bounds the memory in observation space.
pub(crate) const WIDTH: usize = 32;

/// `job(from, to)` on each column, into a new matrix of `rows` rows.
pub(crate) fn each_column<T: Real>(
    from: MatrixRef<T>,
    rows: usize,
    job: impl Fn(&[T], &mut [T]) + Sync,
) -> Matrix<T> {
    let mut to = Matrix::zeros(rows, from.cols());
    spread(
        from.columns().zip(to.columns_mut()).collect(),
        rows * from.cols() > WORTH_A_THREAD,
        |(from, to)| job(from, to),
    );
    to
}

/// The chosen columns of the identity matrix.
pub(crate) fn unit_columns<T: Real>(size: usize, chosen: &[usize]) -> Matrix<T> {
    let mut units = Matrix::zeros(size, chosen.len());
    for (column, &row) in units.columns_mut().zip(chosen) {
        column[row] = T::one();
    }
    units
}

/// S·V.
pub(crate) fn widen<T: Real>(prior: &Gaussian<T>, controls: MatrixRef<T>) -> Matrix<T> {
    each_column(controls, prior.size(), |v, x| prior.covariance().root(v, x))
}

/// Sᵀ·X.
pub(crate) fn narrow<T: Real>(prior: &Gaussian<T>, unknowns: MatrixRef<T>) -> Matrix<T> {
    each_column(unknowns, prior.covariance().rank(), |x, v| prior.covariance().root_transpose(x, v))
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

/// A problem's Gauss-Newton Hessian at one point, known by its products. Each of its methods estimates the inverse.
///
/// It works in the prior's units, x = xb + S·v, where the Hessian is I + SᵀHᵀR⁻¹H·S. So any prior serves, correlated
/// or not. A product costs one tangent and one adjoint run.
pub struct Hessian<'a, T> {
    linear: Box<dyn LinearOperator<T> + 'a>,
    pub(crate) prior: &'a Gaussian<T>,
    observations: &'a Gaussian<T>,
    products: AtomicUsize,
}

varda_core::opaque_debug!(Hessian<'a, T>);

impl<'a, T: Real> Hessian<'a, T> {
    /// Linearises `problem` at `x`, which is usually its solution.
    pub fn at<G: Differentiable<T>>(problem: &'a Problem<T, G>, x: &[T]) -> Result<Self> {
        let (prior, observations) = (prior_of(problem)?, problem.observations());
        varda_core::internal::require::finite("the point", x)?;
        let linear = problem.operator().linearize(x, &mut observations.mean().to_vec())?;
        Ok(Self { linear, prior, observations, products: AtomicUsize::new(0) })
    }

    /// The number of products and gradients that have been taken so far.
    pub fn products(&self) -> usize {
        self.products.load(Ordering::Relaxed)
    }

    /// The number of controls.
    pub(crate) fn size(&self) -> usize {
        self.prior.covariance().rank()
    }

    /// Hᵀ·R^(−ᵀ/2) on whitened misfits.
    fn pull_back(&self, misfits: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        self.products.fetch_add(misfits.cols(), Ordering::Relaxed);
        let weighted = each_column(misfits, misfits.rows(), |r, y| {
            self.observations.covariance().whiten_transpose(r, y)
        });
        self.linear.adjoint_many(weighted.view(), out.view_mut())?;
        match vector::all_finite(out.as_slice()) {
            true => Ok(()),
            false => Err(Error::numerical(
                "the model's tangent or adjoint gave NaN or infinity",
                "Test them with `varda_core::check`.",
            )),
        }
    }

    /// HᵀR⁻¹H·X, in the unknowns' own units.
    pub(crate) fn data_term(&self, xs: MatrixRef<T>) -> Result<Matrix<T>> {
        let mut products = Matrix::zeros(xs.rows(), xs.cols());
        for (xs, out) in xs.blocks(WIDTH).zip(products.blocks_mut(WIDTH)) {
            let mut images = Matrix::zeros(self.observations.size(), xs.cols());
            self.linear.tangent_many(xs, images.view_mut())?;
            self.pull_back(
                each_column(images.view(), images.rows(), |y, r| {
                    self.observations.covariance().whiten(y, r)
                })
                .view(),
                out,
            )?;
        }
        Ok(products)
    }

    /// The Hessian times each column.
    pub(crate) fn apply(&self, vs: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        for (vs, mut out) in vs.blocks(WIDTH).zip(out.blocks_mut(WIDTH)) {
            let data = narrow(self.prior, self.data_term(widen(self.prior, vs).view())?.view());
            vector::combine(out.as_mut_slice(), data.as_slice(), vs.as_slice(), |data, v| data + v);
        }
        Ok(())
    }

    /// The gradients that random errors of the observations cause. Their covariance is the Hessian's data term.
    pub(crate) fn noise_gradients(&self, count: usize, seed: Seed) -> Result<Matrix<T>> {
        let mut gradients = Matrix::zeros(self.size(), count);
        for (index, mut out) in gradients.blocks_mut(WIDTH).enumerate() {
            let mut block = Matrix::zeros(self.prior.size(), out.cols());
            self.pull_back(
                seed.split(index).normal_matrix(self.observations.size(), out.cols()).view(),
                block.view_mut(),
            )?;
            out.as_mut_slice().copy_from_slice(narrow(self.prior, block.view()).as_slice());
        }
        Ok(gradients)
    }
}
