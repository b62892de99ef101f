use crate::observed::{Observed, predict, require_spread};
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

/// The global ensemble Kalman filters. All work in ensemble space, and update the members in place.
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

    /// Mixes the analysis members at random, with their mean and covariance kept. That stops outliers from forming.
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
        let mut observed = Observed::new(predict(ensemble, operator)?.view(), observations)?;
        let weights = match self.scheme {
            Scheme::Transform => square_root(&observed)?,
            Scheme::Stochastic => {
                by_gain(&observed, &observed.perturbed_innovations(self.seed.advance()))?
            }
            Scheme::Deterministic => {
                let (y, d) = (&observed.anomalies, &observed.innovation);
                by_gain(
                    &observed,
                    &Matrix::from_fn(y.rows(), y.cols(), |row, col| {
                        d[row] - y[(row, col)] * T::of(0.5)
                    }),
                )?
            }
            Scheme::Serial => serial(&observed)?,
            Scheme::FiniteSize => {
                let inflation = T::of(likeliest_inflation(&observed)?);
                vector::scale(observed.anomalies.as_mut_slice(), inflation);
                let mut weights = square_root(&observed)?;
                vector::scale(weights.as_mut_slice(), inflation);
                weights
            }
        };
        Ok(if self.rotations {
            multiply(weights.view(), rotation(ensemble.cols(), self.seed.advance()).view())
        } else {
            weights
        })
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
    (0..matrix.cols()).for_each(|k| matrix[(k, k)] += observed.freedom());
    Cholesky::of_definite(matrix.view())
}

/// The weights that move each member by the Kalman gain times its column of `innovations`.
pub(crate) fn by_gain<T: Real>(
    observed: &Observed<T>,
    innovations: &Matrix<T>,
) -> Result<Matrix<T>> {
    let mut weights = multiply_transposed(observed.anomalies.view(), innovations.view());
    precision(observed)?.solve(weights.as_mut_slice());
    (0..weights.cols()).for_each(|k| weights[(k, k)] += T::one());
    Ok(weights)
}

fn square_root<T: Real>(observed: &Observed<T>) -> Result<Matrix<T>> {
    let mut root = inverse_root(gram(observed.anomalies.view()).view(), observed.freedom())?;
    let (mut shift, mut halfway) = (vec![T::zero(); root.cols()], vec![T::zero(); root.cols()]);
    observed.anomalies.adjoint(&observed.innovation, &mut shift)?;
    root.adjoint(&shift, &mut halfway)?;
    root.adjoint(&halfway, &mut shift)?;
    let scale = observed.freedom().sqrt();
    root.columns_mut()
        .for_each(|column| vector::update(column, &shift, |root, shift| scale * root + shift));
    Ok(root)
}

fn serial<T: Real>(observed: &Observed<T>) -> Result<Matrix<T>> {
    let (members, freedom) = (observed.anomalies.cols(), observed.freedom());
    let (mut weights, mut shift) = (Matrix::identity(members), vec![T::zero(); members]);
    let (mut seen, mut pull) = (shift.clone(), shift.clone());
    for (index, &innovation) in observed.innovation.iter().enumerate() {
        let row = observed.anomalies.view().row(index);
        weights.adjoint(&row, &mut seen)?;
        weights.tangent(&seen, &mut pull)?;
        let total = freedom + vector::dot(&seen, &seen);
        let step = (innovation - vector::dot(&row, &shift)) / total;
        vector::add_scaled(&mut shift, step, &pull);
        let shrink = (total + (total * freedom).sqrt()).recip();
        weights
            .columns_mut()
            .zip(&seen)
            .for_each(|(column, &seen)| vector::add_scaled(column, -shrink * seen, &pull));
    }
    weights.columns_mut().for_each(|column| vector::add_scaled(column, T::one(), &shift));
    Ok(weights)
}

/// Minimises the EnKF-N's dual cost, with the hyperprior's mode moved to 1 where the observations say little.
fn likeliest_inflation<T: Real>(observed: &Observed<T>) -> Result<f64> {
    let eigen = Eigen::new(gram(observed.anomalies.view()).view())?;
    let (mut gradient, mut slopes) = (eigen.values.clone(), eigen.values.clone());
    observed.anomalies.adjoint(&observed.innovation, &mut gradient)?;
    eigen.vectors.adjoint(&gradient, &mut slopes)?;
    let (values, slopes): (Vec<f64>, Vec<f64>) =
        (vector::cast(&eigen.values), vector::cast(&slopes));
    let (members, freedom) = (values.len() as f64, observed.freedom().as_f64());
    let (scale, shape) = (1.0 + 1.0 / members, members / freedom);
    let untouched =
        values.iter().map(|value| freedom / (value.max(0.0) + freedom)).sum::<f64>() / members;
    let correction = (scale / shape).powf(untouched / 2.0);
    // The cost's slope by the squared inflation.
    let slope = |square: f64| {
        let data: f64 = values
            .iter()
            .zip(&slopes)
            .map(|(value, slope)| (slope / (square * value.max(0.0) + freedom)).powi(2))
            .sum();
        shape * correction / square - scale / correction / (square * square) - data
    };
    let mut high = 0.5;
    while slope(high) < 0.0 && high < 1e4 {
        high *= 1.25;
    }
    let mut low = high / 1.25;
    for _ in 0..30 {
        let middle = 0.5 * (low + high);
        *(if slope(middle) < 0.0 { &mut low } else { &mut high }) = middle;
    }
    Ok(high.sqrt())
}

/// A random orthogonal matrix that leaves the vector of ones as it is.
pub(crate) fn rotation<T: Real>(size: usize, seed: Seed) -> Matrix<T> {
    let mut stream = seed.stream();
    let mut basis =
        Matrix::from_fn(size, size, |_, col| if col == 0 { 1.0 } else { stream.normal() });
    orthonormalize(basis.view_mut());
    // Times the reflection that swaps the first axis with the direction of the ones.
    let mut mirror = vec![(size as f64).sqrt().recip(); size];
    mirror[0] -= 1.0;
    let scale = 2.0 / vector::dot(&mirror, &mirror);
    let image: Vec<f64> =
        (0..size).map(|row| (0..size).map(|col| basis[(row, col)] * mirror[col]).sum()).collect();
    Matrix::from_fn(size, size, |row, col| {
        T::of(basis[(row, col)] - scale * image[row] * mirror[col])
    })
}
