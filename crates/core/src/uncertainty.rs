use crate::internal::{require, vector};
use crate::{LinearOperator, Matrix, MatrixRef, Real, Result, SparseMatrix};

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

    /// Adds directions, one a column, along which the cost does not change. Any unknown that takes part in one is
    /// undetermined. `sensitivities` says how strongly the cost responds to each unknown, to compare their parts.
    pub fn with_flat_directions(mut self, flat: Matrix<T>, sensitivities: &[T]) -> Result<Self> {
        require::length("a flat direction", flat.rows(), self.factor.rows())?;
        require::length("the list of sensitivities", sensitivities.len(), flat.rows())?;
        for direction in flat.columns() {
            let parts: Vec<T> =
                direction.iter().zip(sensitivities).map(|(&d, &s)| (d * s).abs()).collect();
            let least = vector::norm(&parts) * T::of(INVOLVED);
            self.undetermined.iter_mut().zip(parts).for_each(|(flag, part)| *flag |= part > least);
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
        let sd = row_lengths(&self.factor);
        sd.into_iter()
            .zip(&self.undetermined)
            .map(|(sd, &undetermined)| (!undetermined).then_some(sd))
            .collect()
    }

    /// The correlation of two unknowns, or `None` if either is out of range, undetermined or certain.
    pub fn correlation(&self, first: usize, second: usize) -> Option<T> {
        if *self.undetermined.get(first)? || *self.undetermined.get(second)? {
            return None;
        }
        let (a, b) = (self.factor().row(first), self.factor().row(second));
        Some(vector::dot(&a, &b) / (vector::norm(&a) * vector::norm(&b)))
            .filter(|value| value.is_finite())
    }

    /// The sd of the total Σ weight·x, or `None` if the data leave it undetermined.
    pub fn sd_of_total(&self, weights: &[T]) -> Result<Option<T>> {
        Ok(self.sd_of(&SparseMatrix::from_rows(
            weights.len(),
            [weights.iter().copied().enumerate()],
        )?)?[0])
    }

    /// The sd of each output of a linear map of the unknowns, such as a linearised forecast. It is `None`
    /// for an output that moves along a flat direction.
    pub fn sd_of(&self, map: &dyn LinearOperator<T>) -> Result<Vec<Option<T>>> {
        let lengths = |directions: MatrixRef<T>| -> Result<Vec<T>> {
            let mut sums = vec![T::zero(); map.dimensions().outputs];
            for block in directions.blocks(32) {
                let mut mapped = Matrix::zeros(sums.len(), block.cols());
                map.tangent_many(block, mapped.view_mut())?;
                mapped
                    .columns()
                    .for_each(|column| vector::update(&mut sums, column, |sum, x| sum + x * x));
            }
            Ok(sums.into_iter().map(T::sqrt).collect())
        };
        let (sd, drift) = (lengths(self.factor.view())?, lengths(self.flat.view())?);
        Ok(sd
            .into_iter()
            .zip(drift)
            .map(|(sd, drift)| (drift <= sd * T::of(INVOLVED)).then_some(sd))
            .collect())
    }
}

/// The members' anomalies over √(N − 1): a root of their sample covariance.
pub fn sample_root<T: Real>(members: MatrixRef<T>) -> Result<Matrix<T>> {
    require::at_least("the number of members", members.cols(), 2)?;
    require::finite("the ensemble", members.as_slice())?;
    let (mut root, mean, scale) =
        (members.to_matrix(), members.mean(), T::of(members.cols() as f64 - 1.0).sqrt());
    root.columns_mut()
        .for_each(|member| vector::update(member, &mean, |value, mean| (value - mean) / scale));
    Ok(root)
}

fn row_lengths<T: Real>(matrix: &Matrix<T>) -> Vec<T> {
    let mut sums = vec![T::zero(); matrix.rows()];
    matrix.columns().for_each(|column| vector::update(&mut sums, column, |sum, x| sum + x * x));
    sums.into_iter().map(T::sqrt).collect()
}
