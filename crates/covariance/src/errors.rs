//! A [`Posterior`] as [`PosteriorErrors`]: the sds of predictions, and draws.

use crate::Posterior;
use crate::hessian::{WIDTH, narrow, unit_columns, widen};
use varda_core::internal::{require, vector};
use varda_core::{LinearOperator, Matrix, PosteriorErrors, Real, Result, Seed};

/// The prior determines every unknown, so no sd is `None`.
///
/// Predictions and draws follow the covariance that [`Posterior::apply`] multiplies by. Lattice
/// probes take their sds from local solves instead, and the two agree where the probes are good.
impl<T: Real> PosteriorErrors<T> for Posterior<T> {
    fn sds(&self) -> Vec<Option<T>> {
        self.sd().into_iter().map(Some).collect()
    }

    fn correlation(&self, first: usize, second: usize) -> Option<T> {
        Posterior::correlation(self, first, second)
    }

    /// It takes an adjoint of the map for each output, or a tangent for each column of a root of
    /// the covariance, whichever are fewer. Only 32 of them are held at a time.
    fn prediction_sds(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>> {
        let shape = map.dimensions();
        require::length("the input of the map", shape.inputs, self.prior.size())?;

        let variances = if shape.outputs <= self.form.root_width(&self.prior) {
            self.predicted_by_adjoints(map)?
        } else {
            self.predicted_by_tangents(map)?
        };
        require::finite("the variance of a prediction", &variances)?;
        Ok(variances.into_iter().map(|variance| Some(variance.max(T::zero()).sqrt())).collect())
    }

    /// S·Z·z, with z standard normal and Z a root of the covariance in the prior's units.
    fn draws(&self, count: usize, seed: Seed) -> Result<Matrix<T>> {
        let root = self.form.root(&self.prior)?;
        let mut draws = Matrix::zeros(self.prior.size(), count);
        for (index, mut block) in draws.blocks_mut(WIDTH).enumerate() {
            let noise = seed.split(index).normal_matrix(root.width, block.cols());
            let controls = (root.times)(noise.view())?;
            block.as_mut_slice().copy_from_slice(widen(&self.prior, controls.view()).as_slice());
        }
        Ok(draws)
    }
}

impl<T: Real> Posterior<T> {
    /// gᵀ·P·g for each output, where g = Sᵀ·Hᵀ·e is its gradient in the prior's units.
    fn predicted_by_adjoints(&self, map: &dyn LinearOperator<T>) -> Result<Vec<T>> {
        let outputs: Vec<usize> = (0..map.dimensions().outputs).collect();
        let mut variances = Vec::with_capacity(outputs.len());
        for block in outputs.chunks(WIDTH) {
            let mut rows = Matrix::zeros(self.prior.size(), block.len());
            map.adjoint_many(unit_columns(outputs.len(), block).view(), rows.view_mut())?;
            require::finite("the adjoint of the map", rows.as_slice())?;

            let gradients = narrow(&self.prior, rows.view());
            let products = self.form.apply(&self.prior, gradients.view())?;
            for (gradient, product) in gradients.columns().zip(products.columns()) {
                variances.push(vector::dot(gradient, product));
            }
        }
        Ok(variances)
    }

    /// The squared length of each row of H·S·Z.
    fn predicted_by_tangents(&self, map: &dyn LinearOperator<T>) -> Result<Vec<T>> {
        let root = self.form.root(&self.prior)?;
        let columns: Vec<usize> = (0..root.width).collect();
        let mut variances = vec![T::zero(); map.dimensions().outputs];
        for block in columns.chunks(WIDTH) {
            let controls = (root.times)(unit_columns(root.width, block).view())?;
            let mut images = Matrix::zeros(variances.len(), block.len());
            map.tangent_many(widen(&self.prior, controls.view()).view(), images.view_mut())?;
            for image in images.columns() {
                vector::update(&mut variances, image, |sum, entry| sum + entry * entry);
            }
        }
        Ok(variances)
    }
}
