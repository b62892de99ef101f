use crate::{Preconditioner, Stopping};
use varda_core::internal::{require, vector};
use varda_core::{Estimate, Iteration, MatrixMut, MatrixRef, Real, Result, Stop};
use varda_linalg::internal::conjugate_gradient;

/// Conjugate gradients for A·x = b with a positive definite A: the minimum of ½xᵀAx − bᵀx.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LinearCg {
    stopping: Stopping,
}

impl LinearCg {
    /// Sets the stopping rules. The gradient is the residual, and a run is a product; the cost tolerance plays no part.
    /// By default it stops at a residual of ε^(2/3) of b, or after ten times as many products as there are unknowns.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping }
    }

    /// `matrix(v, product)` writes A·v. The preconditioner stands for A⁻¹. The history holds the start and the end.
    pub fn solve<T: Real>(
        &self,
        mut matrix: impl FnMut(&[T], &mut [T]),
        preconditioner: Option<&dyn Preconditioner<T>>,
        right: &[T],
    ) -> Result<Estimate<T>> {
        let tolerance =
            self.stopping.gradient_tolerance.unwrap_or(T::epsilon().as_f64().powf(2.0 / 3.0));
        require::not_negative("the gradient tolerance", tolerance)?;
        require::finite("the right-hand side", right)?;
        let most = self.stopping.max_iterations.unwrap_or(10 * right.len());
        let (most, limit) = self
            .stopping
            .max_runs
            .filter(|&runs| runs < most)
            .map_or((most, Stop::IterationLimit), |runs| (runs, Stop::RunLimit));
        let mut product = |v: MatrixRef<T>, mut out: MatrixMut<T>| {
            matrix(v.as_slice(), out.as_mut_slice());
            Ok(())
        };
        let mut precondition = |v: MatrixRef<T>, mut out: MatrixMut<T>| {
            out.as_mut_slice().copy_from_slice(v.as_slice());
            preconditioner.inspect(|preconditioner| preconditioner.apply(out.as_mut_slice()));
            Ok(())
        };
        let column = MatrixRef::from_column(right);
        let solution = conjugate_gradient(
            &mut product,
            Some(&mut precondition),
            column,
            T::of(tolerance),
            most,
        )?;
        let short = if solution.iterations == most { limit } else { Stop::Stalled };
        let (cost, count) =
            (-T::of(0.5) * vector::dot(solution.x.as_slice(), right), solution.iterations);
        let history = vec![
            Iteration::new(0, 0.0, None, 0),
            Iteration::new(count, cost.as_f64(), None, count),
        ];
        Ok(Estimate::new(
            solution.x.into_vec(),
            cost,
            if solution.converged { Stop::Converged } else { short },
            history,
        ))
    }
}
