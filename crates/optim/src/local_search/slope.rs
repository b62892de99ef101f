//! The steps that a search builds from the gradient.

use crate::linearized::Trials;
use varda_core::internal::vector;
use varda_core::{Differentiable, LinearOperator, Matrix, Real, Result, SparseMatrix, Stream};
use varda_linalg::internal::{Cholesky, gram, orthonormalize};

/// A change of the point, and the most that the quadratic model can fall along it.
pub(super) struct Step<T> {
    pub change: Vec<T>,
    pub fall: T,
}

/// The linear model at the current point.
pub(super) struct Slope<T> {
    jacobian: SparseMatrix<T>,
    gradient: Vec<T>,
    /// p = −g, or −g/diag(JᵀJ) if scaled. It is zero for unknowns that press on a bound.
    downhill: Vec<T>,
}

impl<T: Real> Slope<T> {
    pub fn at(
        trials: &mut Trials<T>,
        operator: &dyn Differentiable<T>,
        scaled: bool,
    ) -> Result<Self> {
        // A linearisation counts as a run of the model and one of its adjoint.
        trials.runs.0 += 2;
        let size = trials.point.len();
        let mut residuals = trials.residuals.clone();
        let jacobian = operator.linearize(&trials.point, &mut residuals)?.to_sparse()?;
        let mut gradient = vec![T::zero(); size];
        jacobian.adjoint(&trials.residuals, &mut gradient)?;

        let mut curvatures = vec![T::zero(); size];
        for &(unknown, value) in jacobian.each_row().flatten() {
            curvatures[unknown] += value * value;
        }

        let mut downhill = vec![T::zero(); size];
        for (unknown, &slope) in gradient.iter().enumerate() {
            let step = if scaled { -slope / curvatures[unknown] } else { -slope };
            if step.is_finite() && !trials.is_blocked(unknown, slope) {
                downhill[unknown] = step;
            }
        }
        Ok(Self { jacobian, gradient, downhill })
    }

    /// SGA's longest step: p itself, or if `scaled` twice the step to the model's minimum along p,
    /// so that a uniform share of it is right on average.
    pub fn single_step(&self, scaled: bool) -> Result<Step<T>> {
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
        if scaled {
            vector::scale(&mut change, length + length);
        }
        Ok(Step { change, fall: length * descent * T::of(0.5) })
    }

    /// MGA's longest step: to the model's minimum within the span of `count` directions Πₖ·p. There
    /// is none if rounding leaves the small system singular.
    pub fn multiple_step(&self, count: usize, stream: &mut Stream) -> Result<Option<Step<T>>> {
        // Φ, an orthonormal basis of that span. Each Πₖ is diagonal, with uniform entries.
        let size = self.downhill.len();
        let reweighted = |row: usize, _| self.downhill[row] * stream.uniform();
        let mut basis = Matrix::from_fn(size, count.min(size), reweighted);
        let independent = orthonormalize(basis.view_mut());
        basis.retain_columns(|col| independent[col]);

        // The weights μ solve (J·Φ)ᵀ(J·Φ)·μ = −Φᵀg (Eq. 24).
        let mut responses = Matrix::zeros(self.jacobian.rows(), basis.cols());
        self.jacobian.tangent_many(basis.view(), responses.view_mut())?;
        let Some(system) = Cholesky::new(gram(responses.view()).view()) else { return Ok(None) };
        let mut weights = vec![T::zero(); basis.cols()];
        basis.adjoint(&self.gradient, &mut weights)?;
        system.solve(&mut weights);
        vector::scale(&mut weights, -T::one());

        let mut change = vec![T::zero(); size];
        basis.tangent(&weights, &mut change)?;
        let fall = -vector::dot(&change, &self.gradient) * T::of(0.5);
        Ok(Some(Step { change, fall }))
    }
}
