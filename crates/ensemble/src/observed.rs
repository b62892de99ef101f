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
    let (mut anomalies, mean) = (ensemble.to_matrix(), ensemble.mean());
    anomalies.columns_mut().for_each(|member| vector::add_scaled(member, -T::one(), &mean));
    (anomalies, mean)
}

/// An ensemble that an analysis can move: it has two members or more, and they differ.
pub(crate) fn require_spread<T: Real>(ensemble: MatrixRef<T>) -> Result<()> {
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
    let correlated = || {
        Error::input(
            format!("{purpose} needs independent observation errors"),
            "Give a diagonal covariance, or use a global filter.",
        )
    };
    Ok(observations.covariance().as_diagonal().ok_or_else(correlated)?.sd())
}

/// Y and d, in units of the observations' errors.
pub(crate) struct Observed<T> {
    pub anomalies: Matrix<T>,
    pub innovation: Vec<T>,
}

impl<T: Real> Observed<T> {
    pub fn new(predicted: MatrixRef<T>, observations: &Gaussian<T>) -> Result<Self> {
        require::at_least("the number of members", predicted.cols(), 2)?;
        require::length("the list of observations", observations.size(), predicted.rows())?;
        require::length(
            "the rank of the observations' covariance",
            observations.covariance().rank(),
            predicted.rows(),
        )?;
        require::finite("the table of predicted observations", predicted.as_slice())?;
        let (mean, errors) = (predicted.mean(), observations.covariance());
        let (mut anomalies, mut innovation) =
            (Matrix::zeros(mean.len(), predicted.cols()), mean.clone());
        let members = predicted.columns().zip(anomalies.columns_mut()).collect();
        spread(members, predicted.as_slice().len() > WORTH_A_THREAD, |(member, anomaly)| {
            errors.whiten(&vector::difference(member, &mean), anomaly)
        });
        errors.whiten(&vector::difference(observations.mean(), &mean), &mut innovation);
        Ok(Self { anomalies, innovation })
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

    /// Each member's innovation against its own perturbed observations. The perturbations sum to zero.
    pub fn perturbed_innovations(&self, seed: Seed) -> Matrix<T> {
        let (rows, members) = (self.anomalies.rows(), self.anomalies.cols());
        let mut innovations = seed.normal_matrix(rows, members);
        let shift = vector::difference(&self.innovation, &innovations.view().mean());
        for (column, anomaly) in innovations.columns_mut().zip(self.anomalies.columns()) {
            column
                .iter_mut()
                .zip(&shift)
                .zip(anomaly)
                .for_each(|((value, &shift), &anomaly)| *value += shift - anomaly);
        }
        innovations
    }
}

/// The gross-error check: the observations that lie more than `threshold` sds from the members' predictions, where
/// the sd is that of the observation and the ensemble together.
pub fn gross_errors<T: Real>(
    predicted: MatrixRef<T>,
    observations: &Gaussian<T>,
    threshold: f64,
) -> Result<Vec<usize>> {
    require::positive("the threshold of the gross-error check", threshold)?;
    require::length("the list of observations", observations.size(), predicted.rows())?;
    let (mean, spread, sd) = (predicted.mean(), predicted.spread(), observations.sd());
    Ok((0..sd.len())
        .filter(|&k| {
            (observations.mean()[k] - mean[k]).abs() > T::of(threshold) * sd[k].hypot(spread[k])
        })
        .collect())
}
