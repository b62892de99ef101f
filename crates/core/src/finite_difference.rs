use crate::internal::{require, vector};
use crate::{
    Bounds, Differentiable, Failures, LinearOperator, Matrix, MatrixMut, MatrixRef, Operator, Real,
    Result, Shape,
};

/// Gives derivatives to an operator that has none, at one run for each input. For small problems.
#[derive(Clone, Debug)]
pub struct FiniteDifference<T, G> {
    operator: G,
    bounds: Option<Bounds<T>>,
    scales: Vec<T>,
}

impl<T: Real, G: Operator<T>> FiniteDifference<T, G> {
    /// Forward differences. The step is the root of the operator's resolution, times the input's
    /// size or scale.
    pub fn new(operator: G) -> Self {
        Self { scales: vec![T::one(); operator.shape().inputs], operator, bounds: None }
    }

    /// The typical size of each input, which sets the step where the input is near zero. The
    /// default is 1.
    pub fn with_scales(self, scales: Vec<T>) -> Result<Self> {
        require::length("the list of scales", scales.len(), self.scales.len())?;
        for scale in &scales {
            require::positive("a scale", scale.as_f64())?;
        }
        Ok(Self { scales, ..self })
    }

    /// Keeps every run inside `bounds`.
    pub fn with_bounds(self, bounds: Bounds<T>) -> Result<Self> {
        require::length("the list of bounds", bounds.lower().len(), self.scales.len())?;
        Ok(Self { bounds: Some(bounds), ..self })
    }

    /// A copy of `x` for each input, in which that input alone has taken its step.
    fn neighbours(&self, x: &[T]) -> Matrix<T> {
        let share = T::of(self.operator.resolution().sqrt());
        let mut points = Matrix::from_fn(x.len(), x.len(), |row, _| x[row]);
        for (index, &value) in x.iter().enumerate() {
            let step = share * value.abs().max(self.scales[index]);
            points[(index, index)] = match &self.bounds {
                Some(bounds) => bounds.nudged(index, value, step),
                None => value + step,
            };
        }
        points
    }
}

impl<T: Real, G: Operator<T>> Operator<T> for FiniteDifference<T, G> {
    fn shape(&self) -> Shape {
        self.operator.shape()
    }
    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.operator.apply(x, y)
    }
    fn apply_many(&self, xs: MatrixRef<T>, ys: MatrixMut<T>) -> Result<Failures> {
        self.operator.apply_many(xs, ys)
    }
    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
    fn work(&self) -> usize {
        self.operator.work()
    }
}

impl<T: Real, G: Operator<T>> Differentiable<T> for FiniteDifference<T, G> {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        self.operator.apply(x, y)?;
        let points = self.neighbours(x);
        let mut jacobian = Matrix::zeros(y.len(), x.len());
        self.operator.apply_many(points.view(), jacobian.view_mut())?.into_result()?;

        // Column i is (g(x + h·e_i) − g(x))/h, where h is the step as it was rounded.
        for (index, column) in jacobian.columns_mut().enumerate() {
            let step = points[(index, index)] - x[index];
            vector::update(column, y, |moved, here| (moved - here) / step);
        }
        Ok(Box::new(jacobian))
    }

    fn derivative_resolution(&self) -> f64 {
        3.0 * self.resolution().sqrt()
    }
}
