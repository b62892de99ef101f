//! The filters whose prior is a sparse modified Cholesky estimate. None forms a dense matrix.
use crate::observed::{Observed, centred, independent, predict};
use varda_core::internal::vector;
use varda_core::{
    Differentiable, Filter, Gaussian, Iteration, LinearOperator, Matrix, MatrixMut, MatrixRef,
    Operator, Real, Result, Seed, Shape, SparseMatrix,
};
use varda_covariance::ModifiedCholesky;
use varda_linalg::SparsePrecision;
use varda_linalg::internal::NormalEquations;
use varda_optim::LeastSquares;
use varda_optim::internal::unwatched;

/// The 3D-Var residuals: the whitened misfits, then U·(x − xb). Their Jacobian J gives JᵀJ = B⁻¹ + WᵀR⁻¹W.
struct Stacked<'a, T> {
    operator: &'a dyn Differentiable<T>,
    values: &'a [T],
    sd: &'a [T],
    prior: SparsePrecision<T>,
    background: Vec<T>,
}

impl<'a, T: Real> Stacked<'a, T> {
    fn new(
        estimator: &ModifiedCholesky,
        ensemble: MatrixRef<T>,
        operator: &'a dyn Differentiable<T>,
        observations: &'a Gaussian<T>,
    ) -> Result<Self> {
        let (sd, background) =
            (independent(observations, "a modified Cholesky filter")?, ensemble.mean());
        operator.shape().check(&background, sd)?;
        Ok(Self {
            operator,
            values: observations.mean(),
            sd,
            prior: estimator.estimate(ensemble)?,
            background,
        })
    }

    fn finish(&self, x: &[T], r: &mut [T]) -> Result<()> {
        let (misfits, rest) = r.split_at_mut(self.sd.len());
        misfits
            .iter_mut()
            .zip(self.values)
            .zip(self.sd)
            .for_each(|((r, &value), &sd)| *r = (*r - value) / sd);
        self.prior.precision_root().tangent(&vector::difference(x, &self.background), rest)
    }

    fn jacobian(&self, x: &[T], r: &mut [T]) -> Result<SparseMatrix<T>> {
        self.shape().check(x, r)?;
        let slopes = self.operator.linearize(x, &mut r[..self.sd.len()])?.to_sparse()?;
        self.finish(x, r)?;
        let rows = slopes
            .each_row()
            .zip(self.sd.iter().copied())
            .chain(self.prior.precision_root().each_row().map(|row| (row, T::one())));
        SparseMatrix::from_rows(
            x.len(),
            rows.map(|(row, sd)| row.iter().map(move |&(col, value)| (col, value / sd))),
        )
    }

    /// Writes (JᵀJ)⁻¹·Jᵀ·`forcing` to `out`, for the Jacobian at `x`.
    fn respond(&self, x: &[T], forcing: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        let jacobian = self.jacobian(x, &mut vec![T::zero(); forcing.rows()])?;
        jacobian.adjoint_many(forcing, out.view_mut())?;
        NormalEquations::new(&jacobian)?.solve(out.as_mut_slice());
        Ok(())
    }

    /// Standard normal forcings that sum to zero. Their response is a draw from the posterior's Gaussian approximation.
    fn draws(&self, members: usize, seed: Seed) -> Matrix<T> {
        centred(seed.normal_matrix(self.shape().outputs, members).view()).0
    }
}

impl<T: Real> Operator<T> for Stacked<'_, T> {
    fn shape(&self) -> Shape {
        Shape::new(self.background.len(), self.sd.len() + self.background.len())
    }

    fn apply(&self, x: &[T], r: &mut [T]) -> Result<()> {
        self.shape().check(x, r)?;
        self.operator.apply(x, &mut r[..self.sd.len()])?;
        self.finish(x, r)
    }

    fn work(&self) -> usize {
        self.operator.work().saturating_add(self.prior.precision_root().stored())
    }
}

impl<T: Real> Differentiable<T> for Stacked<'_, T> {
    fn linearize(&self, x: &[T], r: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        Ok(Box::new(self.jacobian(x, r)?))
    }
}

/// The ensemble Kalman filters with a modified Cholesky prior (Nino-Ruiz, Sandu and Deng 2018).
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct CholeskyEnKf {
    estimator: ModifiedCholesky,
    redraw: bool,
    seed: Seed,
}

impl CholeskyEnKf {
    /// EnKF-MC: each member is updated with its own perturbed observations.
    pub fn stochastic(estimator: ModifiedCholesky) -> Self {
        Self { estimator, redraw: false, seed: Seed::default() }
    }

    /// P-EnKF: the mean is updated, and the members are drawn anew from the posterior.
    pub fn posterior(estimator: ModifiedCholesky) -> Self {
        Self { redraw: true, ..Self::stochastic(estimator) }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }
}

impl<T: Real, H: Differentiable<T>> Filter<T, H> for CholeskyEnKf {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let (cost, seed, members) = (
            Stacked::new(&self.estimator, ensemble.view(), operator, observations)?,
            self.seed.advance(),
            ensemble.cols(),
        );
        let observed = Observed::new(predict(ensemble.view(), operator)?.view(), observations)?;
        let mut forcing = if self.redraw {
            cost.draws(members, seed)
        } else {
            Matrix::zeros(cost.shape().outputs, members)
        };
        if self.redraw {
            forcing
                .columns_mut()
                .for_each(|column| vector::add_scaled(column, T::one(), &observed.innovation));
            ensemble.columns_mut().for_each(|member| member.copy_from_slice(&cost.background));
        } else {
            let innovations = observed.perturbed_innovations(seed);
            forcing
                .columns_mut()
                .zip(innovations.columns())
                .for_each(|(column, own)| column[..own.len()].copy_from_slice(own));
        }
        let mut increments = Matrix::zeros(ensemble.rows(), members);
        cost.respond(&cost.background, forcing.view(), increments.view_mut())?;
        vector::add_scaled(ensemble.as_mut_slice(), T::one(), increments.as_slice());
        Ok(())
    }
}

/// Finds the posterior's mode with any minimiser, and draws the members round it (Nino-Ruiz and Yang 2019).
///
/// With a [`LocalSearch`](varda_optim::LocalSearch) these are the paper's TS-SGA, TS-MGA, SA-SGA and SA-MGA filters.
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct ModeFilter<M> {
    estimator: ModifiedCholesky,
    minimizer: M,
    seed: Seed,
    #[cfg_attr(feature = "serde", serde(skip))]
    history: Vec<Iteration>,
}

impl<M> ModeFilter<M> {
    /// The search starts at the forecast's mean.
    pub fn new(estimator: ModifiedCholesky, minimizer: M) -> Self {
        Self { estimator, minimizer, seed: Seed::default(), history: Vec::new() }
    }

    /// Sets the seed of the draws.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// The iterations of the last analysis.
    pub fn history(&self) -> &[Iteration] {
        &self.history
    }
}

impl<T: Real, H: Differentiable<T>, M: LeastSquares<T>> Filter<T, H> for ModeFilter<M> {
    fn analyze(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let cost = Stacked::new(&self.estimator, ensemble.view(), operator, observations)?;
        let mode =
            self.minimizer.minimize_squares(&cost, &cost.background, None, &mut unwatched)?;
        cost.respond(
            mode.mean(),
            cost.draws(ensemble.cols(), self.seed.advance()).view(),
            ensemble.view_mut(),
        )?;
        ensemble.columns_mut().for_each(|member| vector::add_scaled(member, T::one(), mode.mean()));
        self.history = mode.history().to_vec();
        Ok(())
    }
}
