//! MLEF's cost in the preconditioned variable ζ, where w = w₀ + G·ζ and G = (ZᵀZ)^(−1/2) at w₀.
use crate::envar::difference_jacobian;
use varda_core::internal::vector;
use varda_core::{Estimate, LinearOperator, Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{Eigen, gram};
use varda_optim::internal::{Trials, unwatched};
use varda_optim::{Descent, Objective};

/// Z at some weights, from derivatives in place of differences.
pub(super) type Slopes<'a, T> = &'a dyn Fn(&[T]) -> Result<Matrix<T>>;

pub(super) struct Generalized<'a, T> {
    /// The point that was run last.
    pub at: Trials<'a, T>,
    /// The directions P, and how far a variable may move along them in a step.
    pub limit: Option<(MatrixRef<'a, T>, f64)>,
    /// The length of each difference, if it is not to follow the operator's resolution.
    spread: Option<T>,
    slopes: Option<Slopes<'a, T>>,
    /// The weights at which the gradient Zᵀr and the Hessian ZᵀZ were last found, and those.
    known: Option<(Vec<T>, Vec<T>, Matrix<T>)>,
    origin: Vec<T>,
    /// G.
    pub root: Matrix<T>,
}

impl<'a, T: Real> Generalized<'a, T> {
    pub fn new(at: Trials<'a, T>, spread: Option<T>, slopes: Option<Slopes<'a, T>>) -> Self {
        Self {
            origin: at.point.clone(),
            at,
            limit: None,
            spread,
            slopes,
            known: None,
            root: Matrix::default(),
        }
    }

    fn weights(&self, zeta: &[T]) -> Result<Vec<T>> {
        let mut weights = self.origin.clone();
        self.root.tangent(zeta, &mut weights)?;
        vector::add_scaled(&mut weights, T::one(), &self.origin);
        self.at.bounds.inspect(|bounds| bounds.clamp(&mut weights));
        Ok(weights)
    }

    /// The generalised gradient and Hessian. A direction that presses on a bound, or whose runs fail, takes no part.
    fn derivatives(&mut self, weights: &[T]) -> Result<(Vec<T>, Matrix<T>)> {
        self.at.move_to(weights)?;
        if let Some((_, gradient, hessian)) = self.known.as_ref().filter(|known| known.0 == weights)
        {
            return Ok((gradient.clone(), hessian.clone()));
        }
        let mut z = match self.slopes {
            Some(slopes) => slopes(weights)?,
            None => difference_jacobian(&mut self.at, self.spread)?.0,
        };
        let mut gradient = weights.to_vec();
        z.adjoint(&self.at.residuals, &mut gradient)?;
        for (k, slope) in
            gradient.iter_mut().enumerate().filter(|(k, slope)| self.at.is_blocked(*k, **slope))
        {
            *slope = T::zero();
            z.column_mut(k).fill(T::zero());
        }
        let hessian = gram(z.view());
        self.known = Some((weights.to_vec(), gradient.clone(), hessian.clone()));
        Ok((gradient, hessian))
    }

    /// Sets w₀ and G, and returns the fall that a Newton step promises.
    pub fn precondition(&mut self, weights: &[T]) -> Result<T> {
        let (gradient, hessian) = self.derivatives(weights)?;
        let eigen = Eigen::new(hessian.view())?;
        let floor = eigen.values[weights.len() - 1] * T::epsilon();
        // A filter's Hessian is at least the identity, but for rounding.
        let is_filter = self.limit.is_some();
        self.root = eigen.map(|value| match is_filter {
            true => value.max(T::one()).sqrt().recip(),
            false if value > floor => value.sqrt().recip(),
            false => T::zero(),
        });
        self.origin = weights.to_vec();
        let mut scaled = gradient.clone();
        self.root.tangent(&gradient, &mut scaled)?;
        Ok(vector::half_square(&scaled))
    }

    /// Descends from w₀. The estimate's mean is in weights.
    pub fn descend(&mut self, descent: Descent) -> Result<Estimate<T>> {
        let start = vec![T::zero(); self.origin.len()];
        let found = descent.minimize_monitored(self, &start, &mut unwatched)?;
        let weights = self.weights(found.mean())?;
        Ok(found.with_mean(weights))
    }
}

impl<T: Real> Objective<T> for Generalized<'_, T> {
    fn evaluate(&mut self, zeta: &[T], gradient: &mut [T]) -> Result<T> {
        let slopes = self.derivatives(&self.weights(zeta)?)?.0;
        self.root.tangent(&slopes, gradient)?;
        Ok(self.at.cost)
    }

    fn cost(&mut self, zeta: &[T]) -> Result<T> {
        self.at.move_to(&self.weights(zeta)?)?;
        Ok(self.at.cost)
    }

    fn hessian_product(&mut self, zeta: &[T], _: &[T], v: &[T], product: &mut [T]) -> Result<()> {
        let (hessian, mut between) = (self.derivatives(&self.weights(zeta)?)?.1, v.to_vec());
        self.root.tangent(v, product)?;
        hessian.tangent(product, &mut between)?;
        self.root.tangent(&between, product)
    }

    fn longest_step(&self, direction: &[T]) -> f64 {
        let Some((directions, longest)) = self.limit.filter(|limit| limit.1.is_finite()) else {
            return f64::INFINITY;
        };
        let weights: Vec<T> =
            self.root.columns().map(|column| vector::dot(column, direction)).collect();
        longest
            / (0..directions.rows())
                .map(|row| vector::dot(&directions.row(row), &weights).abs().as_f64())
                .fold(0.0, f64::max)
    }

    fn resolution(&self) -> f64 {
        self.at.operator.resolution()
    }

    fn runs(&self) -> Option<usize> {
        Some(self.at.runs.0)
    }
}
