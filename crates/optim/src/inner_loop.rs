//! The inner loop of incremental 4D-Var: a Gauss-Newton step by conjugate gradients.

use crate::Pairs;
use crate::limited_memory::Learnt;
use crate::trials::Trials;
use varda_core::internal::vector;
use varda_core::{LinearOperator, MatrixMut, MatrixRef, Real, Result};
use varda_linalg::internal::{BlockMap, conjugate_gradient};

/// An inner loop ends once its residual is this share of the gradient.
const INNER_TOLERANCE: f64 = 1e-2;

/// A change of the unknowns, and the fall that it promises.
#[derive(Clone)]
pub(crate) struct Step<T> {
    pub change: Vec<T>,
    pub fall: T,
}

/// (JᵀJ + λ·I)·s = −Jᵀr, on tangents and adjoints alone.
pub(crate) struct MatrixFree<'a, T> {
    pub jacobian: Box<dyn LinearOperator<T> + 'a>,
    /// −Jᵀr, and zero for the unknowns that press on a bound.
    pub downhill: Vec<T>,
    /// Which unknowns may move.
    pub free: Vec<bool>,
    pub most_iterations: usize,
}

impl<T: Real> MatrixFree<'_, T> {
    /// Zeroes the entries of the unknowns that press on a bound.
    fn hold_blocked(&self, v: &mut [T]) {
        for (entry, &free) in v.iter_mut().zip(&self.free) {
            *entry = if free { *entry } else { T::zero() };
        }
    }

    pub fn solve(
        &self,
        penalty: f64,
        learnt: Option<&mut Learnt<T>>,
        trials: &mut Trials<T>,
    ) -> Result<Step<T>> {
        let mut image = vec![T::zero(); self.jacobian.dimensions().outputs];
        let mut fresh = Pairs::default();
        let known = learnt.as_deref();

        // (JᵀJ + λ·I)·v, over the free unknowns.
        let mut hessian = |v: MatrixRef<T>, mut product: MatrixMut<T>| {
            let product = product.as_mut_slice();
            self.jacobian.tangent(v.as_slice(), &mut image)?;
            self.jacobian.adjoint(&image, product)?;
            vector::add_scaled(product, T::of(penalty), v.as_slice());
            self.hold_blocked(product);

            if let Some(known) = known {
                known.note(&mut fresh, v.as_slice(), product)?;
            }
            Ok(())
        };
        let mut precondition = known.map(|known| {
            move |v: MatrixRef<T>, mut product: MatrixMut<T>| -> Result<()> {
                let product = product.as_mut_slice();
                product.copy_from_slice(v.as_slice());
                known.apply(product)?;
                self.hold_blocked(product);
                Ok(())
            }
        });

        let solution = conjugate_gradient(
            &mut hessian,
            precondition.as_mut().map(|map| map as &mut BlockMap<T>),
            MatrixRef::from_column(&self.downhill),
            T::of(INNER_TOLERANCE),
            self.most_iterations,
        )?;
        trials.count_runs(2 * solution.iterations, 0);
        if let Some(learnt) = learnt {
            learnt.absorb(fresh)?;
        }

        // The surrogate falls by −½gᵀs.
        let change = solution.x.into_vec();
        let fall = vector::dot(&change, &self.downhill) * T::of(0.5);
        Ok(Step { change, fall })
    }
}
