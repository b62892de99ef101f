use varda_core::internal::{require, vector};
use varda_core::{Covariance, Gaussian, LinearOperator, Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{Cholesky, multiply, pseudo_inverse, times_transpose};

/// A mean with its dense covariance.
#[derive(Clone, Debug)]
pub struct KalmanState<T> {
    mean: Vec<T>,
    covariance: Matrix<T>,
}

impl<T: Real> KalmanState<T> {
    /// The mean.
    pub fn mean(&self) -> &[T] {
        &self.mean
    }

    /// The covariance.
    pub fn covariance(&self) -> MatrixRef<'_, T> {
        self.covariance.view()
    }

    /// The standard deviations.
    pub fn sd(&self) -> Vec<T> {
        (0..self.mean.len()).map(|k| self.covariance[(k, k)].max(T::zero()).sqrt()).collect()
    }

    /// The covariance's pseudo-inverse. It is taken of the correlations, so that variables in
    /// different units are treated alike.
    fn precision(&self) -> Result<Matrix<T>> {
        let weight = |sd: T| if sd.is_normal() { sd.recip() } else { T::zero() };
        let weights: Vec<T> = self.sd().into_iter().map(weight).collect();
        let size = weights.len();
        let weighted = |matrix: &Matrix<T>| {
            Matrix::from_fn(size, size, |row, col| matrix[(row, col)] * weights[row] * weights[col])
        };

        let correlations = weighted(&self.covariance);
        Ok(weighted(&pseudo_inverse(correlations.view(), T::epsilon() * T::of(10.0))?))
    }
}

/// C = S·Sᵀ.
fn dense<T: Real>(covariance: &dyn Covariance<T>) -> Matrix<T> {
    let mut root = Matrix::zeros(covariance.size(), covariance.rank());
    let identity = Matrix::identity(covariance.rank());
    for (unit, column) in identity.columns().zip(root.columns_mut()) {
        covariance.root(unit, column);
    }
    times_transpose(root.view(), root.view())
}

/// A·P·Aᵀ.
fn sandwich<T: Real>(a: &Matrix<T>, p: &Matrix<T>) -> Matrix<T> {
    times_transpose(multiply(a.view(), p.view()).view(), a.view())
}

/// A + B.
fn plus<T: Real>(mut a: Matrix<T>, b: &Matrix<T>) -> Matrix<T> {
    vector::add_scaled(a.as_mut_slice(), T::one(), b.as_slice());
    a
}

/// A − B.
fn minus<T: Real>(mut a: Matrix<T>, b: &Matrix<T>) -> Matrix<T> {
    vector::add_scaled(a.as_mut_slice(), -T::one(), b.as_slice());
    a
}

/// A·x.
fn times<T: Real>(a: &Matrix<T>, x: &[T]) -> Result<Vec<T>> {
    let mut product = vec![T::zero(); a.rows()];
    a.tangent(x, &mut product)?;
    Ok(product)
}

/// One forecast, as the smoother needs it.
#[derive(Clone, Debug)]
struct Forecast<T> {
    before: KalmanState<T>,
    model: Matrix<T>,
    after: KalmanState<T>,
}

impl<T: Real> Forecast<T> {
    /// The smoothed state before the forecast, from the smoothed state after it.
    fn smooth(&self, later: &KalmanState<T>) -> Result<KalmanState<T>> {
        let Self { before, model, after } = self;

        // C = Pa·Mᵀ·Pf⁻¹.
        let cross = times_transpose(before.covariance.view(), model.view());
        let gain = multiply(cross.view(), after.precision()?.view());

        // xs = xa + C·(xs′ − xf).
        let mut mean = times(&gain, &vector::difference(&later.mean, &after.mean))?;
        vector::add_scaled(&mut mean, T::one(), &before.mean);

        // Ps = Pa + C·(Ps′ − Pf)·Cᵀ.
        let change = minus(later.covariance.clone(), &after.covariance);
        let covariance = plus(sandwich(&gain, &change), &before.covariance);
        Ok(KalmanState { mean, covariance })
    }
}

/// The linear Kalman filter, which keeps what the Rauch-Tung-Striebel smoother needs. It is dense:
/// for small states.
///
/// The sources are Kalman (1960), and Rauch, Tung and Striebel (1965).
///
/// # Cost
/// For n variables and m observations, a forecast takes O(n³) operations and keeps three n × n
/// matrices. An analysis takes O(n³ + m³).
///
/// # Errors
/// An input error if the sizes do not fit or the model is not finite, and an error if H·P·Hᵀ + R is
/// not positive definite.
///
/// # Example
/// The speed of a cart, from three noisy positions.
/// ```
/// use varda_core::{Gaussian, Matrix};
/// use varda_variational::Kalman;
///
/// let drift = Matrix::from_columns(&[[1.0f64, 0.0], [1.0, 1.0]])?;
/// let position = Matrix::from_columns(&[[1.0], [0.0]])?;
/// let mut kalman = Kalman::new(&Gaussian::isotropic(vec![0.0; 2], 100.0)?);
/// for seen in [2.1, 3.8, 6.1] {
///     kalman.forecast(&drift, None)?;
///     kalman.analyze(&position, &Gaussian::isotropic(vec![seen], 0.1)?)?;
/// }
///
/// // With so wide a prior, the smoother gives the least-squares line, which is 0 + 2·t.
/// let run = kalman.smooth()?;
/// let start = run.smoothed[0].mean();
/// assert!(start[0].abs() < 1e-3 && (start[1] - 2.0).abs() < 1e-3);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Kalman<T> {
    state: KalmanState<T>,
    past: Vec<Forecast<T>>,
}

/// The filter's and the smoother's states: at the start, and after each forecast and the analyses
/// that followed it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KalmanRun<T> {
    /// Given the observations up to each time.
    pub filtered: Vec<KalmanState<T>>,
    /// Given all the observations.
    pub smoothed: Vec<KalmanState<T>>,
}

impl<T: Real> Kalman<T> {
    /// Starts from a prior.
    pub fn new(prior: &Gaussian<T>) -> Self {
        let state =
            KalmanState { mean: prior.mean().to_vec(), covariance: dense(prior.covariance()) };
        Self { state, past: Vec::new() }
    }

    /// The current state.
    pub fn state(&self) -> &KalmanState<T> {
        &self.state
    }

    /// x ← M·x, plus an error of covariance `model_error` if there is one.
    pub fn forecast(
        &mut self,
        model: &dyn LinearOperator<T>,
        model_error: Option<&dyn Covariance<T>>,
    ) -> Result<()> {
        let size = self.state.mean.len();
        let model = model.to_matrix()?;
        let noise = model_error.map_or_else(|| Matrix::zeros(size, size), dense);
        require::length("the model error's covariance", noise.rows(), size)?;
        require::finite("the model", model.as_slice())?;

        // xf = M·xa, and Pf = M·Pa·Mᵀ + Q.
        let after = KalmanState {
            mean: times(&model, &self.state.mean)?,
            covariance: plus(sandwich(&model, &self.state.covariance), &noise),
        };
        let before = std::mem::replace(&mut self.state, after.clone());
        self.past.push(Forecast { before, model, after });
        Ok(())
    }

    /// Takes in observations of H·x. The covariance is updated in Joseph's form, which keeps it
    /// positive.
    pub fn analyze(
        &mut self,
        operator: &dyn LinearOperator<T>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        if observations.covariance().as_independent().is_some() {
            require::observation_errors(observations)?;
        }
        let KalmanState { mean, covariance } = &mut self.state;
        let operator = operator.to_matrix()?;
        let errors = dense(observations.covariance());
        let mut predicted = vec![T::zero(); observations.size()];
        operator.tangent(mean, &mut predicted)?;

        // K = P·Hᵀ·(H·P·Hᵀ + R)⁻¹, which is solved for as its transpose.
        let innovation_covariance = plus(sandwich(&operator, covariance), &errors);
        let mut gain_transposed = multiply(operator.view(), covariance.view());
        Cholesky::of_definite(innovation_covariance.view())?.solve(gain_transposed.as_mut_slice());
        let gain = gain_transposed.view().transposed();

        // x ← x + K·(y − H·x).
        let innovation = vector::difference(observations.mean(), &predicted);
        vector::add_scaled(mean, T::one(), &times(&gain, &innovation)?);

        // P ← (I − K·H)·P·(I − K·H)ᵀ + K·R·Kᵀ.
        let kept = minus(Matrix::identity(mean.len()), &multiply(gain.view(), operator.view()));
        *covariance = plus(sandwich(&kept, covariance), &sandwich(&gain, &errors));
        Ok(())
    }

    /// Runs the smoother back over everything so far.
    pub fn smooth(&self) -> Result<KalmanRun<T>> {
        let mut filtered: Vec<_> = self.past.iter().map(|step| step.before.clone()).collect();
        filtered.push(self.state.clone());

        // At the last time the filter has seen everything.
        let mut smoothed = filtered.clone();
        for (time, forecast) in self.past.iter().enumerate().rev() {
            smoothed[time] = forecast.smooth(&smoothed[time + 1])?;
        }
        Ok(KalmanRun { filtered, smoothed })
    }
}
