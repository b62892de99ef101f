//! The damped least-squares solve.

use crate::factor::{Cholesky, Eigen, add_to_diagonal};
use crate::product::gram_and_product;
use crate::spectral::Spectral;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result, Seed};

/// From this many columns on, a Cholesky factor for each penalty costs less than one set of
/// eigenvectors.
const WIDE: usize = 64;

/// The Gram matrix serves if its smallest eigenvalue is above this share of its largest. That
/// eigenvalue then keeps 8 digits in `f64`. In `f32` it keeps 2, as many as differences give it.
pub(crate) fn least_share<T: Real>() -> T {
    (T::epsilon() * T::of(100.0)).max(T::of(1.5e-8))
}

/// D⁻¹AᵀA·D⁻¹ and D⁻¹Aᵀr.
pub(crate) fn normal_equations<T: Real>(
    a: MatrixRef<T>,
    r: &[T],
    scales: &[T],
) -> (Matrix<T>, Vec<T>) {
    let (mut gram, mut gradient) = gram_and_product(a, r);
    for (column, &scale) in gram.columns_mut().zip(scales) {
        vector::update(column, scales, |entry, other| entry / scale / other);
    }
    vector::update(&mut gradient, scales, |slope, scale| slope / scale);
    (gram, gradient)
}

/// min ½|r + A·w|² + ½·penalty·|D·w|², set up once and then solved for any penalty. D is diagonal.
///
/// This is the solve of Levenberg-Marquardt and of the iterative ensemble methods.
#[derive(Clone, Debug)]
pub struct DampedSystem<T> {
    form: Form<T>,
}

#[derive(Clone, Debug)]
enum Form<T> {
    Spectral(Spectral<T>),
    /// The [`normal_equations`], for a wide system that is well conditioned.
    Normal {
        gram: Matrix<T>,
        gradient: Vec<T>,
        curvature: T,
        scales: Vec<T>,
    },
}

/// The factor of G + shift·I, if that is positive definite.
fn shifted_factor<T: Real>(gram: &Matrix<T>, shift: T) -> Option<Cholesky<T>> {
    let mut matrix = gram.clone();
    add_to_diagonal(&mut matrix, shift);
    Cholesky::new(matrix.view())
}

/// From below, by the power method.
fn largest_eigenvalue<T: Real>(gram: &Matrix<T>) -> T {
    let mut direction = Seed::new(0).stream().normals::<T>(gram.cols());
    let mut length = T::one();
    for _ in 0..16 {
        direction = gram.columns().map(|column| vector::dot(column, &direction)).collect();
        // A plain sum of squares might overflow.
        length = direction.iter().fold(T::zero(), |length, &value| length.hypot(value));
        vector::scale(&mut direction, length.recip());
    }
    length
}

impl<T: Real> DampedSystem<T> {
    /// `scales` is D's diagonal.
    pub fn new(a: &Matrix<T>, r: &[T], scales: Vec<T>) -> Result<Self> {
        if a.cols() < WIDE {
            return Ok(Self { form: Form::Spectral(Spectral::new(a, r, scales)?) });
        }

        let (gram, gradient) = normal_equations(a.view(), r, &scales);
        let curvature = largest_eigenvalue(&gram);
        // G − s·I has a factor just if every eigenvalue of G is above s.
        let form = if shifted_factor(&gram, -curvature * least_share()).is_some() {
            Form::Normal { gram, gradient, curvature, scales }
        } else {
            Form::Spectral(Spectral::by_qr(a, r, scales)?)
        };
        Ok(Self { form })
    }

    /// About the largest eigenvalue: the scale that a penalty is measured against.
    pub fn curvature(&self) -> T {
        match &self.form {
            Form::Spectral(spectral) => spectral.curvature(),
            Form::Normal { curvature, .. } => *curvature,
        }
    }

    /// The length of the gradient, in the units of D.
    pub fn gradient_norm(&self) -> T {
        match &self.form {
            Form::Spectral(spectral) => spectral.gradient_norm(),
            Form::Normal { gradient, .. } => vector::norm(gradient),
        }
    }

    /// The minimiser w, and how far the minimum, with its penalty term, lies below ½|r|².
    pub fn solve(&self, penalty: T) -> (Vec<T>, T) {
        let (gram, gradient, scales) = match &self.form {
            Form::Spectral(spectral) => return (spectral.solve(penalty), spectral.fall(penalty)),
            Form::Normal { gram, gradient, scales, .. } => (gram, gradient, scales),
        };
        // Only a penalty that overflows has no factor, and its step is zero.
        let Some(factor) = shifted_factor(gram, penalty) else {
            return (vec![T::zero(); scales.len()], T::zero());
        };

        // With L·Lᵀ = G + penalty·I, D·w = −L⁻ᵀL⁻¹g, and the fall is ½|L⁻¹g|².
        let mut w = gradient.clone();
        factor.forward(&mut w);
        let fall = vector::half_square(&w);
        factor.backward(&mut w);
        vector::update(&mut w, scales, |w, scale| -w / scale);
        (w, fall)
    }

    /// The ensemble transform (I + AᵀA/penalty)^(−1/2). No direction shrinks more than a
    /// hundredfold at once.
    pub fn shrinkage(&self, penalty: T) -> Result<Matrix<T>> {
        let shrink =
            |value: T| (penalty / (penalty + value.max(T::zero()))).max(T::of(1e-4)).sqrt();
        match &self.form {
            Form::Spectral(spectral) => Ok(spectral.map(shrink)),
            Form::Normal { gram, .. } => Ok(Eigen::new(gram.view())?.map(shrink)),
        }
    }
}
