//! The filters whose prior is a sparse modified Cholesky estimate. None forms a dense matrix.

use crate::observed::{Observed, independent, require_variables, summing_to_zero};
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

/// The 3D-Var residuals: the misfits R^(−½)·(h(x) − y), then U·(x − xb), where B⁻¹ = UᵀU.
///
/// Their Jacobian J gives the posterior's precision, JᵀJ = B⁻¹ + WᵀR⁻¹W, where W is that of h.
struct Stacked<'a, T> {
    operator: &'a dyn Differentiable<T>,
    /// The observations y.
    values: &'a [T],
    /// The diagonal of R^½.
    sd: &'a [T],
    prior: SparsePrecision<T>,
    /// The forecast's mean xb.
    background: Vec<T>,
}

impl<'a, T: Real> Stacked<'a, T> {
    fn new(
        estimator: &ModifiedCholesky,
        ensemble: MatrixRef<T>,
        operator: &'a dyn Differentiable<T>,
        observations: &'a Gaussian<T>,
    ) -> Result<Self> {
        require_variables(ensemble)?;
        let sd = independent(observations, "a modified Cholesky filter")?;
        let background = ensemble.mean();
        operator.shape().check(&background, sd)?;
        let prior = estimator.estimate(ensemble)?;
        Ok(Self { operator, values: observations.mean(), sd, prior, background })
    }

    /// Turns `r`, which begins with h(x), into the residuals at `x`.
    fn complete_residuals(&self, x: &[T], r: &mut [T]) -> Result<()> {
        let (misfits, departures) = r.split_at_mut(self.sd.len());
        for ((misfit, &value), &sd) in misfits.iter_mut().zip(self.values).zip(self.sd) {
            *misfit = (*misfit - value) / sd;
        }
        self.prior.precision_root().tangent(&vector::difference(x, &self.background), departures)
    }

    /// J = (R^(−½)·W, U) at `x`. The residuals go to `r`.
    fn jacobian(&self, x: &[T], r: &mut [T]) -> Result<SparseMatrix<T>> {
        self.shape().check(x, r)?;
        let slopes = self.operator.linearize(x, &mut r[..self.sd.len()])?.to_sparse()?;
        self.complete_residuals(x, r)?;

        let observation_rows = slopes.each_row().zip(self.sd.iter().copied());
        let prior_rows = self.prior.precision_root().each_row().map(|row| (row, T::one()));
        let whitened = observation_rows
            .chain(prior_rows)
            .map(|(row, sd)| row.iter().map(move |&(col, value)| (col, value / sd)));
        SparseMatrix::from_rows(x.len(), whitened)
    }

    /// Writes (JᵀJ)⁻¹·Jᵀ·`forcing` to `out`, for the Jacobian at `x`.
    fn respond(&self, x: &[T], forcing: MatrixRef<T>, mut out: MatrixMut<T>) -> Result<()> {
        let jacobian = self.jacobian(x, &mut vec![T::zero(); forcing.rows()])?;
        jacobian.adjoint_many(forcing, out.view_mut())?;
        NormalEquations::new(&jacobian)?.solve(out.as_mut_slice());
        Ok(())
    }

    /// Standard normal forcings that sum to zero. Their responses have the covariance (JᵀJ)⁻¹, so
    /// they are draws from the posterior's Gaussian approximation.
    fn random_forcing(&self, members: usize, seed: Seed) -> Matrix<T> {
        summing_to_zero(seed.normal_matrix(self.shape().outputs, members))
    }
}

impl<T: Real> Operator<T> for Stacked<'_, T> {
    fn shape(&self) -> Shape {
        Shape::new(self.background.len(), self.sd.len() + self.background.len())
    }

    fn apply(&self, x: &[T], r: &mut [T]) -> Result<()> {
        self.shape().check(x, r)?;
        self.operator.apply(x, &mut r[..self.sd.len()])?;
        self.complete_residuals(x, r)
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
///
/// Each variable is regressed on its neighbours alone, which localises the analysis. The operator
/// is linearised once, at the forecast's mean, and run on each member. The rest is one sparse
/// Cholesky factorisation and a solve for each member: on a ring, its time is linear in the size.
///
/// # Example
///
/// Twenty members correct two hundred variables, which no global filter could do.
///
/// ```
/// use varda_ensemble::CholeskyEnKf;
/// use varda_ensemble::varda_core::{Filter, Gaussian, Identity};
/// use varda_ensemble::varda_covariance::{ModifiedCholesky, Neighbourhood};
///
/// let mut ensemble = Gaussian::isotropic(vec![0.0_f64; 200], 1.0)?.sample(20, 1);
/// let readings = Gaussian::isotropic(vec![1.0; 200], 0.1)?;
/// let mut filter = CholeskyEnKf::stochastic(ModifiedCholesky::new(Neighbourhood::Ring(2)));
/// filter.analyze(ensemble.view_mut(), &Identity::new(200), &readings)?;
///
/// assert!(ensemble.view().mean().iter().all(|x| (x - 1.0).abs() < 0.2));
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails if the state is empty, if there are fewer than two members, if a variable has
/// no spread or is not finite, if the observations' errors are correlated, if sizes do not fit, or
/// if the operator fails.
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
        let members = ensemble.cols();
        let cost = Stacked::new(&self.estimator, ensemble.view(), operator, observations)?;
        let seed = self.seed.advance();
        let observed = Observed::through(operator, ensemble.view(), observations)?;

        let mut forcing;
        if self.redraw {
            // Every member starts from xb, and is forced by (d, 0) and by noise in both parts.
            forcing = cost.random_forcing(members, seed);
            for (column, member) in forcing.columns_mut().zip(ensemble.columns_mut()) {
                vector::add_scaled(column, T::one(), &observed.innovation);
                member.copy_from_slice(&cost.background);
            }
        } else {
            // Every member starts where it is, and is forced by its own innovation, (dᵢ, 0).
            forcing = Matrix::zeros(cost.shape().outputs, members);
            let innovations = observed.perturbed_innovations(seed);
            for (column, innovation) in forcing.columns_mut().zip(innovations.columns()) {
                column[..innovation.len()].copy_from_slice(innovation);
            }
        }

        // x ← x + (B⁻¹ + WᵀR⁻¹W)⁻¹·Jᵀ·forcing.
        let mut increments = Matrix::zeros(ensemble.rows(), members);
        cost.respond(&cost.background, forcing.view(), increments.view_mut())?;
        vector::add_scaled(ensemble.as_mut_slice(), T::one(), increments.as_slice());
        Ok(())
    }
}

/// Finds the posterior's mode with any minimiser, and draws the members round it (Nino-Ruiz and
/// Yang 2019).
///
/// With a [`LocalSearch`](varda_optim::LocalSearch) these are the paper's TS-SGA, TS-MGA, SA-SGA
/// and SA-MGA filters. An analysis costs what [`CholeskyEnKf`]'s does, and the minimisation of the
/// 3D-Var cost, which runs the observation operator but never the model.
///
/// # Example
///
/// An instrument reads the cube of each variable. One linear update would overshoot.
///
/// ```
/// use varda_ensemble::ModeFilter;
/// use varda_ensemble::varda_core::{Filter, FiniteDifference, FnOperator, Gaussian};
/// use varda_ensemble::varda_covariance::{ModifiedCholesky, Neighbourhood};
/// use varda_ensemble::varda_optim::LocalSearch;
///
/// let cubes = FiniteDifference::new(FnOperator::new(10, 10, |x: &[f64], y: &mut [f64]| {
///     for k in 0..10 {
///         y[k] = x[k].powi(3);
///     }
/// }));
/// let mut ensemble = Gaussian::isotropic(vec![1.0; 10], 0.5)?.sample(20, 1);
/// let readings = Gaussian::isotropic(vec![8.0; 10], 0.01)?;
/// let prior = ModifiedCholesky::new(Neighbourhood::Ring(2));
/// let mut filter = ModeFilter::new(prior, LocalSearch::default());
/// filter.analyze(ensemble.view_mut(), &cubes, &readings)?;
///
/// assert!(ensemble.view().mean().iter().all(|x| (x - 2.0).abs() < 0.001));
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails as a [`CholeskyEnKf`]'s does, or if the minimiser does.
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

        // x = mode + a draw from N(0, (B⁻¹ + WᵀR⁻¹W)⁻¹), with W taken at the mode.
        let forcing = cost.random_forcing(ensemble.cols(), self.seed.advance());
        cost.respond(mode.mean(), forcing.view(), ensemble.view_mut())?;
        for member in ensemble.columns_mut() {
            vector::add_scaled(member, T::one(), mode.mean());
        }
        self.history = mode.history().to_vec();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use varda_core::check;
    use varda_covariance::Neighbourhood;
    use varda_models::{Pointwise, Response};

    fn derivatives_are_right<T: Real>(seed: Seed) {
        let ensemble = seed.split(0).normal_matrix::<T>(9, 12);
        let operator = Pointwise::new(9, vec![7, 0, 3], Response::Power(3)).unwrap();
        let values = seed.split(1).stream().normals(3);
        let observations = Gaussian::diagonal(values, [0.1, 1.0, 3.0].map(T::of).into()).unwrap();
        let estimator = ModifiedCholesky::new(Neighbourhood::Ring(2));
        let cost = Stacked::new(&estimator, ensemble.view(), &operator, &observations).unwrap();

        let point = ensemble.column(0);
        assert!(check::dot_product(&cost, point, seed.split(2)).unwrap().passed());
        assert!(check::taylor(&cost, point, ensemble.column(1)).unwrap().passed());
    }

    #[test]
    fn the_stacked_residuals_have_the_right_tangent_and_adjoint() {
        for seed in (0..16).map(Seed::new) {
            derivatives_are_right::<f32>(seed);
            derivatives_are_right::<f64>(seed);
        }
    }
}
