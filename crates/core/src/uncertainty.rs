//! Error bars that are held as a root of the posterior covariance.

mod unexplored;

use crate::internal::{require, vector};
use crate::{Gaussian, LinearOperator, Matrix, MatrixRef, PosteriorErrors, Real, Result, Seed};
use std::sync::Arc;
use unexplored::Unexplored;

/// A posterior covariance F·Fᵀ, and the directions along which the cost is flat.
///
/// F comes from a Hessian ([`new`](Self::new)), from an ensemble
/// ([`from_ensemble`](Self::from_ensemble)), or from the prior and the few directions that a method
/// explored ([`narrowed`](Self::narrowed)).
#[derive(Clone, Debug, PartialEq)]
pub struct Uncertainty<T> {
    /// The columns of F that are stored.
    pub(crate) factor: Matrix<T>,
    pub(crate) flat: Matrix<T>,
    pub(crate) undetermined: Vec<bool>,
    pub(crate) sampled: Sampled<T>,
}

/// Which directions the stored columns sample.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Sampled<T> {
    /// All of them.
    Everything,
    /// Those of an ensemble. The others have no variance.
    Members,
    /// Those that were explored. The others keep the prior's variance.
    Explored(Arc<Unexplored<T>>),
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
            sampled: Sampled::Everything,
        }
    }

    /// The sample covariance of an ensemble, a member a column.
    pub fn from_ensemble(members: MatrixRef<T>) -> Result<Self> {
        Ok(Self::new(sample_root(members)?).into_sampled())
    }

    /// The prior, narrowed only along what was explored: S·(I − Q·Qᵀ)·Sᵀ + S·Q·W·WᵀQᵀSᵀ.
    ///
    /// S is the prior's root. `explored` is Q: k orthonormal columns in the prior's whitened space.
    /// `within` is W: it has k rows, and W·Wᵀ is the posterior covariance of the weights of those
    /// columns. For eigenvectors Q of the whitened Hessian, W is diagonal and holds the inverse
    /// roots of their eigenvalues.
    ///
    /// Unlike an ensemble's, these error bars cannot collapse where nothing was learned. For n
    /// unknowns they take k products with S and the prior's variances, and hold 2n·k numbers. An sd
    /// is resolved down to about √ε of the prior's.
    ///
    /// ```
    /// use varda_core::{Gaussian, Matrix, Uncertainty};
    ///
    /// // The data tell the sum of four unknowns ten times better than the prior does.
    /// let prior = Gaussian::isotropic(vec![0.0_f64; 4], 2.0)?;
    /// let sum = Matrix::from_columns(&[[0.5; 4]])?;
    /// let errors = Uncertainty::narrowed(&prior, sum, Matrix::from_columns(&[[0.1]])?.view())?;
    ///
    /// assert!((errors.sd_of_total(&[1.0; 4])?.unwrap() - 0.4).abs() < 1e-12);
    /// // A difference is as uncertain as it was.
    /// let difference = errors.sd_of_total(&[1.0, -1.0, 0.0, 0.0])?.unwrap();
    /// assert!((difference - 8.0_f64.sqrt()).abs() < 1e-12);
    /// # Ok::<(), varda_core::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the shapes do not fit, a value is not finite, or the columns are not orthonormal.
    pub fn narrowed(
        prior: &Gaussian<T>,
        explored: Matrix<T>,
        within: MatrixRef<T>,
    ) -> Result<Self> {
        require::length("a column of the weights' factor", within.rows(), explored.cols())?;
        require::finite("the weights' factor", within.as_slice())?;
        let (unexplored, directions) = Unexplored::new(prior, explored)?;

        let mut factor = Matrix::zeros(prior.size(), within.cols());
        directions.tangent_many(within, factor.view_mut())?;
        if unexplored.explored() == unexplored.rank() {
            return Ok(Self::new(factor));
        }
        Ok(Self { sampled: Sampled::Explored(Arc::new(unexplored)), ..Self::new(factor) })
    }

    fn unexplored(&self) -> Option<&Unexplored<T>> {
        match &self.sampled {
            Sampled::Explored(unexplored) => Some(unexplored),
            Sampled::Everything | Sampled::Members => None,
        }
    }

    /// How many directions were explored, if the others keep the prior's variance. See
    /// [`narrowed`](Self::narrowed).
    pub fn explored_directions(&self) -> Option<usize> {
        self.unexplored().map(Unexplored::explored)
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
        if self.is_sampled() { self } else { Self { sampled: Sampled::Members, ..self } }
    }

    /// Whether it comes from a sample of the directions, and not from the whole Hessian.
    pub fn is_sampled(&self) -> bool {
        self.sampled != Sampled::Everything
    }

    /// F, with a row for each unknown.
    ///
    /// Of [`narrowed`](Self::narrowed) error bars it is built at the first call, and has more than
    /// a column for each unknown. No other method needs it.
    pub fn factor(&self) -> MatrixRef<'_, T> {
        match self.unexplored() {
            Some(unexplored) => unexplored.whole_factor(&self.factor).view(),
            None => self.factor.view(),
        }
    }

    /// One row of F.
    fn row(&self, unknown: usize) -> Vec<T> {
        let mut row = self.factor.view().row(unknown);
        if let Some(unexplored) = self.unexplored() {
            row.extend(unexplored.row(unknown));
        }
        row
    }

    /// F·z, with z standard normal.
    pub(crate) fn draw(&self, count: usize, seed: Seed) -> Result<Matrix<T>> {
        let weights = seed.normal_matrix(self.factor.cols(), count);
        let mut draws = Matrix::zeros(self.factor.rows(), count);
        self.factor.tangent_many(weights.view(), draws.view_mut())?;

        if let Some(unexplored) = self.unexplored() {
            // No column of the weights has this seed.
            let rest = unexplored.draws(count, seed.split(usize::MAX - 1));
            vector::add_scaled(draws.as_mut_slice(), T::one(), rest.as_slice());
        }
        Ok(draws)
    }

    /// The sd of each unknown, or `None` if the data leave it undetermined.
    pub fn sd(&self) -> Vec<Option<T>> {
        let mut variances = row_squares(self.factor.view());
        if let Some(unexplored) = self.unexplored() {
            vector::add_scaled(&mut variances, T::one(), unexplored.variances());
        }
        variances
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
        let first = self.row(first);
        let second = self.row(second);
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
        require::length("the map's input", map.dimensions().inputs, self.factor.rows())?;
        let mut variances = mapped_squares(map, self.factor.view())?;
        if let Some(unexplored) = self.unexplored() {
            vector::add_scaled(&mut variances, T::one(), &unexplored.mapped_variances(map)?);
        }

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
