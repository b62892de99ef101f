//! Controls that each lie at an unknown's position, under any prior.
//!
//! Local weights need controls that act only nearby, and a prior's own root need not have them: its
//! columns may come in any order. The symmetric root C^½ of the correlation matrix has them. With
//! x = xb + D·C^½·z the prior's cost is ½|z|², and a rough z still gives a smooth x.

use crate::envar::frame::{Frame, each_column};
use std::f64::consts::PI;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result, Seed};
use varda_linalg::internal::{Eigen, multiply, multiply_transposed, times_transpose};

/// Up to this many unknowns, C is decomposed whole.
const DENSE_LIMIT: usize = 4000;
/// Beyond that, the polynomial's degree is at most this.
const HIGHEST_DEGREE: usize = 64;

/// The map u = SᵀD⁻¹·C^(−½)·z to the prior's whitened coordinates, which keeps lengths.
///
/// An error in C^(−½) changes only the directions that are tried, never the cost.
pub(crate) struct SymmetricRoot<'a, T> {
    frame: &'a Frame<T>,
    inverse: InverseRoot<T>,
}

enum InverseRoot<T> {
    /// The prior is diagonal.
    Identity,
    /// W·Wᵀ.
    Dense(Matrix<T>),
    /// A Chebyshev series in C, for eigenvalues from 0 to `top`.
    Series { coefficients: Vec<f64>, top: f64 },
}

impl<'a, T: Real> SymmetricRoot<'a, T> {
    pub fn new(frame: &'a Frame<T>) -> Result<Self> {
        let inverse = if !frame.is_correlated() {
            InverseRoot::Identity
        } else if frame.prior.size().max(frame.size()) <= DENSE_LIMIT {
            dense(frame)?
        } else {
            series(frame)
        };
        Ok(Self { frame, inverse })
    }

    /// u for each column z.
    pub fn to_whitened(&self, columns: MatrixRef<T>) -> Result<Matrix<T>> {
        each_column(self.inverse_times(columns)?.view(), |z| self.frame.standardized_transpose(z))
    }

    /// The transpose: the gradient of ½|u|² by z.
    pub fn pull(&self, u: &[T]) -> Result<Vec<T>> {
        let moves = self.frame.standardized(u);
        Ok(self.inverse_times(MatrixRef::from_column(&moves))?.into_vec())
    }

    fn inverse_times(&self, columns: MatrixRef<T>) -> Result<Matrix<T>> {
        match &self.inverse {
            InverseRoot::Identity => Ok(columns.to_matrix()),
            InverseRoot::Dense(half) => {
                Ok(multiply(half.view(), multiply_transposed(half.view(), columns).view()))
            }
            InverseRoot::Series { coefficients, top } => {
                each_column(columns, |z| self.sum_series(coefficients, *top, z))
            }
        }
    }

    /// Σ cₖ·Tₖ(M)·z, with M = 2C/top − I and Tₖ₊₁ = 2M·Tₖ − Tₖ₋₁.
    fn sum_series(&self, coefficients: &[f64], top: f64, z: &[T]) -> Vec<T> {
        let mut sum = vec![T::zero(); z.len()];
        let mut previous = sum.clone();
        let mut current = z.to_vec();
        for (degree, &coefficient) in coefficients.iter().enumerate() {
            vector::add_scaled(&mut sum, T::of(coefficient), &current);

            let factor = if degree == 0 { 1.0 } else { 2.0 };
            let mut next = correlated(self.frame, &current);
            vector::scale(&mut next, T::of(2.0 * factor / top));
            vector::add_scaled(&mut next, T::of(-factor), &current);
            vector::add_scaled(&mut next, -T::one(), &previous);
            previous = std::mem::replace(&mut current, next);
        }
        sum
    }
}

/// C·z.
fn correlated<T: Real>(frame: &Frame<T>, z: &[T]) -> Vec<T> {
    frame.standardized(&frame.standardized_transpose(z))
}

/// (C + δ)^(−½), where δ hides the eigenvalues that are lost in rounding.
fn dense<T: Real>(frame: &Frame<T>) -> Result<InverseRoot<T>> {
    let root = each_column(Matrix::identity(frame.size()).view(), |u| frame.standardized(u))?;
    let eigen = Eigen::new(times_transpose(root.view(), root.view()).view())?;
    let top = eigen.values.last().copied().unwrap_or_default();
    let shift = (T::of(10.0) * T::epsilon() * top).max(T::of(1e-6));
    let half = eigen.scaled_vectors(|value| (value.max(T::zero()) + shift).powf(T::of(-0.25)));
    Ok(InverseRoot::Dense(half))
}

/// The polynomial that interpolates (λ + δ)^(−½) at Chebyshev's points. A degree of d resolves
/// δ = top/d², and rougher modes than that are tried with less weight.
fn series<T: Real>(frame: &Frame<T>) -> InverseRoot<T> {
    // The power method comes from below, and the series must not be used beyond `top`.
    let mut along: Vec<T> = Seed::new(0).stream().normals(frame.prior.size());
    let mut largest = T::one();
    for _ in 0..40 {
        along = correlated(frame, &along);
        largest = vector::norm(&along);
        vector::scale(&mut along, largest.recip());
    }
    let top = 1.25 * largest.as_f64();

    let degree = ((20.0 * top).sqrt() as usize).clamp(4, HIGHEST_DEGREE);
    let shift = top / (degree * degree) as f64;
    let angle = |point: usize| PI * (point as f64 + 0.5) / (degree + 1) as f64;
    let value = |point: usize| (0.5 * top * (1.0 + angle(point).cos()) + shift).powf(-0.5);
    let coefficient = |k: usize| {
        let sum: f64 =
            (0..=degree).map(|point| value(point) * (k as f64 * angle(point)).cos()).sum();
        sum * if k == 0 { 1.0 } else { 2.0 } / (degree + 1) as f64
    };
    InverseRoot::Series { coefficients: (0..=degree).map(coefficient).collect(), top }
}
