//! What is left of the prior outside the directions that a method explored.

use super::{BLOCK, add_row_squares, row_squares};
use crate::internal::{WORTH_A_THREAD, require, spread, vector};
use crate::{Error, Gaussian, LinearOperator, Matrix, MatrixRef, Real, Result, Seed};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::OnceLock;

/// S·(I − Q·Qᵀ)·Sᵀ, for the prior's root S and orthonormal columns Q.
///
/// The bracket is a projection, so U = S·(I − Q·Qᵀ) is a root of it.
pub(crate) struct Unexplored<T> {
    prior: Gaussian<T>,
    /// Q.
    explored: Matrix<T>,
    /// The diagonal.
    variances: Vec<T>,
    /// The dense root of the whole posterior covariance, once someone has asked for it.
    whole_factor: OnceLock<Matrix<T>>,
}

crate::opaque_debug!(Unexplored<T>);

// A covariance is only ever read, so a panic cannot leave it half changed.
impl<T> UnwindSafe for Unexplored<T> {}
impl<T> RefUnwindSafe for Unexplored<T> {}

impl<T: PartialEq> PartialEq for Unexplored<T> {
    fn eq(&self, other: &Self) -> bool {
        self.explored == other.explored && self.variances == other.variances
    }
}

impl<T: Real> Unexplored<T> {
    /// Also returns S·Q: the explored directions among the unknowns.
    pub fn new(prior: &Gaussian<T>, explored: Matrix<T>) -> Result<(Self, Matrix<T>)> {
        require::length("an explored direction", explored.rows(), prior.covariance().rank())?;
        require::finite("the explored directions", explored.as_slice())?;
        require_orthonormal(&explored)?;

        // diag(S·Sᵀ) − diag(S·Q·QᵀSᵀ), which only rounding makes negative.
        let directions = times_root(prior, explored.view());
        let mut variances = prior.covariance().variances();
        vector::update(&mut variances, &row_squares(directions.view()), |whole, explored| {
            (whole - explored).max(T::zero())
        });

        let prior = prior.clone();
        Ok((Self { prior, explored, variances, whole_factor: OnceLock::new() }, directions))
    }

    /// The number of explored directions.
    pub fn explored(&self) -> usize {
        self.explored.cols()
    }

    /// The number of directions, explored or not.
    pub fn rank(&self) -> usize {
        self.explored.rows()
    }

    pub fn variances(&self) -> &[T] {
        &self.variances
    }

    /// v ← (I − Q·Qᵀ)·v.
    fn project(&self, v: &mut [T]) {
        for direction in self.explored.columns() {
            vector::add_scaled(v, -vector::dot(direction, v), direction);
        }
    }

    /// U times each column.
    fn times(&self, mut controls: Matrix<T>) -> Matrix<T> {
        let threads = self.explored.as_slice().len() * controls.cols() > WORTH_A_THREAD;
        spread(controls.columns_mut().collect(), threads, |v| self.project(v));
        times_root(&self.prior, controls.view())
    }

    /// Uᵀ·x.
    fn transpose_times(&self, x: &[T]) -> Vec<T> {
        let mut v = vec![T::zero(); self.rank()];
        self.prior.covariance().root_transpose(x, &mut v);
        self.project(&mut v);
        v
    }

    /// One row of U.
    pub fn row(&self, unknown: usize) -> Vec<T> {
        self.transpose_times(unit_columns(self.prior.size(), unknown, 1).as_slice())
    }

    /// Draws from N(0, U·Uᵀ).
    pub fn draws(&self, count: usize, seed: Seed) -> Matrix<T> {
        self.times(seed.normal_matrix(self.rank(), count))
    }

    /// The columns of `explored_factor`, and then those of U.
    pub fn whole_factor(&self, explored_factor: &Matrix<T>) -> &Matrix<T> {
        self.whole_factor.get_or_init(|| {
            let own = self.times(Matrix::identity(self.rank()));
            let first = explored_factor.cols();
            Matrix::from_fn(own.rows(), first + own.cols(), |row, col| {
                if col < first { explored_factor[(row, col)] } else { own[(row, col - first)] }
            })
        })
    }

    /// The diagonal of H·U·UᵀHᵀ, from one adjoint an output or one tangent a column of U, whichever
    /// are fewer. The tangents also serve a map whose adjoint fails.
    pub fn mapped_variances(&self, map: &dyn LinearOperator<T>) -> Result<Vec<T>> {
        if map.dimensions().outputs <= self.rank()
            && let Ok(variances) = self.by_adjoints(map)
        {
            return Ok(variances);
        }
        self.by_tangents(map)
    }

    fn by_adjoints(&self, map: &dyn LinearOperator<T>) -> Result<Vec<T>> {
        let outputs = map.dimensions().outputs;
        let mut variances = Vec::with_capacity(outputs);
        for first in (0..outputs).step_by(BLOCK) {
            let chosen = unit_columns(outputs, first, BLOCK);
            let mut gradients = Matrix::zeros(self.prior.size(), chosen.cols());
            map.adjoint_many(chosen.view(), gradients.view_mut())?;

            let threads = self.explored.as_slice().len() * chosen.cols() > WORTH_A_THREAD;
            variances.extend(spread(gradients.columns().collect(), threads, |gradient| {
                let along = self.transpose_times(gradient);
                vector::dot(&along, &along)
            }));
        }
        Ok(variances)
    }

    fn by_tangents(&self, map: &dyn LinearOperator<T>) -> Result<Vec<T>> {
        let mut variances = vec![T::zero(); map.dimensions().outputs];
        for first in (0..self.rank()).step_by(BLOCK) {
            let columns = self.times(unit_columns(self.rank(), first, BLOCK));
            let mut mapped = Matrix::zeros(variances.len(), columns.cols());
            map.tangent_many(columns.view(), mapped.view_mut())?;
            add_row_squares(&mut variances, mapped.view());
        }
        Ok(variances)
    }
}

/// Up to `count` columns of the identity, from number `first` on.
fn unit_columns<T: Real>(size: usize, first: usize, count: usize) -> Matrix<T> {
    let mut columns = Matrix::zeros(size, count.min(size - first));
    for col in 0..columns.cols() {
        columns[(first + col, col)] = T::one();
    }
    columns
}

/// S times each column.
fn times_root<T: Real>(prior: &Gaussian<T>, controls: MatrixRef<T>) -> Matrix<T> {
    let mut unknowns = Matrix::zeros(prior.size(), controls.cols());
    let threads = 20 * unknowns.as_slice().len() > WORTH_A_THREAD;
    spread(controls.columns().zip(unknowns.columns_mut()).collect(), threads, |(v, x)| {
        prior.covariance().root(v, x)
    });
    unknowns
}

/// Tests QᵀQ·z = z for one random z, which costs far less than QᵀQ.
fn require_orthonormal<T: Real>(explored: &Matrix<T>) -> Result<()> {
    let weights: Vec<T> = Seed::new(0).stream().normals(explored.cols());
    let mut direction = vec![T::zero(); explored.rows()];
    let mut recovered = vec![T::zero(); explored.cols()];
    explored.tangent(&weights, &mut direction)?;
    explored.adjoint(&direction, &mut recovered)?;

    let gap = vector::norm(&vector::difference(&recovered, &weights));
    if gap <= T::of(0.01) * vector::norm(&weights) {
        return Ok(());
    }
    Err(Error::input(
        "the explored directions are not orthonormal",
        "Give columns of unit length that are orthogonal to each other.",
    ))
}
