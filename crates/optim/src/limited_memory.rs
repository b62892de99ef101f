//! The quasi-Newton preconditioner that one inner loop of Gauss-Newton hands to the next.

use crate::compact::Compact;
use crate::{DiagonalRule, Pairs};
use varda_core::internal::{require, vector};
use varda_core::{Real, Result};

/// A limited-memory preconditioner for the inner loops of incremental 4D-Var.
///
/// Each inner iteration multiplies a direction p by the Hessian A. The pairs (p, A·p) define a BFGS
/// matrix H ≈ A⁻¹, and A changes little from one outer loop to the next, so H preconditions the
/// next solve (Tshimanga et al. 2008). H is built around a diagonal, for which Bousserez et al.
/// (2015) propose their LAST_DIAG_CYC. The diagonal starts from 1 and is capped there: that is the
/// prior variance, when the unknowns are in the prior's units.
///
/// It pays once it holds about as many pairs as an inner loop takes iterations.
///
/// # Cost
///
/// No model run. With n unknowns and m pairs it stores up to 4·m vectors, and adds O(m·n)
/// operations to an inner iteration. A cycle of LAST_DIAG takes O(m²·n), once in each outer loop.
///
/// # Errors
///
/// The minimiser refuses a preconditioner with no pairs or no cycles, as
/// [`Input`](varda_core::ErrorKind::Input).
///
/// # Example
///
/// Smoothing a signal that is seen through a sensor which saturates:
///
/// ```
/// use varda_optim::varda_core::{FiniteDifference, FnOperator};
/// use varda_optim::{DiagonalRule, LevenbergMarquardt, LimitedMemory};
///
/// let residuals = FiniteDifference::new(FnOperator::new(30, 59, |x: &[f64], r: &mut [f64]| {
///     for i in 0..30 {
///         r[i] = x[i] + x[i].tanh() - 3.0 * (i as f64 / 4.0).sin();
///     }
///     for i in 0..29 {
///         r[30 + i] = 10.0 * (x[i + 1] - x[i]);
///     }
/// }));
/// let plain = LevenbergMarquardt::gauss_newton().with_inner_iterations(100);
/// let memory = LimitedMemory::new(50).with_diagonal(DiagonalRule::LastDiag, 60);
///
/// let slow = plain.minimize(&residuals, &[0.0; 30])?;
/// let fast = plain.with_preconditioner(memory).minimize(&residuals, &[0.0; 30])?;
/// assert!(fast.converged() && fast.runs() < slow.runs());
/// # Ok::<(), varda_optim::varda_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LimitedMemory {
    pairs: usize,
    rule: DiagonalRule,
    cycles: usize,
}

/// 50 pairs, around INIT_O.
impl Default for LimitedMemory {
    fn default() -> Self {
        Self::new(50)
    }
}

impl LimitedMemory {
    /// Keeps this many pairs, around the scalar of [`DiagonalRule::InitO`].
    pub fn new(pairs: usize) -> Self {
        Self { pairs, rule: DiagonalRule::InitO, cycles: 1 }
    }

    /// Builds the diagonal by this rule, in `cycles` passes through the pairs. LAST_DIAG_CYC is
    /// [`DiagonalRule::LastDiag`] with 60, and [`DiagonalRule::InitB`] leaves the identity.
    #[must_use]
    pub fn with_diagonal(self, rule: DiagonalRule, cycles: usize) -> Self {
        Self { rule, cycles, ..self }
    }
}

/// What the inner loops have learnt so far.
pub(crate) struct Learnt<T> {
    settings: LimitedMemory,
    pairs: Pairs<T>,
    diagonal: Vec<T>,
}

impl<T: Real> Learnt<T> {
    /// H = I, for `size` unknowns.
    pub fn new(settings: LimitedMemory, size: usize) -> Result<Self> {
        require::at_least("the number of the preconditioner's pairs", settings.pairs, 1)?;
        require::at_least("the number of the preconditioner's cycles", settings.cycles, 1)?;
        Ok(Self { settings, pairs: Pairs::default(), diagonal: vec![T::one(); size] })
    }

    /// v ← H·v.
    pub fn apply(&self, v: &mut [T]) -> Result<()> {
        let start = |v: &mut [T]| vector::update(v, &self.diagonal, |v, entry| v * entry);
        self.pairs.apply(&start, v)
    }

    /// Adds (p, A·p) to the `fresh` pairs of a solve under way. Only its first directions are kept,
    /// since they hold the largest eigenvalues.
    pub fn note(&self, fresh: &mut Pairs<T>, direction: &[T], product: &[T]) -> Result<()> {
        if fresh.len() < self.settings.pairs {
            // H does not depend on a pair's length, and directions dwindle toward the minimum.
            let length = vector::norm(direction);
            let scaled = |values: &[T]| values.iter().map(|&value| value / length).collect();
            fresh.push(scaled(direction), scaled(product))?;
        }
        Ok(())
    }

    /// Takes in the pairs of a finished solve, in place of the oldest.
    pub fn absorb(&mut self, fresh: Pairs<T>) -> Result<()> {
        if fresh.is_empty() {
            return Ok(());
        }
        self.pairs.append(fresh)?;
        while self.pairs.len() > self.settings.pairs {
            self.pairs.pop_oldest();
        }
        self.rebuild_diagonal()
    }

    fn rebuild_diagonal(&mut self) -> Result<()> {
        let LimitedMemory { rule, cycles, .. } = self.settings;
        let prior = vec![T::one(); self.diagonal.len()];
        self.diagonal.copy_from_slice(&prior);

        let needs_all_pairs = rule == DiagonalRule::LastDiag;
        let compact = if needs_all_pairs { Some(Compact::new(&self.pairs)?) } else { None };
        for _ in 0..cycles {
            if let Some(compact) = &compact {
                compact.update_diagonal(self.pairs.len(), &mut self.diagonal);
            } else {
                for pair in self.pairs.iter() {
                    rule.update(pair, &prior, &mut self.diagonal);
                }
            }
            vector::update(&mut self.diagonal, &prior, T::min);
        }
        Ok(())
    }
}
