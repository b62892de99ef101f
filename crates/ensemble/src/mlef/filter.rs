//! MLEF's analysis (Sect. 2.2 and 2.3).

use super::Mlef;
use super::cost::{Forecast, Generalized, Increments};
use super::span::{Misfits, Span};
use crate::observed::require_spread;
use varda_core::internal::{require, vector};
use varda_core::{
    Differentiable, Error, ErrorKind, Filter, Gaussian, Iteration, Matrix, MatrixMut, MatrixRef,
    Operator, Real, Result,
};
use varda_linalg::internal::multiply;
use varda_optim::internal::Trials;
use varda_optim::{Direction, Stopping};

impl Mlef {
    /// One analysis. With `tangents`, derivatives stand in for the differences.
    fn update<T: Real>(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &dyn Operator<T>,
        tangents: Option<&dyn Differentiable<T>>,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        if self.has_merged(ensemble.view())? {
            return Ok(());
        }
        self.check_filter()?;
        operator.shape().check(ensemble.column(0), observations.mean())?;
        require::observation_errors(observations)?;

        // The cost of Eq. 7, over the span of the forecast's perturbations.
        let forecast = central(ensemble.view());
        let root = perturbations(ensemble.view());
        let span = Span { operator, origin: &forecast, directions: root.view() };
        let misfits = Misfits { span, observations };
        let tangent = tangents.map(|operator| |weights: &[T]| misfits.tangent(operator, weights));
        let increments = match &tangent {
            Some(tangent) => Increments::Tangent(tangent),
            None => Increments::Differences(T::one()),
        };
        let start = vec![T::zero(); root.cols()];
        let mut cost = Generalized::new(
            Trials::start(&misfits, &start, None)?,
            increments,
            Some(Forecast { root: root.view(), longest_step: self.longest_step }),
        );

        // Precondition once, at the forecast (Eq. 15), and descend.
        let usual = Stopping::default().with_max_iterations(20).with_cost_tolerance(1e-8);
        cost.precondition(&start)?;
        require_a_member(&cost.derivatives(&start)?.increments)?;
        let descent = self.descent(self.stopping.unwrap_or(usual));
        let (found, transform) = if self.bfgs_covariance {
            cost.descend_with_root(descent)?
        } else {
            // (I + ZᵀZ)^(−½), with Z at the analysis (Eq. 19).
            let found = cost.descend(descent)?;
            cost.precondition(found.mean())?;
            (found, cost.preconditioner.clone())
        };

        // The analysis's root is P^½ times that of the weights' covariance (Eq. 22).
        let analysis_root = multiply(root.view(), transform.view());
        write_members(ensemble, &misfits.span.state(found.mean()), &analysis_root);
        self.history = found.history().to_vec();
        Ok(())
    }

    fn check_filter(&self) -> Result<()> {
        if self.bfgs_covariance && !matches!(self.direction, Direction::Bfgs | Direction::Lbfgs(_))
        {
            return Err(Error::input(
                "the analysis covariance is to come from BFGS, which is not the minimiser",
                "Start from `Mlef::new(Direction::Bfgs)`.",
            ));
        }
        require::positive("the longest step", self.longest_step.unwrap_or(1.0))
    }

    /// Where a model forgets its past the members merge, and the forecast is certain. Before the
    /// first analysis, members that are all equal are the caller's mistake.
    fn has_merged<T: Real>(&self, ensemble: MatrixRef<T>) -> Result<bool> {
        let has_cycled = !self.history.is_empty();
        match require_spread(ensemble) {
            Ok(()) => Ok(false),
            Err(error) if error.kind() == ErrorKind::Numerical && has_cycled => Ok(true),
            Err(error) => Err(error),
        }
    }
}

/// With no member that runs, the analysis would be the forecast, whatever was observed.
fn require_a_member<T: Real>(increments: &Matrix<T>) -> Result<()> {
    if increments.as_slice().iter().any(|increment| !increment.is_zero()) {
        return Ok(());
    }
    Err(Error::numerical(
        "the observation operator failed on every member",
        "Give members with less spread, or an operator that is defined for them.",
    ))
}

/// The central state, which is the first column.
fn central<T: Real>(ensemble: MatrixRef<T>) -> Vec<T> {
    ensemble.columns().next().unwrap_or_default().to_vec()
}

/// P^½, whose columns are pᵢ = xᵢ − x (Eq. 4).
fn perturbations<T: Real>(ensemble: MatrixRef<T>) -> Matrix<T> {
    Matrix::from_fn(ensemble.rows(), ensemble.cols() - 1, |row, member| {
        ensemble[(row, member + 1)] - ensemble[(row, 0)]
    })
}

/// Writes the central state x, and then the members x + pᵢ (Eq. 1).
fn write_members<T: Real>(mut ensemble: MatrixMut<T>, centre: &[T], root: &Matrix<T>) {
    for member in ensemble.columns_mut() {
        member.copy_from_slice(centre);
    }
    for (member, perturbation) in ensemble.columns_mut().skip(1).zip(root.columns()) {
        vector::add_scaled(member, T::one(), perturbation);
    }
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

/// The [`Mlef`] filter with the operator's tangent in place of differences: the GRAD of Zupanski,
/// Navon and Zupanski (2008, Sect. 4).
///
/// It finds the cost's true minimum where the operator is smooth, and is misled where it jumps.
///
/// # Cost
///
/// An iteration takes one linearisation, a tangent for each perturbation, and the line search's
/// runs.
///
/// # Example
///
/// A speed, known to be 3 ± 1, is observed through its square:
///
/// ```
/// use varda_ensemble::TangentMlef;
/// use varda_ensemble::varda_core::{Filter, Gaussian, Matrix};
/// use varda_models::{Pointwise, Response};
///
/// let square = Pointwise::new(1, vec![0], Response::Power(2))?;
/// let mut ensemble = Matrix::from_columns(&[[3.0_f64], [4.0]])?;
/// let observed = Gaussian::isotropic(vec![16.0], 0.08)?;
/// TangentMlef::default().analyze(ensemble.view_mut(), &square, &observed)?;
///
/// // The slope at 4 is 8, so the sd is 0.08 / 8.
/// let speed = ensemble[(0, 0)];
/// let sd = ensemble[(0, 1)] - speed;
/// assert!((speed - 4.0).abs() < 1e-3 && (sd - 0.01).abs() < 1e-4);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
///
/// # Errors
///
/// Those of [`Mlef`] as a filter, and any that the operator's tangent returns.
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
        let Self(mlef) = self;
        mlef.history()
    }
}

impl<T: Real, H: Differentiable<T>> Filter<T, H> for TangentMlef {
    fn analyze(
        &mut self,
        ensemble: MatrixMut<T>,
        operator: &H,
        observations: &Gaussian<T>,
    ) -> Result<()> {
        let Self(mlef) = self;
        mlef.update(ensemble, operator, Some(operator), observations)
    }

    fn estimate(&self, ensemble: MatrixRef<T>) -> Vec<T> {
        central(ensemble)
    }
}
