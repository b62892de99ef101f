use super::Mlef;
use super::cost::{Generalized, Slopes};
use super::span::Span;
use crate::observed::require_spread;
use varda_core::internal::{require, vector};
use varda_core::{
    Differentiable, Filter, Gaussian, Iteration, Matrix, MatrixMut, MatrixRef, Operator, Real,
    Result,
};
use varda_linalg::internal::multiply;
use varda_optim::Stopping;
use varda_optim::internal::Trials;

impl Mlef {
    fn update<T: Real>(
        &mut self,
        mut ensemble: MatrixMut<T>,
        operator: &dyn Operator<T>,
        tangents: Option<&dyn Differentiable<T>>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        match require_spread(ensemble.view()) {
            // Where the model forgets its past, the members merge, and the forecast is certain.
            Err(error)
                if error.kind() == varda_core::ErrorKind::Numerical && !self.history.is_empty() =>
            {
                return Ok(());
            }
            outcome => outcome?,
        }
        require::positive("the longest step", self.longest_step.unwrap_or(1.0))?;
        operator.shape().check(ensemble.column(0), observations.mean())?;
        require::length(
            "the rank of the observations' covariance",
            observations.covariance().rank(),
            observations.size(),
        )?;
        let (centre, count, seen) =
            (ensemble.column(0).to_vec(), ensemble.cols() - 1, observations.size());
        let root =
            Matrix::from_fn(centre.len(), count, |row, col| ensemble[(row, col + 1)] - centre[row]);
        let span = Span {
            operator,
            origin: &centre,
            directions: root.view(),
            observations: Some(observations),
        };
        let slopes = tangents.map(|operator| {
            let (span, root) = (&span, &root);
            move |weights: &[T]| {
                let (mut images, mut z) =
                    (Matrix::zeros(seen, count), Matrix::zeros(seen + count, count));
                operator
                    .linearize(&span.state(weights), &mut vec![T::zero(); seen])?
                    .tangent_many(root.view(), images.view_mut())?;
                for (k, (column, image)) in z.columns_mut().zip(images.columns()).enumerate() {
                    observations.covariance().whiten(image, &mut column[..seen]);
                    column[seen + k] = T::one();
                }
                Ok(z)
            }
        });
        let start = vec![T::zero(); count];
        let mut cost = Generalized::new(
            Trials::start(&span, &start, None)?,
            Some(T::one()),
            slopes.as_ref().map(|slopes| slopes as Slopes<T>),
        );
        cost.limit = Some((root.view(), self.longest_step.unwrap_or(f64::INFINITY)));
        cost.precondition(&start)?;
        let found =
            cost.descend(self.descent(self.stopping.unwrap_or(
                Stopping::default().with_max_iterations(20).with_cost_tolerance(1e-8),
            )))?;
        // The analysis's root is P·(I + ZᵀZ)^(−1/2), with Z at the analysis (Eq. 22).
        cost.precondition(found.mean())?;
        let (analysis, perturbations) =
            (span.state(found.mean()), multiply(root.view(), cost.root.view()));
        ensemble.columns_mut().for_each(|member| member.copy_from_slice(&analysis));
        vector::add_scaled(
            &mut ensemble.as_mut_slice()[analysis.len()..],
            T::one(),
            perturbations.as_slice(),
        );
        self.history = found.history().to_vec();
        Ok(())
    }
}

fn central<T: Real>(ensemble: MatrixRef<T>) -> Vec<T> {
    ensemble.columns().next().unwrap_or_default().to_vec()
}

impl<T: Real, H: Operator<T>> Filter<T, H> for Mlef {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        self.update(ensemble, operator, None, observations)
    }

    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        central(ensemble)
    }
}

/// The paper's GRAD: the [`Mlef`] filter with the operator's tangent in place of differences.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct TangentMlef(Mlef);

impl TangentMlef {
    /// GRAD with the settings of `mlef`.
    pub fn new(mlef: Mlef) -> Self {
        Self(mlef)
    }

    /// The iterations of the last analysis.
    pub fn history(&self) -> &[Iteration] {
        self.0.history()
    }
}

impl<T: Real, H: Differentiable<T>> Filter<T, H> for TangentMlef {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        self.0.update(ensemble, operator, Some(operator), observations)
    }

    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        central(ensemble)
    }
}
