//! The inverse of a covariance whose root has more columns than rows, by conjugate gradients.

use crate::conjugate_gradient::{BlockMap, conjugate_gradient};
use varda_core::internal::vector;
use varda_core::{Covariance, MatrixMut, MatrixRef, Real};

const MOST_GUIDED_ITERATIONS: usize = 1_000;
const MOST_PLAIN_ITERATIONS: usize = 20_000;

/// A covariance C = S·Sᵀ that is regular but for any variables with no variance. The pseudo-inverse
/// of its root is Sᵀ·C⁺.
///
/// The trait has no way to return an error, so a solve that has no solution or does not converge
/// gives NaN, which the solvers refuse, and never a number that is wrong.
pub(crate) struct Inverse<'a, T> {
    pub covariance: &'a dyn Covariance<T>,
    /// A covariance like it that has a cheap inverse, as the preconditioner.
    pub guide: Option<&'a dyn Covariance<T>>,
}

impl<T: Real> Inverse<'_, T> {
    /// v ← Sᵀ·C⁺·x: the shortest v with S·v = x.
    pub fn whiten(&self, x: &[T], v: &mut [T]) {
        self.covariance.root_transpose(&self.solve(x), v);
    }

    /// x ← C⁺·S·v.
    pub fn whiten_transpose(&self, v: &[T], x: &mut [T]) {
        self.covariance.root(v, x);
        x.copy_from_slice(&self.solve(x));
    }

    /// C⁺·x.
    fn solve(&self, x: &[T]) -> Vec<T> {
        // A solver that starts at the prior's mean asks for no more than this.
        if x.iter().all(|x| x.is_zero()) {
            return x.to_vec();
        }

        // The solve is with the correlation D⁺·C·D⁺, so that no variable's units count.
        let sd: Vec<T> = self.covariance.variances().into_iter().map(T::sqrt).collect();
        // No controls move a fixed variable. To ignore that would leave it free of any cost.
        if x.iter().zip(&sd).any(|(x, sd)| sd.is_zero() && !x.is_zero()) {
            return vec![T::nan(); x.len()];
        }
        let weight = |sd: &T| if sd.is_zero() { T::zero() } else { sd.recip() };
        let weights: Vec<T> = sd.iter().map(weight).collect();
        let mut right = times(x, &weights);
        let length = vector::norm(&right);
        if length.is_zero() {
            return right;
        }
        vector::scale(&mut right, length.recip());

        match self.solve_correlation(&sd, &weights, &right) {
            Some(mut solution) => {
                vector::scale(&mut solution, length);
                times(&solution, &weights)
            }
            None => vec![T::nan(); x.len()],
        }
    }

    fn solve_correlation(&self, sd: &[T], weights: &[T], right: &[T]) -> Option<Vec<T>> {
        let mut controls = vec![T::zero(); self.covariance.rank()];
        let mut correlation = |x: MatrixRef<T>, mut y: MatrixMut<T>| {
            let y = y.as_mut_slice();
            self.covariance.root_transpose(&times(x.as_slice(), weights), &mut controls);
            self.covariance.root(&controls, y);
            vector::update(y, weights, |y, weight| y * weight);
            Ok(())
        };
        let mut attempt = |preconditioner: Option<&mut BlockMap<T>>, most: usize| {
            let most = most.min(100 + 50 * right.len());
            let right = MatrixRef::from_column(right);
            let found =
                conjugate_gradient(&mut correlation, preconditioner, right, T::epsilon(), most);
            found.ok().filter(|found| found.converged).map(|found| found.x.into_vec())
        };
        if !vector::all_finite(right) {
            return None;
        }

        if let Some(guide) = self.guide {
            let mut white = vec![T::zero(); guide.rank()];
            let mut guide_inverse = |x: MatrixRef<T>, mut y: MatrixMut<T>| {
                let y = y.as_mut_slice();
                guide.whiten(&times(x.as_slice(), sd), &mut white);
                guide.whiten_transpose(&white, y);
                vector::update(y, sd, |y, sd| y * sd);
                Ok(())
            };
            if let Some(solution) = attempt(Some(&mut guide_inverse), MOST_GUIDED_ITERATIONS) {
                return Some(solution);
            }
        }
        // A guide that is far smoother than the covariance does more harm than good.
        attempt(None, MOST_PLAIN_ITERATIONS)
    }
}

/// The product of each pair.
pub(crate) fn times<T: Real>(a: &[T], b: &[T]) -> Vec<T> {
    a.iter().zip(b).map(|(&a, &b)| a * b).collect()
}
