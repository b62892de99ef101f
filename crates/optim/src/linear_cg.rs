//! Conjugate gradients for a linear system, behind the minimisers' stopping rules.

use crate::evidence::Evidence;
use crate::{Preconditioner, Stopping};
use varda_core::internal::{require, vector};
use varda_core::{Estimate, Iteration, MatrixMut, MatrixRef, Real, Result, Stop};
use varda_linalg::internal::{Solution, conjugate_gradient};

/// Conjugate gradients for A·x = b with a positive definite A: the minimum of ½xᵀAx − bᵀx
/// (Hestenes and Stiefel 1952).
///
/// # Cost
///
/// An iteration takes one product with A and one with the preconditioner. The iterations grow as
/// the root of the condition number, and the memory is a few vectors. One more product checks the
/// solution.
///
/// # Errors
///
/// [`ErrorKind::Input`](varda_core::ErrorKind::Input) if b is not finite, or the tolerance is
/// negative. A direction without positive curvature ends the solve as [`Stop::Stalled`].
///
/// # Example
///
/// The temperature along a rod that is heated evenly and held at zero at both ends:
///
/// ```
/// use varda_optim::LinearCg;
///
/// let conduction = |t: &[f64], loss: &mut [f64]| {
///     for i in 0..9 {
///         let left = if i > 0 { t[i - 1] } else { 0.0 };
///         let right = if i < 8 { t[i + 1] } else { 0.0 };
///         loss[i] = 2.0 * t[i] - left - right;
///     }
/// };
/// let found = LinearCg::default().solve(conduction, None, &[1.0; 9])?;
///
/// // At point k of 10 intervals it is k·(10 − k)/2.
/// assert!(found.converged() && (found.mean()[4] - 12.5).abs() < 1e-9);
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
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
    /// Sets the stopping rules. The gradient is the residual, and a run is a product; the cost
    /// tolerance plays no part. By default it stops at a residual of ε^(2/3) of b, or after ten
    /// times as many products as there are unknowns.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping }
    }

    /// `matrix(v, product)` writes A·v. The preconditioner stands for A⁻¹. The history holds the
    /// start and the end.
    pub fn solve<T: Real>(
        &self,
        mut matrix: impl FnMut(&[T], &mut [T]),
        preconditioner: Option<&dyn Preconditioner<T>>,
        right: &[T],
    ) -> Result<Estimate<T>> {
        let default_tolerance = T::epsilon().as_f64().powf(2.0 / 3.0);
        let tolerance = self.stopping.gradient_tolerance.unwrap_or(default_tolerance);
        require::not_negative("the gradient tolerance", tolerance)?;
        require::finite("the right-hand side", right)?;
        let (most_products, at_limit) = self.limit(right.len());

        // A power of two changes no digit, and keeps the squares of b within range.
        let largest = right.iter().map(|entry| entry.abs()).fold(T::zero(), T::max);
        let exponent = if largest.is_normal() { largest.as_f64().log2().ceil() - 1.0 } else { 0.0 };
        let unit = T::of(exponent.exp2());
        let right: Vec<T> = right.iter().map(|&entry| entry / unit).collect();

        let mut product = |v: MatrixRef<T>, mut out: MatrixMut<T>| {
            matrix(v.as_slice(), out.as_mut_slice());
            Ok(())
        };
        let mut precondition = |v: MatrixRef<T>, mut out: MatrixMut<T>| {
            out.as_mut_slice().copy_from_slice(v.as_slice());
            if let Some(preconditioner) = preconditioner {
                preconditioner.apply(out.as_mut_slice());
            }
            Ok(())
        };
        let Solution { x, iterations, converged } = conjugate_gradient(
            &mut product,
            Some(&mut precondition),
            MatrixRef::from_column(&right),
            T::of(tolerance),
            most_products,
        )?;

        let mut x = x.into_vec();

        // The solve updates its residual, and never sees the true one.
        let is_checked = converged && iterations > 0;
        let stop = if is_checked {
            let mut product = vec![T::zero(); x.len()];
            matrix(&x, &mut product);
            verdict(&x, &product, &right, tolerance)
        } else if converged {
            Stop::Converged
        } else if iterations == most_products {
            at_limit
        } else {
            Stop::Stalled
        };

        // Each iterate has xᵀAx = bᵀx, so its cost is −½bᵀx.
        let cost = -T::of(0.5) * vector::dot(&x, &right) * unit * unit;
        vector::scale(&mut x, unit);

        let start = Iteration::new(0, 0.0, None, 0);
        let end = Iteration::new(iterations, cost.as_f64(), None, iterations);
        let runs = iterations + usize::from(is_checked);
        Ok(Estimate::new(x, cost, stop, vec![start, end]).with_runs(runs, 0))
    }

    /// The most products that a solve may take, and which rule sets that limit.
    fn limit(&self, unknowns: usize) -> (usize, Stop) {
        let iterations = self.stopping.max_iterations.unwrap_or(10 * unknowns);
        match self.stopping.max_runs {
            Some(runs) if runs < iterations => (runs, Stop::RunLimit),
            _ => (iterations, Stop::IterationLimit),
        }
    }
}

/// Judges x by its true residual r = b − A·x, where `product` is A·x.
fn verdict<T: Real>(x: &[T], product: &[T], right: &[T], tolerance: f64) -> Stop {
    let residual = vector::norm(&vector::difference(right, product)).as_f64();
    if residual <= 2.0 * tolerance * vector::norm(right).as_f64() {
        return Stop::Converged;
    }

    // Rounding may keep r above the tolerance. With the curvature along x, it promises |r|²/2λ.
    let energy = vector::dot(x, right).as_f64();
    let curvature = energy / vector::dot(x, x).as_f64();
    let promised = 0.5 * residual * residual / curvature.abs();
    Evidence::new(-0.5 * energy, promised, T::epsilon().as_f64()).verdict()
}
