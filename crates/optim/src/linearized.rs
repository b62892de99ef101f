//! The linear model of the residuals, on which every least-squares surrogate is built.

use crate::SurrogateFit;
pub use crate::trials::Trials;
use varda_core::internal::vector;
use varda_core::{LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::DampedSystem;

/// r + A·w over the columns of A that are free to move.
pub struct Linearized<T> {
    /// The decomposed system.
    pub system: DampedSystem<T>,
    free: Vec<bool>,
}

impl<T: Real> Linearized<T> {
    /// `blocked(column, slope)` says which columns press on a bound; those are dropped from
    /// `responses`, which is A.
    pub fn new(
        responses: &mut Matrix<T>,
        residuals: &[T],
        scales: &[T],
        blocked: Option<&dyn Fn(usize, T) -> bool>,
    ) -> Result<Self> {
        let mut free = vec![true; responses.cols()];
        if let Some(blocked) = blocked {
            // The gradient of the cost is Aᵀr.
            let mut gradient = vec![T::zero(); free.len()];
            responses.adjoint(residuals, &mut gradient)?;
            for (column, &slope) in gradient.iter().enumerate() {
                free[column] = !blocked(column, slope);
            }
            responses.retain_columns(|column| free[column]);
        }

        let free_scales = scales.iter().zip(&free).filter(|&(_, &free)| free);
        let free_scales = free_scales.map(|(&scale, _)| scale).collect();
        Ok(Self { system: DampedSystem::new(responses, residuals, free_scales)?, free })
    }

    /// What the driver needs to know.
    pub fn fit(&self) -> SurrogateFit {
        let (_, fall) = self.system.solve(T::zero());
        SurrogateFit {
            gradient_norm: Some(self.system.gradient_norm().as_f64()),
            ..SurrogateFit::new(self.system.curvature().as_f64(), fall.as_f64())
        }
    }

    /// The weight of every column, w = −(AᵀA + λ·D²)⁻¹Aᵀr, and the fall that they promise.
    /// A blocked column's weight is zero.
    pub fn solve(&self, penalty: f64) -> (Vec<T>, T) {
        let (free_weights, fall) = self.system.solve(T::of(penalty));

        let mut weights = vec![T::zero(); self.free.len()];
        let free_columns = (0..self.free.len()).filter(|&column| self.free[column]);
        for (column, weight) in free_columns.zip(free_weights) {
            weights[column] = weight;
        }
        (weights, fall)
    }

    /// Moré's scaling: each unknown's scale is the longest that its column has been, and fades
    /// slowly.
    pub fn update_scales(scales: &mut [T], responses: &Matrix<T>) {
        let least = T::min_positive_value().sqrt();
        for (scale, column) in scales.iter_mut().zip(responses.columns()) {
            let faded = *scale * T::of(0.9);
            *scale = faded.max(vector::norm(column)).max(least);
        }
    }
}
