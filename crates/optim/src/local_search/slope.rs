//! The steps that a search builds from the gradient.

use crate::linearized::Trials;
use varda_core::internal::vector;
use varda_core::{
    Differentiable, LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result, SparseMatrix,
    Stream,
};
use varda_linalg::internal::{Cholesky, conjugate_gradient, gram, orthonormalize};

/// A change of the point, and the most that the quadratic model can fall along it.
#[derive(Clone)]
pub(super) struct Step<T> {
    pub change: Vec<T>,
    pub fall: T,
}

/// The linear model at the current point.
pub(super) struct Slope<T> {
    jacobian: SparseMatrix<T>,
    /// The relative noise in the Jacobian.
    noise: f64,
    gradient: Vec<T>,
    /// The diagonal of JᵀJ.
    curvatures: Vec<T>,
    /// The unknowns that change the residuals, and do not press on a bound. No others move.
    free: Vec<usize>,
    scaled: bool,
    /// p = −S²·g, where S² is I, or if `scaled` one over the curvatures.
    downhill: Vec<T>,
    /// The step within all directions, which is the same at every try.
    full_step: Option<Step<T>>,
}

impl<T: Real> Slope<T> {
    pub fn at(
        trials: &mut Trials<T>,
        operator: &dyn Differentiable<T>,
        scaled: bool,
    ) -> Result<Self> {
        // A linearisation counts as a run of the model and one of its adjoint.
        trials.count_runs(2, 0);
        let size = trials.point.len();
        let mut residuals = trials.residuals.clone();
        let jacobian = operator.linearize(&trials.point, &mut residuals)?.to_sparse()?;
        let mut gradient = vec![T::zero(); size];
        jacobian.adjoint(&trials.residuals, &mut gradient)?;

        let mut curvatures = vec![T::zero(); size];
        for &(unknown, value) in jacobian.each_row().flatten() {
            curvatures[unknown] += value * value;
        }

        let mut free = Vec::with_capacity(size);
        let mut downhill = vec![T::zero(); size];
        for (unknown, (&slope, &curvature)) in gradient.iter().zip(&curvatures).enumerate() {
            let step = if scaled { -slope / curvature } else { -slope };
            if step.is_finite() && curvature > T::zero() && !trials.is_blocked(unknown, slope) {
                free.push(unknown);
                downhill[unknown] = step;
            }
        }
        let noise = operator.derivative_resolution();
        Ok(Self { jacobian, noise, gradient, curvatures, free, scaled, downhill, full_step: None })
    }

    pub fn sees_every_unknown(&self) -> bool {
        self.curvatures.iter().all(|&curvature| curvature > T::zero())
    }

    /// SGA's longest step: p itself, or if `scaled` twice the step to the model's minimum along p,
    /// so that a uniform share of it is right on average.
    pub fn single_step(&self) -> Result<Step<T>> {
        let mut change = self.downhill.clone();
        let mut response = vec![T::zero(); self.jacobian.rows()];
        self.jacobian.tangent(&change, &mut response)?;

        // The model is lowest at t·p, where t = −gᵀp/|J·p|².
        let descent = -vector::dot(&change, &self.gradient);
        let length = if descent > T::zero() {
            descent / vector::dot(&response, &response)
        } else {
            T::zero()
        };
        if self.scaled {
            vector::scale(&mut change, length + length);
        }
        Ok(Step { change, fall: length * descent * T::of(0.5) })
    }

    /// MGA's longest step: to the model's minimum within the span Φ of `count` directions Πₖ·p.
    pub fn multiple_step(
        &mut self,
        count: usize,
        dense: bool,
        stream: &mut Stream,
    ) -> Result<Step<T>> {
        if count >= self.free.len() {
            return self.full_step();
        }
        let mut basis = if dense {
            self.dense_directions(count, stream)
        } else {
            let reweighted = |row: usize, _| self.downhill[row] * stream.uniform();
            Matrix::from_fn(self.downhill.len(), count, reweighted)
        };
        let independent = orthonormalize(basis.view_mut());
        basis.retain_columns(|col| independent[col]);
        self.step_within(&basis)
    }

    /// As many random directions as there are free unknowns span them all, so none is drawn.
    fn full_step(&mut self) -> Result<Step<T>> {
        if let Some(step) = &self.full_step {
            return Ok(step.clone());
        }
        let mut axes = Matrix::zeros(self.downhill.len(), self.free.len());
        for (axis, &unknown) in axes.columns_mut().zip(&self.free) {
            axis[unknown] = T::one();
        }
        let step = self.step_within(&axes)?;
        self.full_step = Some(step.clone());
        Ok(step)
    }

    /// Draws of −S·A·Aᵀ·S·g, up to a positive factor.
    fn dense_directions(&self, count: usize, stream: &mut Stream) -> Matrix<T> {
        let scale = |unknown: usize| {
            if self.scaled { self.curvatures[unknown].sqrt().recip() } else { T::one() }
        };
        let mut unit: Vec<T> = self.free.iter().map(|&k| -scale(k) * self.gradient[k]).collect();
        let length = vector::norm(&unit);

        let mut directions = Matrix::zeros(self.downhill.len(), count);
        if length > T::zero() {
            vector::scale(&mut unit, length.recip());
            for direction in directions.columns_mut() {
                for (&unknown, entry) in self.free.iter().zip(wishart_times(&unit, stream)) {
                    direction[unknown] = scale(unknown) * entry;
                }
            }
        }
        directions
    }

    /// Φ·μ, where (J·Φ)ᵀ(J·Φ)·μ = −Φᵀg (Eq. 24). Where rounding leaves that system singular, the
    /// single gradient serves.
    fn step_within(&self, basis: &Matrix<T>) -> Result<Step<T>> {
        let mut responses = Matrix::zeros(self.jacobian.rows(), basis.cols());
        self.jacobian.tangent_many(basis.view(), responses.view_mut())?;
        let Some(system) = Cholesky::new(gram(responses.view()).view()) else {
            return self.single_step();
        };
        let mut weights = vec![T::zero(); basis.cols()];
        basis.adjoint(&self.gradient, &mut weights)?;
        system.solve(&mut weights);
        vector::scale(&mut weights, -T::one());

        let mut change = vec![T::zero(); basis.rows()];
        basis.tangent(&weights, &mut change)?;
        let fall = -vector::dot(&change, &self.gradient) * T::of(0.5);
        Ok(Step { change, fall })
    }

    /// How far the model falls over all the free unknowns, ½gᵀ(JᵀJ + δ·I)⁻¹g, with each column of J
    /// scaled to unit length. It is infinite if the derivatives are not finite.
    ///
    /// Along a direction that changes no residual, J and g are mere noise. The small δ keeps the
    /// promise there to about `negligible` times the cost.
    pub fn promise(&self, negligible: f64) -> Result<f64> {
        if !vector::all_finite(&self.gradient) || !vector::all_finite(&self.curvatures) {
            return Ok(f64::INFINITY);
        }
        let size = self.gradient.len();
        let mut scales = vec![0.0; size];
        for &unknown in &self.free {
            scales[unknown] = self.curvatures[unknown].as_f64().sqrt().recip();
        }
        let scale_entry = |&(col, value): &(usize, T)| (col, value.as_f64() * scales[col]);
        let rows = self.jacobian.each_row().map(|row| row.iter().map(scale_entry));
        let jacobian = SparseMatrix::from_rows(size, rows)?;
        let gradient: Vec<f64> = (0..size).map(|k| self.gradient[k].as_f64() * scales[k]).collect();

        let damping = 0.1 * self.noise * self.noise / negligible;
        let mut response = vec![0.0; jacobian.rows()];
        let mut hessian = |step: MatrixRef<f64>, mut product: MatrixMut<f64>| {
            jacobian.tangent(step.as_slice(), &mut response)?;
            jacobian.adjoint(&response, product.as_mut_slice())?;
            vector::add_scaled(product.as_mut_slice(), damping, step.as_slice());
            Ok(())
        };
        let right = MatrixRef::from_column(&gradient);
        let most_iterations = (4 * size + 20).min(2000);
        let solution = conjugate_gradient(&mut hessian, None, right, 1e-7, most_iterations)?;
        Ok(0.5 * vector::dot(solution.x.as_slice(), &gradient))
    }

    /// The noise in the cost that rounding the point alone brings: ½(|r| + |δr|)² − ½|r|², where
    /// δr = ε·|J|·|x|.
    pub fn rounding(&self, trials: &Trials<T>) -> f64 {
        let term = |&(col, value): &(usize, T)| (value.as_f64() * trials.point[col].as_f64()).abs();
        let changes: Vec<f64> =
            self.jacobian.each_row().map(|row| row.iter().map(term).sum()).collect();
        let change = T::epsilon().as_f64() * vector::norm(&changes);
        change * ((2.0 * trials.cost.as_f64()).sqrt() + 0.5 * change)
    }
}

/// A draw of A·Aᵀ·u/|Aᵀu|, for a unit vector u and a square A of standard normal entries.
///
/// A is never formed. z = Aᵀu is standard normal, and given z, A·z/|z| is |z| along u and standard
/// normal across it.
fn wishart_times<T: Real>(unit: &[T], stream: &mut Stream) -> Vec<T> {
    let along = vector::norm(&stream.normals::<T>(unit.len()));
    let mut product = stream.normals(unit.len());
    let drawn_along = vector::dot(&product, unit);
    vector::add_scaled(&mut product, along - drawn_along, unit);
    product
}

#[cfg(test)]
mod tests {
    use super::*;
    use varda_core::Seed;

    #[test]
    fn the_shortcut_has_the_moments_of_a_product_with_a_formed_matrix() {
        const DRAWS: usize = 20_000;
        let unit = [0.6, 0.0, -0.8];
        let mut stream = Seed::new(1).stream();
        let mut short = Matrix::zeros(3, DRAWS);
        let mut formed = Matrix::zeros(3, DRAWS);
        for draw in 0..DRAWS {
            short.column_mut(draw).copy_from_slice(&wishart_times(&unit, &mut stream));

            let root = Matrix::from_fn(3, 3, |_, _| stream.normal::<f64>());
            let mut projected = [0.0; 3];
            root.adjoint(&unit, &mut projected).unwrap();
            root.tangent(&projected, formed.column_mut(draw)).unwrap();
            vector::scale(formed.column_mut(draw), vector::norm(&projected).recip());
        }
        assert!(vector::largest_gap(&short.view().mean(), &formed.view().mean()) < 0.03);
        assert!(vector::largest_gap(&short.view().spread(), &formed.view().spread()) < 0.03);
    }
}
