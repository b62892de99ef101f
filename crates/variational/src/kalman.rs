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
}

fn dense<T: Real>(covariance: &dyn Covariance<T>) -> Matrix<T> {
    let mut root = Matrix::zeros(covariance.size(), covariance.rank());
    Matrix::identity(covariance.rank())
        .columns()
        .zip(root.columns_mut())
        .for_each(|(v, x)| covariance.root(v, x));
    times_transpose(root.view(), root.view())
}

/// A·P·Aᵀ + extra.
fn sandwich<T: Real>(a: &Matrix<T>, p: &Matrix<T>, extra: &Matrix<T>) -> Matrix<T> {
    let mut result = times_transpose(multiply(a.view(), p.view()).view(), a.view());
    vector::add_scaled(result.as_mut_slice(), T::one(), extra.as_slice());
    result
}

/// The linear Kalman filter, which keeps what the Rauch-Tung-Striebel smoother needs. It is dense: for small states.
#[derive(Clone, Debug)]
pub struct Kalman<T> {
    state: KalmanState<T>,
    /// For each forecast: the state before it, its matrix, and the state that it gave.
    past: Vec<(KalmanState<T>, Matrix<T>, KalmanState<T>)>,
}

/// The filter's and the smoother's states: at the start, and after each forecast and the analyses that followed it.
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
        Self {
            state: KalmanState {
                mean: prior.mean().to_vec(),
                covariance: dense(prior.covariance()),
            },
            past: Vec::new(),
        }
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
        let (size, model) = (self.state.mean.len(), model.to_matrix()?);
        let noise = model_error.map_or_else(|| Matrix::zeros(size, size), dense);
        require::length("the model error's covariance", noise.rows(), size)?;
        require::finite("the model", model.as_slice())?;
        let mut mean = vec![T::zero(); size];
        model.tangent(&self.state.mean, &mut mean)?;
        let next =
            KalmanState { mean, covariance: sandwich(&model, &self.state.covariance, &noise) };
        self.past.push((std::mem::replace(&mut self.state, next.clone()), model, next));
        Ok(())
    }

    /// Takes in observations of H·x. The covariance is updated in Joseph's form, which keeps it positive.
    pub fn analyze(
        &mut self,
        operator: &dyn LinearOperator<T>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let (operator, errors, KalmanState { mean, covariance }) =
            (operator.to_matrix()?, dense(observations.covariance()), &mut self.state);
        let mut predicted = observations.mean().to_vec();
        operator.tangent(mean, &mut predicted)?;
        let mut gain = multiply(operator.view(), covariance.view());
        Cholesky::of_definite(sandwich(&operator, covariance, &errors).view())?
            .solve(gain.as_mut_slice());
        let (gain, mut increment) = (gain.view().transposed(), mean.clone());
        gain.tangent(&vector::difference(observations.mean(), &predicted), &mut increment)?;
        vector::add_scaled(mean, T::one(), &increment);
        let mut kept = Matrix::identity(mean.len());
        vector::add_scaled(
            kept.as_mut_slice(),
            -T::one(),
            multiply(gain.view(), operator.view()).as_slice(),
        );
        *covariance = sandwich(&kept, covariance, &sandwich(&gain, &errors, &Matrix::zeros(0, 0)));
        Ok(())
    }

    /// Runs the smoother back over everything so far.
    pub fn smooth(&self) -> Result<KalmanRun<T>> {
        let mut smoothed = vec![self.state.clone()];
        for (before, model, forecast) in self.past.iter().rev() {
            let later = &smoothed[smoothed.len() - 1];
            // The inverse is taken of the correlations, so that variables in different units are treated alike.
            let scale: Vec<T> = forecast
                .sd()
                .iter()
                .map(|&sd| if sd.is_normal() { sd.recip() } else { T::zero() })
                .collect();
            let scaled = |m: &Matrix<T>| {
                Matrix::from_fn(m.rows(), m.cols(), |a, b| m[(a, b)] * scale[a] * scale[b])
            };
            let inverse = scaled(&pseudo_inverse(
                scaled(&forecast.covariance).view(),
                T::epsilon() * T::of(10.0),
            )?);
            let gain = multiply(
                times_transpose(before.covariance.view(), model.view()).view(),
                inverse.view(),
            );
            let (mut mean, mut change) = (before.mean.clone(), later.covariance.clone());
            gain.tangent(&vector::difference(&later.mean, &forecast.mean), &mut mean)?;
            vector::add_scaled(&mut mean, T::one(), &before.mean);
            vector::add_scaled(change.as_mut_slice(), -T::one(), forecast.covariance.as_slice());
            smoothed.push(KalmanState {
                mean,
                covariance: sandwich(&gain, &change, &before.covariance),
            });
        }
        smoothed.reverse();
        let filtered =
            self.past.iter().map(|step| step.0.clone()).chain([self.state.clone()]).collect();
        Ok(KalmanRun { filtered, smoothed })
    }
}
