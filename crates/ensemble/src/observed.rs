//! An ensemble as the observations see it: what every Kalman-like analysis starts from.

use varda_core::internal::{WORTH_A_THREAD, require, spread, vector};
use varda_core::{Error, Gaussian, Matrix, MatrixRef, Operator, Real, Result, Seed};

/// Each member's predicted observations.
pub(crate) fn predict<T: Real>(
    ensemble: MatrixRef<T>,
    operator: &dyn Operator<T>,
) -> Result<Matrix<T>> {
    let mut predicted = Matrix::zeros(operator.shape().outputs, ensemble.cols());
    operator.apply_many(ensemble, predicted.view_mut())?.into_result()?;
    Ok(predicted)
}

/// The members less their mean, and that mean.
pub(crate) fn centred<T: Real>(ensemble: MatrixRef<T>) -> (Matrix<T>, Vec<T>) {
    let mean = ensemble.mean();
    let mut anomalies = ensemble.to_matrix();
    for member in anomalies.columns_mut() {
        vector::add_scaled(member, -T::one(), &mean);
    }
    (anomalies, mean)
}

/// `draws` less their mean. Added to the members, they leave the ensemble's mean where it is.
pub(crate) fn summing_to_zero<T: Real>(draws: Matrix<T>) -> Matrix<T> {
    let (anomalies, _) = centred(draws.view());
    anomalies
}

/// An ensemble whose members hold something to analyse.
pub(crate) fn require_variables<T: Real>(ensemble: MatrixRef<T>) -> Result<()> {
    require::at_least("the number of variables in the state", ensemble.rows(), 1)
}

/// An ensemble that an analysis can move: it has two members or more, and they differ.
pub(crate) fn require_spread<T: Real>(ensemble: MatrixRef<T>) -> Result<()> {
    require_variables(ensemble)?;
    require::at_least("the number of members", ensemble.cols(), 2)?;
    if ensemble.columns().skip(1).any(|member| member != ensemble.column(0)) {
        return Ok(());
    }
    Err(Error::numerical(
        "the ensemble has collapsed: all members are equal",
        "Start from members that differ, or add inflation.",
    ))
}

/// The sds of observations whose errors must be independent for `purpose`.
pub(crate) fn independent<'a, T: Real>(
    observations: &'a Gaussian<T>,
    purpose: &str,
) -> Result<&'a [T]> {
    match observations.covariance().as_diagonal() {
        Some(diagonal) => Ok(diagonal.sd()),
        None => Err(Error::input(
            format!("{purpose} needs independent observation errors"),
            "Give a diagonal covariance, or use a global filter.",
        )),
    }
}

/// The predicted observations, in units of the observations' errors.
pub(crate) struct Observed<T> {
    /// Y = R^(−½)·(h(xᵢ) − h̄), a member a column, where h̄ is the mean prediction.
    pub anomalies: Matrix<T>,
    /// d = R^(−½)·(y − h̄).
    pub innovation: Vec<T>,
}

impl<T: Real> Observed<T> {
    pub fn new(predicted: MatrixRef<T>, observations: &Gaussian<T>) -> Result<Self> {
        let errors = observations.covariance();
        let count = predicted.rows();
        require::at_least("the number of members", predicted.cols(), 2)?;
        require::length("the list of observations", observations.size(), count)?;
        require::length("the rank of the observations' covariance", errors.rank(), count)?;
        require::finite("the table of predicted observations", predicted.as_slice())?;

        let mean = predicted.mean();
        let mut anomalies = Matrix::zeros(count, predicted.cols());
        let members = predicted.columns().zip(anomalies.columns_mut()).collect();
        let in_threads = predicted.as_slice().len() > WORTH_A_THREAD;
        spread(members, in_threads, |(member, anomaly)| {
            errors.whiten(&vector::difference(member, &mean), anomaly)
        });

        let mut innovation = vec![T::zero(); count];
        errors.whiten(&vector::difference(observations.mean(), &mean), &mut innovation);
        Ok(Self { anomalies, innovation })
    }

    /// Runs `operator` on each member first.
    pub fn through(
        operator: &dyn Operator<T>,
        ensemble: MatrixRef<T>,
        observations: &Gaussian<T>,
    ) -> Result<Self> {
        Self::new(predict(ensemble, operator)?.view(), observations)
    }

    /// N − 1.
    pub fn freedom(&self) -> T {
        T::of(self.anomalies.cols() as f64 - 1.0)
    }

    /// Multiplies Y and d by `factor`, as if R were divided by its square.
    pub fn scale(&mut self, factor: T) {
        vector::scale(self.anomalies.as_mut_slice(), factor);
        vector::scale(&mut self.innovation, factor);
    }

    /// Each member's innovation against its own perturbed observations: d + εᵢ − Yᵢ, where the
    /// standard normal εᵢ are centred to sum to zero.
    pub fn perturbed_innovations(&self, seed: Seed) -> Matrix<T> {
        let mut innovations = seed.normal_matrix(self.anomalies.rows(), self.anomalies.cols());
        let shift = vector::difference(&self.innovation, &innovations.view().mean());
        for (column, anomaly) in innovations.columns_mut().zip(self.anomalies.columns()) {
            for ((value, &shift), &anomaly) in column.iter_mut().zip(&shift).zip(anomaly) {
                *value += shift - anomaly;
            }
        }
        innovations
    }
}

/// The gross-error check: the observations that lie more than `threshold` sds from the members'
/// predictions, where the sd is that of the observation and the ensemble together.
pub fn gross_errors<T: Real>(
    predicted: MatrixRef<T>,
    observations: &Gaussian<T>,
    threshold: f64,
) -> Result<Vec<usize>> {
    require::positive("the threshold of the gross-error check", threshold)?;
    require::length("the list of observations", observations.size(), predicted.rows())?;

    let mean = predicted.mean();
    let spread = predicted.spread();
    let sd = observations.sd();
    let is_gross = |&k: &usize| {
        let innovation = observations.mean()[k] - mean[k];
        innovation.abs() > T::of(threshold) * sd[k].hypot(spread[k])
    };
    Ok((0..sd.len()).filter(is_gross).collect())
}
