use varda_core::internal::vector;
use varda_core::{Failures, Gaussian, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Shape};

/// An operator at x = origin + P·w, as a function of w. With observations, it gives MLEF's residuals: the whitened
/// misfits, and then w itself.
pub(super) struct Span<'a, T> {
    pub operator: &'a dyn Operator<T>,
    pub origin: &'a [T],
    pub directions: MatrixRef<'a, T>,
    pub observations: Option<&'a Gaussian<T>>,
}

impl<T: Real> Span<'_, T> {
    pub fn state(&self, weights: &[T]) -> Vec<T> {
        let mut state = self.origin.to_vec();
        self.directions
            .columns()
            .zip(weights)
            .for_each(|(direction, &weight)| vector::add_scaled(&mut state, weight, direction));
        state
    }
}

impl<T: Real> Operator<T> for Span<'_, T> {
    fn shape(&self) -> Shape {
        Shape::new(
            self.directions.cols(),
            self.operator.shape().outputs + self.observations.map_or(0, |_| self.directions.cols()),
        )
    }

    fn apply(&self, weights: &[T], residuals: &mut [T]) -> Result<()> {
        self.apply_many(MatrixRef::from_column(weights), MatrixMut::from_column(residuals))?
            .into_result()
    }

    fn apply_many(&self, weights: MatrixRef<T>, mut residuals: MatrixMut<T>) -> Result<Failures> {
        let states =
            Matrix::from_columns(&weights.columns().map(|w| self.state(w)).collect::<Vec<_>>())?;
        let Some(observations) = self.observations else {
            return self.operator.apply_many(states.view(), residuals);
        };
        let mut predicted = Matrix::zeros(observations.size(), weights.cols());
        let failures = self.operator.apply_many(states.view(), predicted.view_mut())?;
        for ((column, predicted), w) in
            residuals.columns_mut().zip(predicted.columns()).zip(weights.columns())
        {
            let (misfits, prior) = column.split_at_mut(predicted.len());
            observations
                .covariance()
                .whiten(&vector::difference(predicted, observations.mean()), misfits);
            prior.copy_from_slice(w);
        }
        Ok(failures)
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
}
