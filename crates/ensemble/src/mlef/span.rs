//! An operator restricted to the span of some directions (Eqs. 5 and 6).

use varda_core::internal::vector;
use varda_core::{
    Differentiable, Failures, Gaussian, Matrix, MatrixMut, MatrixRef, Operator, Real, Result, Shape,
};

/// An operator at x = origin + P^½·w, as a function of the weights w.
pub(super) struct Span<'a, T> {
    pub operator: &'a dyn Operator<T>,
    pub origin: &'a [T],
    /// P^½, a direction a column.
    pub directions: MatrixRef<'a, T>,
}

impl<T: Real> Span<'_, T> {
    /// x = origin + P^½·w (Eq. 6).
    pub fn state(&self, weights: &[T]) -> Vec<T> {
        let mut state = self.origin.to_vec();
        for (direction, &weight) in self.directions.columns().zip(weights) {
            vector::add_scaled(&mut state, weight, direction);
        }
        state
    }
}

impl<T: Real> Operator<T> for Span<'_, T> {
    fn shape(&self) -> Shape {
        Shape::new(self.directions.cols(), self.operator.shape().outputs)
    }

    fn apply(&self, weights: &[T], outputs: &mut [T]) -> Result<()> {
        self.apply_many(MatrixRef::from_column(weights), MatrixMut::from_column(outputs))?
            .into_result()
    }

    fn apply_many(&self, weights: MatrixRef<T>, outputs: MatrixMut<T>) -> Result<Failures> {
        let states: Vec<_> = weights.columns().map(|weights| self.state(weights)).collect();
        self.operator.apply_many(Matrix::from_columns(&states)?.view(), outputs)
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
}

/// The residuals whose half square is the filter's cost (Eq. 7): R^(−½)·(H(x) − y), then w itself.
pub(super) struct Misfits<'a, T> {
    pub span: Span<'a, T>,
    pub observations: &'a Gaussian<T>,
}

impl<T: Real> Misfits<'_, T> {
    /// The residuals' derivatives, which are GRAD's zᵢ = R^(−½)·(∂H/∂x)·pᵢ (Sect. 4) stacked on I.
    pub fn tangent(&self, operator: &dyn Differentiable<T>, weights: &[T]) -> Result<Matrix<T>> {
        let observed = self.observations.size();
        let members = weights.len();

        let mut images = Matrix::zeros(observed, members);
        operator
            .linearize(&self.span.state(weights), &mut vec![T::zero(); observed])?
            .tangent_many(self.span.directions, images.view_mut())?;

        let mut increments = Matrix::zeros(observed + members, members);
        for (member, increment) in increments.columns_mut().enumerate() {
            let (misfits, prior) = increment.split_at_mut(observed);
            self.observations.covariance().whiten(images.column(member), misfits);
            prior[member] = T::one();
        }
        Ok(increments)
    }
}

impl<T: Real> Operator<T> for Misfits<'_, T> {
    fn shape(&self) -> Shape {
        let Shape { inputs, outputs, .. } = self.span.shape();
        Shape::new(inputs, outputs + inputs)
    }

    fn apply(&self, weights: &[T], residuals: &mut [T]) -> Result<()> {
        self.apply_many(MatrixRef::from_column(weights), MatrixMut::from_column(residuals))?
            .into_result()
    }

    fn apply_many(&self, weights: MatrixRef<T>, mut residuals: MatrixMut<T>) -> Result<Failures> {
        let mut predicted = Matrix::zeros(self.observations.size(), weights.cols());
        let failures = self.span.apply_many(weights, predicted.view_mut())?;

        for (run, residuals) in residuals.columns_mut().enumerate() {
            let (misfits, prior) = residuals.split_at_mut(predicted.rows());
            let departures = vector::difference(predicted.column(run), self.observations.mean());
            self.observations.covariance().whiten(&departures, misfits);
            prior.copy_from_slice(weights.column(run));
        }
        Ok(failures)
    }

    fn resolution(&self) -> f64 {
        self.span.resolution()
    }
}
