use crate::factor::{Cholesky, Eigen};
use crate::product::gram_and_product;
use crate::spectral::Spectral;
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result, Seed};

/// From this many columns on, a Cholesky factor for each penalty costs less than one set of eigenvectors.
const WIDE: usize = 64;

/// The Gram matrix serves if its smallest eigenvalue is above this share of its largest. That eigenvalue then keeps
/// 8 digits in `f64`. In `f32` it keeps 2, as many as differences give it.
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
pub struct DampedSystem<T>(Form<T>);

#[derive(Clone, Debug)]
enum Form<T> {
    Spectral(Spectral<T>),
    Normal { gram: Matrix<T>, gradient: Vec<T>, curvature: T, scales: Vec<T> },
}

fn shifted<T: Real>(gram: &Matrix<T>, shift: T) -> Option<Cholesky<T>> {
    let mut matrix = gram.clone();
    (0..matrix.cols()).for_each(|k| matrix[(k, k)] += shift);
    Cholesky::new(matrix.view())
}

/// The largest eigenvalue, from below, by the power method.
fn top<T: Real>(gram: &Matrix<T>) -> T {
    let (mut along, mut length) = (Seed::new(0).stream().normals::<T>(gram.cols()), T::one());
    for _ in 0..16 {
        along = gram.columns().map(|column| vector::dot(column, &along)).collect();
        length = along.iter().fold(T::zero(), |length, &value| length.hypot(value));
        vector::scale(&mut along, length.recip());
    }
    length
}

impl<T: Real> DampedSystem<T> {
    /// `scales` is D's diagonal.
    pub fn new(a: &Matrix<T>, r: &[T], scales: Vec<T>) -> Result<Self> {
        if a.cols() < WIDE {
            return Spectral::new(a, r, scales).map(Form::Spectral).map(Self);
        }
        let (gram, gradient) = normal_equations(a.view(), r, &scales);
        let curvature = top(&gram);
        Ok(Self(match shifted(&gram, -curvature * least_share()) {
            Some(_) => Form::Normal { gram, gradient, curvature, scales },
            None => Form::Spectral(Spectral::by_qr(a, r, scales)?),
        }))
    }

    /// About the largest eigenvalue: the scale that a penalty is measured against.
    pub fn curvature(&self) -> T {
        match &self.0 {
            Form::Spectral(spectral) => spectral.curvature(),
            Form::Normal { curvature, .. } => *curvature,
        }
    }

    /// The length of the gradient, in the units of D.
    pub fn gradient_norm(&self) -> T {
        match &self.0 {
            Form::Spectral(spectral) => spectral.gradient_norm(),
            Form::Normal { gradient, .. } => vector::norm(gradient),
        }
    }

    /// The minimiser w, and how far the minimum, with its penalty term, lies below ½|r|².
    pub fn solve(&self, penalty: T) -> (Vec<T>, T) {
        let (gram, gradient, scales) = match &self.0 {
            Form::Spectral(spectral) => return (spectral.solve(penalty), spectral.fall(penalty)),
            Form::Normal { gram, gradient, scales, .. } => (gram, gradient, scales),
        };
        // Only a penalty that overflows has no factor, and its step is zero.
        let Some(factor) = shifted(gram, penalty) else {
            return (vec![T::zero(); scales.len()], T::zero());
        };
        let mut w = gradient.clone();
        factor.forward(&mut w);
        let fall = vector::half_square(&w);
        factor.backward(&mut w);
        vector::update(&mut w, scales, |w, scale| -w / scale);
        (w, fall)
    }

    /// The ensemble transform (I + AᵀA/penalty)^(−1/2). No direction shrinks more than a hundredfold at once.
    pub fn shrinkage(&self, penalty: T) -> Result<Matrix<T>> {
        let shrink =
            |value: T| (penalty / (penalty + value.max(T::zero()))).max(T::of(1e-4)).sqrt();
        match &self.0 {
            Form::Spectral(spectral) => Ok(spectral.map(shrink)),
            Form::Normal { gram, .. } => Ok(Eigen::new(gram.view())?.map(shrink)),
        }
    }
}
