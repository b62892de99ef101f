//! The derivative of a problem's operator, in units of the prior and of the observations' errors.

use super::BLOCK;
use std::cell::Cell;
use varda_core::internal::vector;
use varda_core::{
    Covariance, Differentiable, Error, Gaussian, LinearOperator, Matrix, MatrixRef, Problem, Real,
    Result, Shape,
};

/// A = R^(−½)·G′·S, where S is the prior's root.
pub(super) struct Whitened<'a, T> {
    jacobian: Box<dyn LinearOperator<T> + 'a>,
    prior: &'a dyn Covariance<T>,
    errors: &'a dyn Covariance<T>,
    products: Cell<usize>,
}

impl<'a, T: Real> Whitened<'a, T> {
    pub fn at_start(
        problem: &'a Problem<T, &dyn Differentiable<T>>,
        prior: &'a Gaussian<T>,
    ) -> Result<Self> {
        let errors = problem.observations().covariance();
        let mut outputs = vec![T::zero(); errors.size()];
        let jacobian = problem.operator().linearize(&problem.start()?, &mut outputs)?;
        Ok(Self { jacobian, prior: prior.covariance(), errors, products: Cell::new(0) })
    }

    pub fn dimensions(&self) -> Shape {
        Shape::new(self.prior.rank(), self.errors.size())
    }

    /// The tangents and adjoints so far.
    pub fn products(&self) -> usize {
        self.products.get()
    }

    /// A, from one tangent a column or one adjoint a row, whichever are fewer.
    pub fn to_matrix(&self) -> Result<Matrix<T>> {
        let Shape { inputs, outputs } = self.dimensions();
        if inputs <= outputs {
            return self.times(Matrix::identity(inputs).view());
        }
        Ok(self.transpose_times(Matrix::identity(outputs).view())?.view().transposed())
    }

    /// A·V.
    pub fn times(&self, controls: MatrixRef<T>) -> Result<Matrix<T>> {
        self.in_blocks(controls, self.errors.size(), |block| {
            let unknowns = map_columns(block, self.prior.size(), |v, x| self.prior.root(v, x));
            let mut outputs = Matrix::zeros(self.errors.size(), block.cols());
            self.jacobian.tangent_many(unknowns.view(), outputs.view_mut())?;
            Ok(map_columns(outputs.view(), outputs.rows(), |y, r| self.errors.whiten(y, r)))
        })
    }

    /// Aᵀ·U.
    pub fn transpose_times(&self, weights: MatrixRef<T>) -> Result<Matrix<T>> {
        let rank = self.prior.rank();
        self.in_blocks(weights, rank, |block| {
            let outputs =
                map_columns(block, block.rows(), |r, y| self.errors.whiten_transpose(r, y));
            let mut unknowns = Matrix::zeros(self.prior.size(), block.cols());
            self.jacobian.adjoint_many(outputs.view(), unknowns.view_mut())?;
            Ok(map_columns(unknowns.view(), rank, |x, v| self.prior.root_transpose(x, v)))
        })
    }

    /// Takes `product` of a few columns at a time, so that the steps between need little memory.
    fn in_blocks(
        &self,
        columns: MatrixRef<T>,
        height: usize,
        product: impl Fn(MatrixRef<T>) -> Result<Matrix<T>>,
    ) -> Result<Matrix<T>> {
        let mut values = Vec::with_capacity(height * columns.cols());
        for first in (0..columns.cols()).step_by(BLOCK) {
            let block = columns.column_range(first..columns.cols().min(first + BLOCK));
            values.extend_from_slice(product(block)?.as_slice());
        }
        self.products.set(self.products.get() + columns.cols());

        if !vector::all_finite(&values) {
            return Err(Error::run("the model's derivative is NaN or infinite"));
        }
        Matrix::from_vec(values, height, columns.cols())
    }
}

fn map_columns<T: Real>(
    matrix: MatrixRef<T>,
    height: usize,
    map: impl Fn(&[T], &mut [T]),
) -> Matrix<T> {
    let mut mapped = Matrix::zeros(height, matrix.cols());
    for (column, image) in matrix.columns().zip(mapped.columns_mut()) {
        map(column, image);
    }
    mapped
}
