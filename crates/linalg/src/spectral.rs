use crate::backend::{self, View};
use crate::damped::{least_share, normal_equations};
use crate::factor::{Eigen, breakdown};
use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result, Uncertainty};

/// The damped system of [`DampedSystem`](crate::damped::DampedSystem) along its eigenvectors, which serve any penalty.
///
/// They come from the Gram matrix where that loses few digits, and from a QR factorisation otherwise.
#[derive(Clone, Debug)]
pub struct Spectral<T> {
    /// Of D⁻¹AᵀA·D⁻¹.
    eigen: Eigen<T>,
    /// The gradient D⁻¹Aᵀr along each eigenvector.
    slopes: Vec<T>,
    scales: Vec<T>,
}

impl<T: Real> Spectral<T> {
    /// `scales` is D's diagonal.
    pub fn new(a: &Matrix<T>, r: &[T], scales: Vec<T>) -> Result<Self> {
        let (gram, gradient) = normal_equations(a.view(), r, &scales);
        let sound =
            |e: &Eigen<T>| e.values.last().is_none_or(|&top| e.values[0] > top * least_share());
        let Some(eigen) = Eigen::new(gram.view()).ok().filter(sound) else {
            return Self::by_qr(a, r, scales);
        };
        let slopes =
            eigen.vectors.columns().map(|direction| vector::dot(direction, &gradient)).collect();
        Ok(Self { eigen, slopes, scales })
    }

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
        let [left, values, right] = backend::singular(square).ok_or_else(breakdown)?;
        let slopes = left
            .chunks(size)
            .zip(&values)
            .rev()
            .map(|(u, &s)| s * vector::dot(u, triangle.column(size)));
        let vectors = Matrix::from_columns(&right.chunks(size).rev().collect::<Vec<_>>())?;
        let eigen = Eigen { values: values.iter().rev().map(|&s| s * s).collect(), vectors };
        Ok(Self { eigen, slopes: slopes.collect(), scales })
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

    /// Directions whose singular value is lost in rounding take no part in a step.
    fn inverse(&self, value: T, penalty: T) -> T {
        let lost = value + penalty <= self.curvature() * (T::epsilon() * T::of(4.0)).powi(2);
        if lost { T::zero() } else { (value + penalty).recip() }
    }

    /// The minimiser w.
    pub fn solve(&self, penalty: T) -> Vec<T> {
        let mut w = vec![T::zero(); self.scales.len()];
        for ((direction, &value), &slope) in
            self.eigen.vectors.columns().zip(&self.eigen.values).zip(&self.slopes)
        {
            vector::add_scaled(&mut w, -slope * self.inverse(value, penalty), direction);
        }
        vector::update(&mut w, &self.scales, |w, scale| w / scale);
        w
    }

    /// How far the minimum, with its penalty term, lies below ½|r|².
    pub fn fall(&self, penalty: T) -> T {
        let terms = self
            .eigen
            .values
            .iter()
            .zip(&self.slopes)
            .map(|(&value, &s)| s * self.inverse(value, penalty) * s);
        terms.sum::<T>() * T::of(0.5)
    }

    /// (AᵀA)⁻¹ as error bars. Directions that A, with its relative `noise`, cannot see are reported as flat.
    pub fn uncertainty(a: &Matrix<T>, noise: f64) -> Result<Uncertainty<T>> {
        let lengths = a
            .columns()
            .map(vector::norm)
            .map(|length| if length.is_normal() { length } else { T::one() });
        let system = Self::new(a, &vec![T::zero(); a.rows()], lengths.collect())?;
        let floor = system.curvature().max(T::one()) * T::of(noise * noise);
        let flat_count = system.eigen.values.iter().take_while(|&&value| value <= floor).count();
        let mut all = system.eigen.scaled_vectors(|value| value.max(floor).sqrt().recip());
        all.columns_mut().for_each(|column| {
            vector::update(column, &system.scales, |entry, scale| entry / scale)
        });
        let mut flat = all.view().column_range(0..flat_count).to_matrix();
        // At unit length in these scales, a flat direction compares with the sd of a well-determined unknown.
        vector::scale(flat.as_mut_slice(), floor.sqrt());
        let factor: MatrixRef<T> = all.view().column_range(flat_count..a.cols());
        Uncertainty::new(factor.to_matrix()).with_flat_directions(flat, &system.scales)
    }
}
