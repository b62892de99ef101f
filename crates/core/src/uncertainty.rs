use crate::internal::{require, vector};
use crate::{LinearOperator, Matrix, MatrixRef, PosteriorErrors, Real, Result};

/// A posterior covariance F·Fᵀ, and the directions along which the cost is flat.
#[derive(Clone, Debug, PartialEq)]
pub struct Uncertainty<T> {
    pub(crate) factor: Matrix<T>,
    pub(crate) flat: Matrix<T>,
    pub(crate) undetermined: Vec<bool>,
    pub(crate) sampled: bool,
}

/// A share of a flat direction above this is real, not rounding.
const INVOLVED: f64 = 1e-3;

/// So many columns go through a linear map at once.
const BLOCK: usize = 32;

impl<T: Real> Uncertainty<T> {
    /// The covariance `factor`·`factor`ᵀ.
    pub fn new(factor: Matrix<T>) -> Self {
        Self {
            flat: Matrix::zeros(factor.rows(), 0),
            undetermined: vec![false; factor.rows()],
            factor,
            sampled: false,
        }
    }

    /// The sample covariance of an ensemble, a member a column.
    pub fn from_ensemble(members: MatrixRef<T>) -> Result<Self> {
        Ok(Self::new(sample_root(members)?).into_sampled())
    }

    /// Adds directions, one a column, along which the cost does not change. Any unknown that takes
    /// part in one is undetermined. `sensitivities` says how strongly the cost responds to each
    /// unknown, to compare their parts.
    pub fn with_flat_directions(mut self, flat: Matrix<T>, sensitivities: &[T]) -> Result<Self> {
        require::length("a flat direction", flat.rows(), self.factor.rows())?;
        require::length("the list of sensitivities", sensitivities.len(), flat.rows())?;
        for direction in flat.columns() {
            let parts: Vec<T> =
                direction.iter().zip(sensitivities).map(|(&d, &s)| (d * s).abs()).collect();
            let least = vector::norm(&parts) * T::of(INVOLVED);
            for (undetermined, part) in self.undetermined.iter_mut().zip(parts) {
                *undetermined |= part > least;
            }
        }
        Ok(Self { flat, ..self })
    }

    /// Marks the covariance as a sample's, which has sampling noise and may miss directions.
    #[must_use]
    pub fn into_sampled(self) -> Self {
        Self { sampled: true, ..self }
    }

    /// Whether it comes from a sample, and not from the whole Hessian.
    pub fn is_sampled(&self) -> bool {
        self.sampled
    }

    /// F, with a row for each unknown.
    pub fn factor(&self) -> MatrixRef<'_, T> {
        self.factor.view()
    }

    /// The sd of each unknown, or `None` if the data leave it undetermined.
    pub fn sd(&self) -> Vec<Option<T>> {
        row_squares(self.factor.view())
            .into_iter()
            .zip(&self.undetermined)
            .map(|(variance, &undetermined)| (!undetermined).then_some(variance.sqrt()))
            .collect()
    }

    /// The correlation of two unknowns, or `None` if either is out of range, undetermined or
    /// certain.
    pub fn correlation(&self, first: usize, second: usize) -> Option<T> {
        if *self.undetermined.get(first)? || *self.undetermined.get(second)? {
            return None;
        }
        let first = self.factor().row(first);
        let second = self.factor().row(second);
        let correlation =
            vector::dot(&first, &second) / (vector::norm(&first) * vector::norm(&second));
        correlation.is_finite().then_some(correlation)
    }

    /// The sd of the total Σ weight·x, or `None` if the data leave it undetermined.
    pub fn sd_of_total(&self, weights: &[T]) -> Result<Option<T>> {
        PosteriorErrors::total_sd(self, weights)
    }

    /// The sd of each output of a linear map of the unknowns, such as a linearised forecast. It is
    /// `None` for an output that moves along a flat direction.
    pub fn sd_of(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>> {
        let variances = mapped_squares(map, self.factor.view())?;
        let drifts = mapped_squares(map, self.flat.view())?;
        let determined_sd = |(variance, drift): (T, T)| {
            let sd = variance.sqrt();
            (drift.sqrt() <= sd * T::of(INVOLVED)).then_some(sd)
        };
        Ok(variances.into_iter().zip(drifts).map(determined_sd).collect())
    }
}

/// The members' anomalies over √(N − 1): a root of their sample covariance.
pub fn sample_root<T: Real>(members: MatrixRef<T>) -> Result<Matrix<T>> {
    require::at_least("the number of members", members.cols(), 2)?;
    require::finite("the ensemble", members.as_slice())?;

    let mean = members.mean();
    let scale = T::of(members.cols() as f64 - 1.0).sqrt();
    let mut root = members.to_matrix();
    for member in root.columns_mut() {
        vector::update(member, &mean, |value, mean| (value - mean) / scale);
    }
    Ok(root)
}

/// The diagonal of F·Fᵀ.
fn row_squares<T: Real>(factor: MatrixRef<T>) -> Vec<T> {
    let mut sums = vec![T::zero(); factor.rows()];
    add_row_squares(&mut sums, factor);
    sums
}

fn add_row_squares<T: Real>(sums: &mut [T], factor: MatrixRef<T>) {
    for column in factor.columns() {
        vector::update(sums, column, |sum, entry| sum + entry * entry);
    }
}

/// The diagonal of H·F·FᵀHᵀ, for the linear map H.
fn mapped_squares<T: Real>(map: &dyn LinearOperator<T>, factor: MatrixRef<T>) -> Result<Vec<T>> {
    let mut sums = vec![T::zero(); map.dimensions().outputs];
    for block in factor.blocks(BLOCK) {
        let mut mapped = Matrix::zeros(sums.len(), block.cols());
        map.tangent_many(block, mapped.view_mut())?;
        add_row_squares(&mut sums, mapped.view());
    }
    Ok(sums)
}
