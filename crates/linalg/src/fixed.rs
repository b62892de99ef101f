//! Variables with an sd of 0, which a prior holds at its mean.

use std::borrow::Cow;
use varda_core::internal::vector;
use varda_core::{Covariance, Real};

/// Which of a covariance's variables are free to vary. A fixed one has no control, so the rank is
/// the number of the free.
#[derive(Clone, Debug)]
pub(crate) struct Free {
    /// The indices of the free variables, in order.
    indices: Vec<usize>,
    /// The number of all variables.
    size: usize,
}

impl Free {
    /// The variables whose sd, or variance, is not 0.
    pub fn of<T: Real>(spreads: &[T]) -> Self {
        let size = spreads.len();
        Self { indices: (0..size).filter(|&index| !spreads[index].is_zero()).collect(), size }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn indices(&self) -> &[usize] {
        &self.indices
    }

    pub fn are_all(&self) -> bool {
        self.indices.len() == self.size
    }

    /// The free variables' values.
    pub fn select<V: Copy>(&self, all: &[V]) -> Vec<V> {
        self.indices.iter().map(|&index| all[index]).collect()
    }

    /// The free variables' `values` in their places, with 0 in the others.
    pub fn placed<T: Real>(&self, values: &[T]) -> Vec<T> {
        let mut all = vec![T::zero(); self.size];
        for (&index, &value) in self.indices.iter().zip(values) {
            all[index] = value;
        }
        all
    }

    /// Lets `job` write the free variables of `x`. The others become 0.
    pub fn write<T: Real>(&self, x: &mut [T], job: impl FnOnce(&mut [T])) {
        let free = &mut x[..self.indices.len()];
        job(free);
        if !self.are_all() {
            let all = self.placed(free);
            x.copy_from_slice(&all);
        }
    }

    /// The free variables of `x`.
    pub fn read<'a, T: Real>(&self, x: &'a [T]) -> Cow<'a, [T]> {
        if self.are_all() { Cow::Borrowed(x) } else { Cow::Owned(self.select(x)) }
    }
}

/// The number of a covariance's variables that are not fixed.
pub(crate) fn free_count<T: Real>(covariance: &dyn Covariance<T>) -> usize {
    // Variances can be slow to find, and at full rank none is 0.
    if covariance.rank() == covariance.size() {
        return covariance.size();
    }
    Free::of(&covariance.variances()).indices.len()
}

/// Fixes some variables of a covariance L·Lᵀ that cannot be built again without them.
///
/// The controls that move nothing but those variables span the columns of L⁻¹ at their indices.
/// With Q an orthonormal basis of all the other controls, L·Q is a root for the free variables. Q
/// is held as one Householder reflection for each fixed variable.
#[derive(Default)]
pub(crate) struct Pins<T> {
    indices: Vec<usize>,
    /// The unit normal of each reflection. The k-th leaves the first k controls alone.
    normals: Vec<Vec<T>>,
}

impl<T: Real> Pins<T> {
    /// `covariance` must have one control for each variable with any variance, as these have.
    pub fn new(covariance: &dyn Covariance<T>, indices: Vec<usize>) -> Self {
        let mut normals: Vec<Vec<T>> = Vec::new();
        let mut unit = vec![T::zero(); covariance.size()];
        for &index in &indices {
            let mut column = vec![T::zero(); covariance.rank()];
            unit[index] = T::one();
            covariance.whiten(&unit, &mut column);
            unit[index] = T::zero();
            for (k, normal) in normals.iter().enumerate() {
                reflect(normal, &mut column[k..]);
            }

            // The reflection that turns the rest of this column onto its first axis.
            let mut normal = column.split_off(normals.len());
            let signed_length = vector::norm(&normal).copysign(normal[0]);
            normal[0] += signed_length;
            let length = vector::norm(&normal);
            vector::scale(&mut normal, length.recip());
            normals.push(normal);
        }
        Self { indices, normals }
    }

    pub fn count(&self) -> usize {
        self.indices.len()
    }

    /// Sets the fixed variables to 0.
    pub fn clear(&self, x: &mut [T]) {
        for &index in &self.indices {
            x[index] = T::zero();
        }
    }

    /// Lets `job` write x from the controls Q·v, and clears the fixed variables.
    pub fn widen(&self, v: &[T], x: &mut [T], job: impl FnOnce(&[T], &mut [T])) {
        if self.indices.is_empty() {
            return job(v, x);
        }
        let mut controls = vec![T::zero(); self.count()];
        controls.extend(v);
        for (k, normal) in self.normals.iter().enumerate().rev() {
            reflect(normal, &mut controls[k..]);
        }
        job(&controls, x);
        self.clear(x);
    }

    /// The transpose of [`widen`](Self::widen): v ← Qᵀ·job(x with its fixed variables cleared).
    pub fn narrow(&self, x: &[T], v: &mut [T], job: impl FnOnce(&[T], &mut [T])) {
        if self.indices.is_empty() {
            return job(x, v);
        }
        let mut x = x.to_vec();
        self.clear(&mut x);
        let mut controls = vec![T::zero(); self.count() + v.len()];
        job(&x, &mut controls);
        for (k, normal) in self.normals.iter().enumerate() {
            reflect(normal, &mut controls[k..]);
        }
        v.copy_from_slice(&controls[self.count()..]);
    }
}

/// x ← x − 2·n·(nᵀx).
fn reflect<T: Real>(normal: &[T], x: &mut [T]) {
    vector::add_scaled(x, T::of(-2.0) * vector::dot(normal, x), normal);
}
