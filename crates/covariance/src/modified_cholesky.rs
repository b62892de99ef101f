//! A sparse inverse covariance from an ensemble.

use varda_core::internal::{WORTH_A_THREAD, require, spread, vector};
use varda_core::{Error, LinearOperator, Matrix, MatrixRef, Real, Result, SparseMatrix};
use varda_linalg::SparsePrecision;
use varda_linalg::internal::Eigen;

/// Which variables each one is regressed on. Only those with a lower index count.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Neighbourhood {
    /// Those within this many places on a ring.
    Ring(usize),
    /// Those in a square on a grid that is stored row after row.
    Square {
        /// The length of a row.
        columns: usize,
        /// How far the square reaches to each side.
        radius: usize,
    },
    /// A list for each variable.
    Lists(Vec<Vec<usize>>),
}

impl Neighbourhood {
    fn check(&self, size: usize) -> Result<()> {
        match self {
            Self::Ring(_) => Ok(()),
            Self::Square { columns, .. } => require::at_least("the number of columns", *columns, 1),
            Self::Lists(lists) => require::length("the list of neighbourhoods", lists.len(), size),
        }
    }

    /// The neighbours of a variable that come before it, in rising order.
    fn predecessors(&self, index: usize, size: usize) -> Vec<usize> {
        let mut found: Vec<usize> = match *self {
            Self::Ring(radius) => {
                // Near the end of the ring, the neighbours ahead are its first variables.
                let wrapped = (index + 1 + radius.min(size)).saturating_sub(size);
                (0..wrapped).chain(index.saturating_sub(radius)..index).collect()
            }
            Self::Square { columns, radius } => {
                let row = index / columns;
                let column = index % columns;
                let left = column.saturating_sub(radius);
                let right = columns.min(column + 1 + radius.min(columns));
                let rows = row.saturating_sub(radius)..=row;
                rows.flat_map(|row| row * columns + left..row * columns + right).collect()
            }
            Self::Lists(ref lists) => lists[index].clone(),
        };
        found.retain(|&other| other < index);
        found.sort_unstable();
        found.dedup();
        found
    }
}

/// How a regression is kept stable when the neighbours are nearly collinear.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Regression {
    /// Drops the singular values below this share of the largest.
    TruncatedSvd(f64),
    /// Adds the square of this share of the largest singular value to the normal equations.
    Ridge(f64),
}

impl Regression {
    /// Divides `value` by an eigenvalue of the normal equations, with this regularisation.
    fn divide(self, value: f64, eigenvalue: f64, largest: f64) -> f64 {
        match self {
            Self::TruncatedSvd(share) if eigenvalue > share * share * largest => value / eigenvalue,
            Self::TruncatedSvd(_) => 0.0,
            Self::Ridge(share) => value / (eigenvalue + share * share * largest),
        }
    }
}

/// One standardised variable as a weighted sum of its predecessors.
struct Fit {
    weights: Vec<f64>,
    residual_sd: f64,
}

/// Estimates a sparse inverse covariance from an ensemble, by regressions on neighbours (Bickel and
/// Levina 2008).
///
/// The estimate is B⁻¹ = Lᵀ·D⁻¹·L. A row of L holds 1 and the negatives of a variable's weights on
/// its predecessors, and D holds the variances of the residuals. With more neighbours than the N
/// members can support, only the N − 2 leading directions among them are used, so that no variable
/// is explained away.
///
/// With p predecessors, a variable takes O(N·p² + p³) operations, so time and memory grow linearly
/// with the number of variables.
///
/// ```
/// use varda_core::{Covariance, Seed};
/// use varda_covariance::{ModifiedCholesky, Neighbourhood};
///
/// // The sample covariance of 50 members has no inverse in 500 variables. This estimate has.
/// let ensemble = Seed::new(1).normal_matrix::<f64>(500, 50);
/// let estimate = ModifiedCholesky::new(Neighbourhood::Ring(2)).estimate(ensemble.view())?;
/// assert_eq!(estimate.rank(), 500);
/// let mean_variance = estimate.variances().iter().sum::<f64>() / 500.0;
/// assert!((mean_variance - 1.0).abs() < 0.1);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
pub struct ModifiedCholesky {
    neighbourhood: Neighbourhood,
    regression: Regression,
}

impl ModifiedCholesky {
    /// An estimator that drops singular values below a tenth of the largest, on standardised
    /// variables.
    pub fn new(neighbourhood: Neighbourhood) -> Self {
        Self { neighbourhood, regression: Regression::TruncatedSvd(0.1) }
    }

    /// Sets how the regressions are regularised.
    #[must_use]
    pub fn with_regression(self, regression: Regression) -> Self {
        Self { regression, ..self }
    }

    /// The estimate from `ensemble`, a member a column.
    ///
    /// # Errors
    /// If there are fewer than 2 members, a value is not finite, a variable has no spread, or the
    /// neighbourhood or the regularisation cannot be used.
    pub fn estimate<T: Real>(&self, ensemble: MatrixRef<T>) -> Result<SparsePrecision<T>> {
        let size = ensemble.rows();
        let members = ensemble.cols();
        let (Regression::TruncatedSvd(share) | Regression::Ridge(share)) = self.regression;
        require::at_least("the number of members", members, 2)?;
        require::finite("the ensemble", ensemble.as_slice())?;
        require::not_negative("the regression's regularisation", share)?;
        self.neighbourhood.check(size)?;

        let mean = ensemble.mean();
        let sd = ensemble.spread();
        if let Some(index) = sd.iter().position(|sd| !sd.is_normal()) {
            return Err(Error::numerical(
                format!("the ensemble has collapsed: variable {index} has no spread"),
                "Start from members that differ, or add inflation.",
            ));
        }
        let standardised = Matrix::from_fn(members, size, |member, variable| {
            ((ensemble[(variable, member)] - mean[variable]) / sd[variable]).as_f64()
        });

        // Each row of D^(−½)·L, back in the variables' own units.
        let threads = 100 * size * members > WORTH_A_THREAD;
        let rows = spread((0..size).collect(), threads, |index| {
            let others = self.neighbourhood.predecessors(index, size);
            let Fit { weights, residual_sd } = self.regress(&standardised, index, &others)?;
            let entry = |col: usize, value: f64| (col, T::of(value / residual_sd) / sd[col]);

            let mut row = Vec::with_capacity(others.len() + 1);
            for (other, weight) in others.into_iter().zip(weights) {
                row.push(entry(other, -weight));
            }
            row.push(entry(index, 1.0));
            Ok(row)
        });
        let rows = rows.into_iter().collect::<Result<Vec<_>>>()?;
        SparsePrecision::new(SparseMatrix::from_rows(size, rows)?)
    }

    /// Regresses the column `index` on the columns `others`.
    fn regress(&self, variables: &Matrix<f64>, index: usize, others: &[usize]) -> Result<Fit> {
        let count = others.len();
        let members = variables.rows();
        let product = |a: usize, b: usize| vector::dot(variables.column(a), variables.column(b));

        // The normal equations XᵀX·β = Xᵀx, in the basis of their eigenvectors.
        let normal = Matrix::from_fn(count, count, |row, col| product(others[row], others[col]));
        let right: Vec<f64> = others.iter().map(|&other| product(other, index)).collect();
        let eigen = Eigen::new(normal.view())?;
        let mut along = vec![0.0; count];
        eigen.vectors.adjoint(&right, &mut along)?;

        // The eigenvalues rise, so the N − 2 leading ones are the last.
        let largest = eigen.values.last().copied().unwrap_or(0.0);
        let first_used = count.saturating_sub(members - 2);
        for (k, &value) in eigen.values.iter().enumerate() {
            let used = k >= first_used && value > 1e-14 * largest;
            along[k] = if used { self.regression.divide(along[k], value, largest) } else { 0.0 };
        }
        let mut weights = vec![0.0; count];
        eigen.vectors.tangent(&along, &mut weights)?;

        let mut residual = variables.column(index).to_vec();
        for (&other, &weight) in others.iter().zip(&weights) {
            vector::add_scaled(&mut residual, -weight, variables.column(other));
        }
        // The floor keeps the precision finite where a variable copies its neighbour.
        let residual_sd = (vector::norm(&residual) / (members as f64 - 1.0).sqrt()).max(1e-4);
        Ok(Fit { weights, residual_sd })
    }
}
