//! MLEF's cost as a function of the preconditioned variable ζ, with its generalised derivatives.
//!
//! The cost is ½|r(w)|² for weights w = w₀ + G·ζ (Eqs. 15 and 17). The residuals r hold the prior's
//! term as well as the misfits, so their increments A are the paper's Z stacked on I. Then Aᵀr is
//! the generalised gradient (Eq. 13), and AᵀA is the generalised Hessian I + ZᵀZ (Eq. 14).

use crate::envar::difference_jacobian;
use std::rc::Rc;
use varda_core::internal::vector;
use varda_core::{Estimate, LinearOperator, Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{Eigen, gram, multiply};
use varda_optim::internal::{Trials, unwatched};
use varda_optim::{Descent, Objective};

/// Where the increments A come from.
pub(super) enum Increments<'a, T> {
    /// A run for each weight, moved by this much (Eq. 12, where it is 1).
    Differences(T),
    /// A run for each weight, moved by as little as the operator resolves.
    SmallDifferences,
    /// The operator's tangent at the given weights, as in the paper's GRAD.
    Tangent(&'a dyn Fn(&[T]) -> Result<Matrix<T>>),
}

/// What a filter adds to a plain minimisation.
#[derive(Clone, Copy)]
pub(super) struct Forecast<'a, T> {
    /// P^½, which turns weights into a change of the state (Eq. 6).
    pub root: MatrixRef<'a, T>,
    /// How far any variable of the state may move in one iteration.
    pub longest_step: Option<f64>,
}

/// The generalised derivatives with respect to w, at some weights.
pub(super) struct Derivatives<T> {
    weights: Vec<T>,
    /// A. A weight whose runs all failed has a column of zeros.
    pub increments: Matrix<T>,
    /// Whether there is no such weight.
    pub is_whole: bool,
    gradient: Vec<T>,
    hessian: Matrix<T>,
}

/// The cost in ζ, as a line-search minimiser sees it.
pub(super) struct Generalized<'a, T> {
    /// The weights that were run last.
    pub at: Trials<'a, T>,
    /// G, the inverse root of the Hessian at w₀.
    pub preconditioner: Matrix<T>,
    /// w₀.
    origin: Vec<T>,
    increments: Increments<'a, T>,
    forecast: Option<Forecast<'a, T>>,
    /// Kept because they cost a run for each weight.
    latest: Option<Rc<Derivatives<T>>>,
}

impl<'a, T: Real> Generalized<'a, T> {
    /// Call [`Self::precondition`] before the first descent.
    pub fn new(
        at: Trials<'a, T>,
        increments: Increments<'a, T>,
        forecast: Option<Forecast<'a, T>>,
    ) -> Self {
        let origin = at.point.clone();
        Self { at, preconditioner: Matrix::default(), origin, increments, forecast, latest: None }
    }

    /// Sets w₀ and G (Eq. 15), and returns the fall ½|G·∇J|² that a Newton step promises.
    pub fn precondition(&mut self, weights: &[T]) -> Result<T> {
        let derivatives = self.derivatives(weights)?;
        let Derivatives { gradient, hessian, .. } = &*derivatives;
        let eigen = Eigen::new(hessian.view())?;
        let rounding = eigen.values[weights.len() - 1] * T::epsilon();

        self.origin = weights.to_vec();
        self.preconditioner = eigen.map(|curvature| {
            if self.forecast.is_some() {
                // I + ZᵀZ is at least the identity, but for rounding.
                curvature.max(T::one()).sqrt().recip()
            } else if curvature > rounding {
                curvature.sqrt().recip()
            } else {
                // Nothing depends on this direction, so no step is taken along it.
                T::zero()
            }
        });

        let mut preconditioned = gradient.clone();
        self.preconditioner.tangent(gradient, &mut preconditioned)?;
        Ok(vector::half_square(&preconditioned))
    }

    /// Descends from ζ = 0 (Algorithms 1 and 2). The estimate's mean is w, not ζ.
    pub fn descend(&mut self, descent: Descent) -> Result<Estimate<T>> {
        let start = vec![T::zero(); self.origin.len()];
        let found = descent.minimize_monitored(self, &start, &mut unwatched)?;
        let weights = self.weights(found.mean())?;
        Ok(found.with_mean(weights))
    }

    /// Descends by BFGS from the identity (Algorithm 2), and also returns the root of its inverse
    /// Hessian in w. That is (G·H·G)^½, where H is the one in ζ.
    pub fn descend_with_root(&mut self, descent: Descent) -> Result<(Estimate<T>, Matrix<T>)> {
        let start = vec![T::zero(); self.origin.len()];
        let mut identity = |_: &mut [T]| {};
        let (found, pairs) =
            descent.minimize_preconditioned(self, &start, &mut identity, &mut unwatched)?;

        let mut product = self.preconditioner.clone();
        for column in product.columns_mut() {
            pairs.apply(&identity, column)?;
        }
        let covariance = multiply(self.preconditioner.view(), product.view());
        let root = Eigen::new(covariance.view())?.map(|variance| variance.max(T::zero()).sqrt());

        let weights = self.weights(found.mean())?;
        Ok((found.with_mean(weights), root))
    }

    /// w = w₀ + G·ζ, kept inside the bounds.
    fn weights(&self, zeta: &[T]) -> Result<Vec<T>> {
        let mut weights = self.origin.clone();
        self.preconditioner.tangent(zeta, &mut weights)?;
        vector::add_scaled(&mut weights, T::one(), &self.origin);
        if let Some(bounds) = self.at.bounds {
            bounds.clamp(&mut weights);
        }
        Ok(weights)
    }

    /// Eqs. 13 and 14. A weight that presses on a bound, or whose runs fail, takes no part.
    pub fn derivatives(&mut self, weights: &[T]) -> Result<Rc<Derivatives<T>>> {
        self.at.move_to(weights)?;
        if let Some(known) = self.latest.as_ref().filter(|known| known.weights == weights) {
            return Ok(known.clone());
        }

        let (increments, is_whole) = match self.increments {
            Increments::Differences(length) => difference_jacobian(&mut self.at, Some(length))?,
            Increments::SmallDifferences => difference_jacobian(&mut self.at, None)?,
            Increments::Tangent(tangent) => (tangent(weights)?, true),
        };
        let mut gradient = weights.to_vec();
        increments.adjoint(&self.at.residuals, &mut gradient)?;
        let mut hessian = gram(increments.view());

        for (weight, slope) in gradient.iter_mut().enumerate() {
            if self.at.is_blocked(weight, *slope) {
                *slope = T::zero();
                hessian.column_mut(weight).fill(T::zero());
                for column in hessian.columns_mut() {
                    column[weight] = T::zero();
                }
            }
        }

        let weights = weights.to_vec();
        let derivatives = Rc::new(Derivatives { weights, increments, is_whole, gradient, hessian });
        self.latest = Some(derivatives.clone());
        Ok(derivatives)
    }
}

impl<T: Real> Objective<T> for Generalized<'_, T> {
    /// The gradient in ζ is G·∇J. Eq. 18 as printed lacks G on its second term.
    fn evaluate(&mut self, zeta: &[T], gradient: &mut [T]) -> Result<T> {
        let derivatives = self.derivatives(&self.weights(zeta)?)?;
        self.preconditioner.tangent(&derivatives.gradient, gradient)?;
        Ok(self.at.cost)
    }

    fn cost(&mut self, zeta: &[T]) -> Result<T> {
        self.at.move_to(&self.weights(zeta)?)?;
        Ok(self.at.cost)
    }

    /// G·∇²J·G·v.
    fn hessian_product(&mut self, zeta: &[T], _: &[T], v: &[T], product: &mut [T]) -> Result<()> {
        let derivatives = self.derivatives(&self.weights(zeta)?)?;
        let mut curved = v.to_vec();
        self.preconditioner.tangent(v, product)?;
        derivatives.hessian.tangent(product, &mut curved)?;
        self.preconditioner.tangent(&curved, product)
    }

    fn longest_step(&self, direction: &[T]) -> f64 {
        let Some(Forecast { root, longest_step: Some(longest) }) = self.forecast else {
            return f64::INFINITY;
        };

        // A unit step moves the state by P^½·G·d (Eq. 17). G is symmetric.
        let columns = self.preconditioner.columns();
        let weights: Vec<T> = columns.map(|column| vector::dot(column, direction)).collect();
        let change = |variable| vector::dot(&root.row(variable), &weights).abs().as_f64();
        longest / (0..root.rows()).map(change).fold(0.0, f64::max)
    }

    fn resolution(&self) -> f64 {
        self.at.operator.resolution()
    }

    fn runs(&self) -> Option<usize> {
        let (runs, _) = self.at.runs;
        Some(runs)
    }
}
