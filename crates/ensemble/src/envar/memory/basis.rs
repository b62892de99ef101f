//! What the ensembles have learned of the Jacobian.

use varda_core::internal::vector;
use varda_core::{Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{Eigen, gram, multiply, multiply_transposed};

/// An old direction is kept if at least this share of its square lies outside the new ensemble's
/// span. Its response is then at most twice as stale as it was.
const DISTINCT: f64 = 0.25;

/// The Jacobian of the residuals in low-rank form, A = Y·Qᵀ.
pub(super) struct Memory<T> {
    /// Q: orthonormal whitened directions. The last ensemble's come first.
    pub directions: Matrix<T>,
    /// Y: the slopes of the residuals along them, each from when it was last run.
    pub responses: Matrix<T>,
    /// The number of directions from the last ensemble.
    pub fresh: usize,
    /// The most directions to keep.
    capacity: usize,
}

impl<T: Real> Memory<T> {
    pub fn new(size: usize, residuals: usize, capacity: usize) -> Self {
        Self {
            directions: Matrix::zeros(size, 0),
            responses: Matrix::zeros(residuals, 0),
            fresh: 0,
            capacity,
        }
    }

    pub fn len(&self) -> usize {
        self.directions.cols()
    }

    /// The number of directions that it lacks.
    pub fn unexplored(&self) -> usize {
        self.directions.rows().saturating_sub(self.len())
    }

    /// A ← A + (Γ − A·F)·Fᵀ, for an ensemble of orthonormal directions F with responses Γ.
    ///
    /// That is the update if each new direction lies inside the old span or outside it. For the
    /// others, this form keeps A exact on a linear model.
    pub fn absorb(&mut self, directions: &Matrix<T>, responses: &Matrix<T>) -> Result<()> {
        // Take the new directions out of the old ones.
        let overlaps = multiply_transposed(directions.view(), self.directions.view());
        subtract_product(&mut self.directions, directions.view(), overlaps.view());
        subtract_product(&mut self.responses, responses.view(), overlaps.view());

        // Make what is left orthonormal again.
        let squares = Eigen::new(gram(self.directions.view()).view())?;
        let mut turn = squares.scaled_vectors(|square| square.max(T::of(DISTINCT)).sqrt().recip());
        turn.retain_columns(|col| squares.values[col] > T::of(DISTINCT));

        // If there is no room for all, forget those that the residuals respond to least.
        let room = self.capacity.saturating_sub(directions.cols());
        if turn.cols() > room {
            let curvature = multiply(gram(self.responses.view()).view(), turn.view());
            let rising = Eigen::new(multiply_transposed(turn.view(), curvature.view()).view())?;
            let strongest = rising.vectors.view().column_range(turn.cols() - room..turn.cols());
            turn = multiply(turn.view(), strongest);
        }

        self.directions = joined(directions, multiply(self.directions.view(), turn.view()))?;
        self.responses = joined(responses, multiply(self.responses.view(), turn.view()))?;
        self.fresh = directions.cols();
        Ok(())
    }
}

/// The part of each column that lies in the span of an orthonormal basis.
pub(super) fn inside<T: Real>(basis: MatrixRef<T>, columns: MatrixRef<T>) -> Matrix<T> {
    multiply(basis, multiply_transposed(basis, columns).view())
}

/// C ← C − A·B.
pub(super) fn subtract_product<T: Real>(c: &mut Matrix<T>, a: MatrixRef<T>, b: MatrixRef<T>) {
    vector::add_scaled(c.as_mut_slice(), -T::one(), multiply(a, b).as_slice());
}

fn joined<T: Real>(first: &Matrix<T>, second: Matrix<T>) -> Result<Matrix<T>> {
    let values = [first.as_slice(), second.as_slice()].concat();
    Matrix::from_vec(values, first.rows(), first.cols() + second.cols())
}
