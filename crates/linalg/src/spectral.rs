//! The damped least-squares solve along eigenvectors.

use crate::backend::{self, Singular, View};
use crate::damped::{least_share, normal_equations};
use crate::factor::{Eigen, breakdown};
use varda_core::internal::vector;
use varda_core::{Matrix, Real, Result, Uncertainty};

/// The damped system of [`DampedSystem`](crate::damped::DampedSystem) along its eigenvectors, which
/// serve any penalty.
///
/// They come from the Gram matrix where that loses few digits, and from a QR factorisation
/// otherwise.
#[derive(Clone, Debug)]
pub struct Spectral<T> {
    /// Of D⁻¹AᵀA·D⁻¹.
    eigen: Eigen<T>,
    /// The gradient D⁻¹Aᵀr along each eigenvector.
    slopes: Vec<T>,
    scales: Vec<T>,
}

fn is_well_conditioned<T: Real>(rising_values: &[T]) -> bool {
    rising_values.last().is_none_or(|&largest| rising_values[0] > largest * least_share())
}

impl<T: Real> Spectral<T> {
    /// `scales` is D's diagonal.
    pub fn new(a: &Matrix<T>, r: &[T], scales: Vec<T>) -> Result<Self> {
        let (gram, gradient) = normal_equations(a.view(), r, &scales);
        let eigen = match Eigen::new(gram.view()) {
            Ok(eigen) if is_well_conditioned(&eigen.values) => eigen,
            _ => return Self::by_qr(a, r, scales),
        };
        let slopes =
            eigen.vectors.columns().map(|direction| vector::dot(direction, &gradient)).collect();
        Ok(Self { eigen, slopes, scales })
    }

    /// Without the Gram matrix, which would square A's condition number.
    pub(crate) fn by_qr(a: &Matrix<T>, r: &[T], scales: Vec<T>) -> Result<Self> {
        let size = a.cols();
        // The triangle of [A·D⁻¹ r] holds R and Qᵀr. Rows of zeros make it square.
        let entry = |row: usize, col: usize| match (row < a.rows(), col < size) {
            (true, true) => a[(row, col)] / scales[col],
            (true, false) => r[row],
            _ => T::zero(),
        };
        let joined = Matrix::from_fn(a.rows().max(size + 1), size + 1, entry);
        if !vector::all_finite(joined.as_slice()) {
            return Err(breakdown());
        }
        let triangle =
            Matrix::from_vec(backend::triangle(View::of(joined.view())), size + 1, size + 1)?;
        let square = View::rows(triangle.view().column_range(0..size), 0..size);

        // With R = U·Σ·Vᵀ, the eigenpairs are Σ² and V, and the slopes are Σ·Uᵀ·Qᵀr.
        let Singular { left, values, right } = backend::singular(square).ok_or_else(breakdown)?;
        let slope = |(u, &value): (&[T], &T)| value * vector::dot(u, triangle.column(size));
        let slopes = left.chunks(size).zip(&values).rev().map(slope).collect();
        let eigen = Eigen {
            values: values.iter().rev().map(|&value| value * value).collect(),
            vectors: Matrix::from_columns(&right.chunks(size).rev().collect::<Vec<_>>())?,
        };
        Ok(Self { eigen, slopes, scales })
    }

    /// The largest eigenvalue: the scale that a penalty is measured against.
    pub fn curvature(&self) -> T {
        self.eigen.values.last().copied().unwrap_or_default()
    }

    /// A function of the matrix D⁻¹AᵀA·D⁻¹.
    pub fn map(&self, function: impl Fn(T) -> T) -> Matrix<T> {
        self.eigen.map(function)
    }

    /// The length of the gradient, in the units of D.
    pub fn gradient_norm(&self) -> T {
        vector::norm(&self.slopes)
    }

    /// 1/(value + penalty). Directions whose singular value is lost in rounding get 0, and so take
    /// no part in a step.
    fn inverse(&self, value: T, penalty: T) -> T {
        let lost = value + penalty <= self.curvature() * (T::epsilon() * T::of(4.0)).powi(2);
        if lost { T::zero() } else { (value + penalty).recip() }
    }

    /// The minimiser w.
    pub fn solve(&self, penalty: T) -> Vec<T> {
        let mut w = vec![T::zero(); self.scales.len()];
        for (k, direction) in self.eigen.vectors.columns().enumerate() {
            let along = -self.slopes[k] * self.inverse(self.eigen.values[k], penalty);
            vector::add_scaled(&mut w, along, direction);
        }
        vector::update(&mut w, &self.scales, |w, scale| w / scale);
        w
    }

    /// How far the minimum, with its penalty term, lies below ½|r|².
    pub fn fall(&self, penalty: T) -> T {
        let term = |(&value, &slope): (&T, &T)| slope * self.inverse(value, penalty) * slope;
        self.eigen.values.iter().zip(&self.slopes).map(term).sum::<T>() * T::of(0.5)
    }

    /// (AᵀA)⁻¹ as error bars. Directions that A, with its relative `noise`, cannot see are reported
    /// as flat.
    pub fn uncertainty(a: &Matrix<T>, noise: f64) -> Result<Uncertainty<T>> {
        // With columns of unit length, what counts as flat does not depend on the unknowns' units.
        let lengths = a.columns().map(vector::norm);
        let scales = lengths.map(|length| if length.is_normal() { length } else { T::one() });
        let system = Self::new(a, &vec![T::zero(); a.rows()], scales.collect())?;
        let floor = system.curvature().max(T::one()) * T::of(noise * noise);
        let flat_count = system.eigen.values.iter().take_while(|&&value| value <= floor).count();

        // D⁻¹·V·Λ^(−1/2) is a root of (AᵀA)⁻¹. Its flat directions come first.
        let mut root = system.eigen.scaled_vectors(|value| value.max(floor).sqrt().recip());
        for column in root.columns_mut() {
            vector::update(column, &system.scales, |entry, scale| entry / scale);
        }
        let determined = root.view().column_range(flat_count..a.cols()).to_matrix();
        let mut flat = root.view().column_range(0..flat_count).to_matrix();
        // At unit length in these scales, a flat direction compares with the sd of a
        // well-determined unknown.
        vector::scale(flat.as_mut_slice(), floor.sqrt());
        Uncertainty::new(determined).with_flat_directions(flat, &system.scales)
    }
}
