//! The global ensemble Kalman filters.
//!
//! Each finds an N × N matrix W, and the analysis is x̄·1ᵀ + X·W, where X holds the forecast's
//! anomalies. Y holds those of the predicted observations, and d is the innovation. Both are
//! whitened by R, so R appears in no equation here.

use crate::observed::{Observed, require_spread};
use crate::products::{add_to_diagonal, scale_and_shift, transpose_times};
use varda_core::internal::vector;
use varda_core::{
    Filter, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Seed,
};
use varda_linalg::internal::{
    Cholesky, Eigen, gram, inverse_root, multiply, multiply_transposed, orthonormalize,
    transform_members,
};

/// How an [`EnKf`] turns the forecast's anomalies into the analysis's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Scheme {
    /// The ETKF with the symmetric root (Hunt, Kostelich and Szunyogh 2007).
    #[default]
    Transform,
    /// Perturbed observations (Burgers, van Leeuwen and Evensen 1998).
    Stochastic,
    /// The DEnKF, which gives the anomalies half the gain (Sakov and Oke 2008).
    Deterministic,
    /// The EAKF, one observation at a time (Anderson 2001).
    Serial,
    /// The EnKF-N: an ETKF that finds its own inflation (Bocquet, Raanes and Hannart 2015).
    FiniteSize,
}

/// The global ensemble Kalman filters. Each [`Scheme`] names its source.
///
/// All work in ensemble space, and update the members in place. For N members, n variables and m
/// observations, an analysis runs the operator N times, and takes O((n + m + N)·N²) operations.
///
/// # Example
///
/// A reading of one variable corrects another, which the members know to be twice as large.
///
/// ```
/// use varda_ensemble::EnKf;
/// use varda_ensemble::varda_core::{Filter, FnOperator, Gaussian, Matrix};
///
/// let mut ensemble = Matrix::from_columns(&[[-1.0, -2.0], [0.0, 0.0], [1.0, 2.0]])?;
/// let first = FnOperator::new(2, 1, |x: &[f64], y: &mut [f64]| y[0] = x[0]);
/// let reading = Gaussian::isotropic(vec![3.0], 1.0)?;
/// EnKf::default().analyze(ensemble.view_mut(), &first, &reading)?;
///
/// // The forecast and the reading are equally sure, so they meet halfway.
/// let mean = ensemble.view().mean();
/// assert!((mean[0] - 1.5).abs() < 1e-12);
/// assert!((mean[1] - 3.0).abs() < 1e-12);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// An analysis fails if the state is empty, if there are fewer than two members or all are equal,
/// if sizes do not fit, or if the operator fails on a member. A variable that is NaN in a member
/// and that no observation depends on counts as masked: it ends as NaN, and spoils no other.
#[derive(Clone, Debug, Default)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct EnKf {
    scheme: Scheme,
    rotations: bool,
    seed: Seed,
}

impl EnKf {
    /// A filter with this scheme.
    pub fn new(scheme: Scheme) -> Self {
        Self { scheme, ..Self::default() }
    }

    /// Mixes the analysis members at random, with their mean and covariance kept. That stops
    /// outliers from forming.
    #[must_use]
    pub fn with_rotations(self, rotations: bool) -> Self {
        Self { rotations, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// W, such that the analysis is the forecast's mean plus its anomalies times W.
    pub(crate) fn weights<T: Real>(
        &mut self,
        ensemble: MatrixRef<T>,
        operator: &dyn Operator<T>,
        observations: &Gaussian<T>,
    ) -> Result<Matrix<T>> {
        require_spread(ensemble)?;
        let observed = Observed::through(operator, ensemble, observations)?;
        let weights = match self.scheme {
            Scheme::Transform => transform_weights(&observed)?,
            Scheme::Stochastic => stochastic_weights(&observed, self.seed.advance())?,
            Scheme::Deterministic => half_gain_weights(&observed)?,
            Scheme::Serial => serial_weights(&observed)?,
            Scheme::FiniteSize => finite_size_weights(observed)?,
        };
        if !self.rotations {
            return Ok(weights);
        }
        let mixing = rotation(ensemble.cols(), self.seed.advance());
        Ok(multiply(weights.view(), mixing.view()))
    }
}

impl<T: Real, H: Operator<T>> Filter<T, H> for EnKf {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let weights = self.weights(ensemble.view(), operator, observations)?;
        transform_members(ensemble, weights.view());
        Ok(())
    }
}

/// The Cholesky factor of (N − 1)·I + YᵀY.
pub(crate) fn precision<T: Real>(observed: &Observed<T>) -> Result<Cholesky<T>> {
    let mut matrix = gram(observed.anomalies.view());
    add_to_diagonal(&mut matrix, observed.freedom());
    Cholesky::of_definite(matrix.view())
}

/// The weights that move each member by the Kalman gain times its column of `innovations`, D:
/// W = I + ((N − 1)·I + YᵀY)⁻¹·YᵀD.
pub(crate) fn by_gain<T: Real>(
    observed: &Observed<T>,
    innovations: &Matrix<T>,
) -> Result<Matrix<T>> {
    let mut weights = multiply_transposed(observed.anomalies.view(), innovations.view());
    precision(observed)?.solve(weights.as_mut_slice());
    add_to_diagonal(&mut weights, T::one());
    Ok(weights)
}

/// The stochastic EnKF's weights: each member sees its own perturbed observations.
fn stochastic_weights<T: Real>(observed: &Observed<T>, seed: Seed) -> Result<Matrix<T>> {
    by_gain(observed, &observed.perturbed_innovations(seed))
}

/// The DEnKF's weights. With D = d·1ᵀ − ½·Y, the mean gets the whole gain and the anomalies half.
fn half_gain_weights<T: Real>(observed: &Observed<T>) -> Result<Matrix<T>> {
    let Observed { anomalies, innovation } = observed;
    let innovations = Matrix::from_fn(anomalies.rows(), anomalies.cols(), |row, member| {
        innovation[row] - anomalies[(row, member)] * T::of(0.5)
    });
    by_gain(observed, &innovations)
}

/// The ETKF's weights.
fn transform_weights<T: Real>(observed: &Observed<T>) -> Result<Matrix<T>> {
    let Observed { anomalies, innovation } = observed;
    let freedom = observed.freedom();

    // P^½, where P = ((N − 1)·I + YᵀY)⁻¹. It is symmetric.
    let mut root = inverse_root(gram(anomalies.view()).view(), freedom)?;

    // The mean moves by w = P·Yᵀd.
    let projected = transpose_times(anomalies, innovation)?;
    let mean_weights = transpose_times(&root, &transpose_times(&root, &projected)?)?;

    // Each member gets w, plus its column of √(N − 1)·P^½.
    scale_and_shift(&mut root, freedom.sqrt(), &mean_weights);
    Ok(root)
}

/// The EAKF's weights. After each observation the mean is x̄ + X·w, and the anomalies are X·T.
fn serial_weights<T: Real>(observed: &Observed<T>) -> Result<Matrix<T>> {
    let members = observed.anomalies.cols();
    let freedom = observed.freedom();
    let mut transform = Matrix::identity(members);
    let mut mean_weights = vec![T::zero(); members];
    let mut current = vec![T::zero(); members];
    let mut gain = vec![T::zero(); members];

    for (index, &innovation) in observed.innovation.iter().enumerate() {
        // The observation's anomalies are y in the forecast, and z = Tᵀy after the updates so far.
        let forecast = observed.anomalies.view().row(index);
        transform.adjoint(&forecast, &mut current)?;

        // Its gain is T·z/s, where s = N − 1 + zᵀz is N − 1 times the innovation's variance.
        transform.tangent(&current, &mut gain)?;
        let variance = freedom + vector::dot(&current, &current);

        // w ← w + T·z·(d − yᵀw)/s.
        let unexplained = innovation - vector::dot(&forecast, &mean_weights);
        vector::add_scaled(&mut mean_weights, unexplained / variance, &gain);

        // T ← T − T·z·zᵀ/(s + √(s·(N − 1))).
        let contraction = (variance + (variance * freedom).sqrt()).recip();
        for (column, &anomaly) in transform.columns_mut().zip(&current) {
            vector::add_scaled(column, -contraction * anomaly, &gain);
        }
    }

    scale_and_shift(&mut transform, T::one(), &mean_weights);
    Ok(transform)
}

/// The EnKF-N's weights: the ETKF's, for a forecast that is inflated by the likeliest factor.
fn finite_size_weights<T: Real>(mut observed: Observed<T>) -> Result<Matrix<T>> {
    let inflation = T::of(likeliest_inflation(&observed)?);
    vector::scale(observed.anomalies.as_mut_slice(), inflation);
    let mut weights = transform_weights(&observed)?;
    vector::scale(weights.as_mut_slice(), inflation);
    Ok(weights)
}

/// The inflation whose square s minimises the EnKF-N's dual cost,
/// a/s + b·ln s − Σ gᵢ²·s/((N − 1)·(s·λᵢ + N − 1)).
///
/// The λᵢ are the eigenvalues of YᵀY, and the gᵢ are the parts of Yᵀd along its eigenvectors.
fn likeliest_inflation<T: Real>(observed: &Observed<T>) -> Result<f64> {
    let eigen = Eigen::new(gram(observed.anomalies.view()).view())?;
    let projected = transpose_times(&observed.anomalies, &observed.innovation)?;
    let parts: Vec<f64> = vector::cast(&transpose_times(&eigen.vectors, &projected)?);
    let eigenvalues: Vec<f64> = eigen.values.iter().map(|value| value.as_f64().max(0.0)).collect();

    // The hyperprior's a and b.
    let members = eigenvalues.len() as f64;
    let freedom = observed.freedom().as_f64();
    let scale = 1.0 + 1.0 / members;
    let shape = members / freedom;

    // Its mode, a/b, is moved toward 1 by the share of the variance that the observations leave.
    let variance_left: f64 = eigenvalues.iter().map(|value| freedom / (value + freedom)).sum();
    let correction = (scale / shape).powf(variance_left / members / 2.0);

    let cost_slope = |square: f64| {
        let term = |(value, part): (&f64, &f64)| (part / (square * value + freedom)).powi(2);
        let from_data: f64 = eigenvalues.iter().zip(&parts).map(term).sum();
        shape * correction / square - scale / correction / (square * square) - from_data
    };
    Ok(first_minimum(cost_slope).sqrt())
}

/// Where `slope` first stops being negative, between 0.4 and about 10⁴: a bracket, then bisection.
fn first_minimum(slope: impl Fn(f64) -> f64) -> f64 {
    const GROWTH: f64 = 1.25;
    let mut high = 0.5;
    while slope(high) < 0.0 && high < 1e4 {
        high *= GROWTH;
    }

    let mut low = high / GROWTH;
    for _ in 0..30 {
        let middle = 0.5 * (low + high);
        if slope(middle) < 0.0 {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

/// A random orthogonal matrix that leaves the vector of ones as it is.
pub(crate) fn rotation<T: Real>(size: usize, seed: Seed) -> Matrix<T> {
    // A random orthonormal basis Q, whose first column points along the ones.
    let mut stream = seed.stream();
    let entry = |_, col| if col == 0 { 1.0 } else { stream.normal() };
    let mut basis = Matrix::from_fn(size, size, entry);
    orthonormalize(basis.view_mut());

    // The reflection I − 2·v·vᵀ/vᵀv swaps the first axis with the direction of the ones.
    let mut normal = vec![(size as f64).sqrt().recip(); size];
    normal[0] -= 1.0;
    let scale = 2.0 / vector::dot(&normal, &normal);

    // Q times that reflection is Q − (2/vᵀv)·(Q·v)·vᵀ.
    let row_times_normal = |row| (0..size).map(|col| basis[(row, col)] * normal[col]).sum();
    let image: Vec<f64> = (0..size).map(row_times_normal).collect();
    Matrix::from_fn(size, size, |row, col| {
        T::of(basis[(row, col)] - scale * image[row] * normal[col])
    })
}
