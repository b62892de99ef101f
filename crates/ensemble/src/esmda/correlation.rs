//! Localisation by correlation: each unknown has an analysis of its own, from the observations
//! that it is significantly correlated with.
//!
//! Zeroing entries of the global gain would be cheaper. But where observations are alike, their
//! gains are large and cancel, and the members diverge once some of those are dropped.

use crate::observed::Observed;
use varda_core::internal::vector;
use varda_core::{LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::{Cholesky, gram, multiply, times_transpose};

/// One step's observations, a column each, to choose from.
pub(super) struct Selection<T> {
    /// Yᵀ.
    predicted: Matrix<T>,
    /// Dᵀ, where D holds the members' innovations.
    innovations: Matrix<T>,
    /// For each observation, the least significant correlation times the length of its anomalies.
    thresholds: Vec<T>,
    /// N − 1.
    freedom: T,
}

impl<T: Real> Selection<T> {
    pub fn new(observed: &Observed<T>, innovations: &Matrix<T>, sds: f64) -> Self {
        // Chance makes atanh r about normal, with a variance near 1/(N − 1). So however few the
        // members are, the threshold stays below 1.
        let freedom = observed.freedom();
        let least = (T::of(sds) / freedom.sqrt()).tanh();

        let predicted = observed.anomalies.view().transposed();
        let thresholds = predicted.columns().map(|column| least * vector::norm(column)).collect();
        Self { predicted, innovations: innovations.view().transposed(), thresholds, freedom }
    }

    /// How the members move, for the unknowns whose anomalies X are given.
    pub fn increments(&self, anomalies: &Matrix<T>) -> Result<Matrix<T>> {
        let products = multiply(anomalies.view(), self.predicted.view());
        let mut increments = Matrix::zeros(anomalies.cols(), anomalies.rows());

        for (unknown, increment) in increments.columns_mut().enumerate() {
            let anomaly = anomalies.view().row(unknown);
            let length = vector::norm(&anomaly);
            let chosen: Vec<usize> = (0..self.thresholds.len())
                .filter(|&k| products[(unknown, k)].abs() > length * self.thresholds[k])
                .collect();
            if chosen.is_empty() {
                continue;
            }
            for (&observation, gain) in chosen.iter().zip(self.gain(anomaly, &chosen)?) {
                vector::add_scaled(increment, gain, self.innovations.column(observation));
            }
        }
        Ok(increments.view().transposed())
    }

    /// One unknown's Kalman gain for the chosen observations, solved in the smaller space:
    /// ((N − 1)·I + YYᵀ)⁻¹·Y·x = Y·((N − 1)·I + YᵀY)⁻¹·x.
    fn gain(&self, mut anomaly: Vec<T>, chosen: &[usize]) -> Result<Vec<T>> {
        let columns: Vec<_> = chosen.iter().map(|&k| self.predicted.column(k)).collect();
        let predicted = Matrix::from_columns(&columns)?;

        let mut gain = vec![T::zero(); chosen.len()];
        if chosen.len() < anomaly.len() {
            predicted.adjoint(&anomaly, &mut gain)?;
            self.shifted(gram(predicted.view()))?.solve(&mut gain);
        } else {
            self.shifted(times_transpose(predicted.view(), predicted.view()))?.solve(&mut anomaly);
            predicted.adjoint(&anomaly, &mut gain)?;
        }
        Ok(gain)
    }

    /// The factor of (N − 1)·I plus `products`.
    fn shifted(&self, mut products: Matrix<T>) -> Result<Cholesky<T>> {
        for k in 0..products.cols() {
            products[(k, k)] += self.freedom;
        }
        Cholesky::of_definite(products.view())
    }
}
