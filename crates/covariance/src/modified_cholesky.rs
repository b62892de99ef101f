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
    fn predecessors(&self, index: usize, size: usize) -> Vec<usize> {
        let mut found: Vec<usize> = match *self {
            Self::Ring(radius) => {
                (0..(index + 1 + radius.min(size)).saturating_sub(size).min(index))
                    .chain(index.saturating_sub(radius)..index)
                    .collect()
            }
            Self::Square { columns, radius } => {
                let (row, column) = (index / columns, index % columns);
                let across =
                    column.saturating_sub(radius)..columns.min(column + 1 + radius.min(columns));
                (row.saturating_sub(radius)..=row)
                    .flat_map(|row| across.clone().map(move |column| row * columns + column))
                    .collect()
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

/// Estimates a sparse inverse covariance from an ensemble, by regressions on neighbours (Bickel and Levina 2008).
///
/// With more neighbours than the members can support, only the N − 2 leading directions among them are used, so that
/// no variable is explained away.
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
    /// An estimator that drops singular values below a tenth of the largest, on standardised variables.
    pub fn new(neighbourhood: Neighbourhood) -> Self {
        Self { neighbourhood, regression: Regression::TruncatedSvd(0.1) }
    }

    /// Sets how the regressions are regularised.
    #[must_use]
    pub fn with_regression(self, regression: Regression) -> Self {
        Self { regression, ..self }
    }

    /// The estimate from `ensemble`, a member a column. Time and memory grow linearly with the number of variables.
    pub fn estimate<T: Real>(&self, ensemble: MatrixRef<T>) -> Result<SparsePrecision<T>> {
        let (size, members) = (ensemble.rows(), ensemble.cols());
        let (Regression::TruncatedSvd(share) | Regression::Ridge(share)) = self.regression;
        require::at_least("the number of members", members, 2)?;
        require::finite("the ensemble", ensemble.as_slice())?;
        require::not_negative("the regression's regularisation", share)?;
        match &self.neighbourhood {
            Neighbourhood::Lists(lists) => {
                require::length("the list of neighbourhoods", lists.len(), size)?
            }
            Neighbourhood::Square { columns, .. } => {
                require::at_least("the number of columns", *columns, 1)?
            }
            Neighbourhood::Ring(_) => {}
        }
        let (mean, sd) = (ensemble.mean(), ensemble.spread());
        if let Some(index) = sd.iter().position(|sd| !sd.is_normal()) {
            return Err(Error::numerical(
                format!("the ensemble has collapsed: variable {index} has no spread"),
                "Start from members that differ, or add inflation.",
            ));
        }
        let standard = Matrix::from_fn(members, size, |member, row| {
            ((ensemble[(row, member)] - mean[row]) / sd[row]).as_f64()
        });
        let rows = spread((0..size).collect(), 100 * size * members > WORTH_A_THREAD, |index| {
            let others = self.neighbourhood.predecessors(index, size);
            let (weights, residual_sd) = self.regress(&standard, index, &others)?;
            let entries = others
                .into_iter()
                .zip(weights.into_iter().map(|weight| -weight))
                .chain([(index, 1.0)]);
            Ok(entries
                .map(|(col, value)| (col, T::of(value / residual_sd) / sd[col]))
                .collect::<Vec<_>>())
        });
        SparsePrecision::new(SparseMatrix::from_rows(
            size,
            rows.into_iter().collect::<Result<Vec<_>>>()?,
        )?)
    }

    fn regress(
        &self,
        standard: &Matrix<f64>,
        index: usize,
        others: &[usize],
    ) -> Result<(Vec<f64>, f64)> {
        let (count, members, product) = (others.len(), standard.rows(), |a: usize, b: usize| {
            vector::dot(standard.column(a), standard.column(b))
        });
        let eigen =
            Eigen::new(Matrix::from_fn(count, count, |a, b| product(others[a], others[b])).view())?;
        let (right, largest): (Vec<f64>, _) = (
            others.iter().map(|&other| product(other, index)).collect(),
            eigen.values.last().copied().unwrap_or(0.0),
        );
        let mut along = right.clone();
        eigen.vectors.adjoint(&right, &mut along)?;
        for (rank, (along, &value)) in along.iter_mut().zip(&eigen.values).rev().enumerate() {
            *along = match self.regression {
                _ if rank + 2 >= members || value <= 1e-14 * largest => 0.0,
                Regression::TruncatedSvd(share) => {
                    if value > share * share * largest {
                        *along / value
                    } else {
                        0.0
                    }
                }
                Regression::Ridge(share) => *along / (value + share * share * largest),
            };
        }
        let (mut weights, mut residual) = (right, standard.column(index).to_vec());
        eigen.vectors.tangent(&along, &mut weights)?;
        others.iter().zip(&weights).for_each(|(&other, &weight)| {
            vector::add_scaled(&mut residual, -weight, standard.column(other))
        });
        Ok((weights, (vector::norm(&residual) / (members as f64 - 1.0).sqrt()).max(1e-4)))
    }
}
