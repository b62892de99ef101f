use crate::form::{CompactForm, Form};
use crate::{Hessian, Posterior};
use varda_core::internal::{require, vector};
use varda_core::{Error, Estimate, MatrixMut, MatrixRef, Real, Result, Seed};
use varda_optim::internal::{Compact, unwatched};
use varda_optim::{Descent, DiagonalRule, Direction, Objective, Pairs, Stopping};

/// ½vᵀAv − bᵀv, from its start at zero.
struct Quadratic<'a, 'b, T> {
    hessian: &'a Hessian<'b, T>,
    right: Vec<T>,
}

impl<T: Real> Objective<T> for Quadratic<'_, '_, T> {
    fn evaluate(&mut self, v: &[T], gradient: &mut [T]) -> Result<T> {
        self.hessian.apply(MatrixRef::from_column(v), MatrixMut::from_column(gradient))?;
        let cost = T::of(0.5) * vector::dot(v, gradient) - vector::dot(v, &self.right);
        vector::add_scaled(gradient, -T::one(), &self.right);
        Ok(cost)
    }
}

impl<T: Real> Hessian<'_, T> {
    /// Runs BFGS on the linearised problem with a perturbed prior and observations, from that prior. Returns the run
    /// and its pairs, in the prior's units. Append the pairs of several for BFGS_HYBRID.
    pub fn inversion(
        &self,
        iterations: usize,
        seed: impl Into<Seed>,
    ) -> Result<(Estimate<T>, Pairs<T>)> {
        let seed = seed.into();
        let (mut right, shift) = (
            self.noise_gradients(1, seed.split(0))?.into_vec(),
            seed.split(1).normal_matrix::<T>(self.size(), 1),
        );
        let mut pull = right.clone();
        self.apply(shift.view(), MatrixMut::from_column(&mut pull))?;
        vector::add_scaled(&mut right, T::one(), &vector::difference(shift.as_slice(), &pull));
        let descent = Descent::new(Direction::Bfgs).with_stopping(Stopping::after(iterations));
        descent.minimize_preconditioned(
            &mut Quadratic { hessian: self, right },
            &vec![T::zero(); self.size()],
            &mut |_: &mut [T]| (),
            &mut unwatched,
        )
    }
}

/// The inverse Hessian that BFGS pairs define, around a starting diagonal (Bousserez et al. 2015). It takes no model run.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct BfgsEstimator {
    rule: DiagonalRule,
    cycles: usize,
    growing: bool,
    capped: bool,
    scalar_start: bool,
}

/// The paper's best: LAST_DIAG for 60 cycles, capped. That is LAST_DIAG_CYC, or on pooled pairs BFGS_HYBRID.
impl Default for BfgsEstimator {
    fn default() -> Self {
        Self::new(DiagonalRule::LastDiag).with_cycles(60).with_cap(true)
    }
}

impl BfgsEstimator {
    /// One pass through the pairs with this rule, from the prior variances.
    pub fn new(rule: DiagonalRule) -> Self {
        Self { rule, cycles: 1, growing: false, capped: false, scalar_start: false }
    }

    /// Passes through the pairs this many times.
    #[must_use]
    pub fn with_cycles(self, cycles: usize) -> Self {
        Self { cycles, ..self }
    }

    /// Has LAST_DIAG's later cycles take 1, 2, … m pairs like its first. Otherwise each is one update with all the
    /// pairs, which scores alike and is m/3 times cheaper.
    #[must_use]
    pub fn with_growing_cycles(self, growing: bool) -> Self {
        Self { growing, ..self }
    }

    /// Caps the diagonal at the prior variances after each update.
    #[must_use]
    pub fn with_cap(self, capped: bool) -> Self {
        Self { capped, ..self }
    }

    /// Starts from the first pair's Oren-Spedicato scalar, in place of the prior variances.
    #[must_use]
    pub fn with_scalar_start(self, scalar_start: bool) -> Self {
        Self { scalar_start, ..self }
    }

    /// The estimate from pairs in the prior's units, such as those of [`Hessian::inversion`].
    pub fn posterior<T: Real>(
        &self,
        hessian: &Hessian<T>,
        pairs: &Pairs<T>,
    ) -> Result<Posterior<T>> {
        require::at_least("the number of cycles", self.cycles, 1)?;
        let first = pairs.iter().next().ok_or_else(|| {
            Error::input("there is no pair with positive curvature", "Run more iterations.")
        })?;
        require::length("each pair", first.0.len(), hessian.size())?;
        let (prior, compact, count) =
            (vec![T::one(); hessian.size()], Compact::new(pairs)?, pairs.len());
        let mut diagonal = prior.clone();
        if self.scalar_start {
            DiagonalRule::InitO.update(first, &prior, &mut diagonal);
        }
        for cycle in 0..self.cycles {
            for (index, pair) in pairs.iter().enumerate() {
                match self.rule {
                    DiagonalRule::LastDiag if cycle > 0 && !self.growing && index + 1 < count => {
                        continue;
                    }
                    DiagonalRule::LastDiag => compact.update_diagonal(index + 1, &mut diagonal),
                    rule => rule.update(pair, &prior, &mut diagonal),
                }
                if self.capped {
                    vector::update(&mut diagonal, &prior, T::min);
                }
            }
        }
        let parts = compact.parts(count, &diagonal);
        let curvatures = pairs.iter().map(|(step, change)| vector::dot(step, change)).collect();
        let form = CompactForm::new(diagonal, curvatures, parts);
        Posterior::new("BFGS pairs", hessian.prior, Form::Compact(form))
    }
}
