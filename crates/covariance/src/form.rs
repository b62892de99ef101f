//! The ways in which a posterior covariance P is held, all in the prior's units: x = xb + S·v.

use crate::hessian::{WIDTH, widen};
use crate::sparse_form::SparseForm;
use varda_core::internal::vector;
use varda_core::{Gaussian, Matrix, MatrixRef, Real, Result};
use varda_linalg::internal::{Eigen, gram, multiply, multiply_transposed};

/// The covariance P of the controls v.
pub(crate) enum Form<T> {
    /// P = F·Fᵀ.
    Factor(Matrix<T>),
    /// P = I − F·Fᵀ: the prior, narrowed along a few directions.
    Narrowed(Matrix<T>),
    /// A BFGS update of a diagonal.
    Compact(CompactForm<T>),
    /// The inverse of a sparse Hessian.
    Sparse(SparseForm<T>),
}

/// The diagonal of a covariance.
pub(crate) struct Variances<T> {
    /// The diagonal of S·P·Sᵀ, in the unknowns' own units.
    pub of_unknowns: Vec<T>,
    /// The trace of P.
    pub trace: T,
}

/// A root Z of a covariance, Z·Zᵀ = P, known by its products.
pub(crate) struct Root<'a, T> {
    /// The number of columns of Z.
    pub width: usize,
    /// Z times each column.
    pub times: Box<RootProduct<'a, T>>,
}

type RootProduct<'a, T> = dyn Fn(MatrixRef<T>) -> Result<Matrix<T>> + 'a;

impl<T: Real> Form<T> {
    /// P times each column.
    pub fn apply(&self, prior: &Gaussian<T>, vs: MatrixRef<T>) -> Result<Matrix<T>> {
        match self {
            Self::Factor(factor) => Ok(Update::of_factor(factor).apply(vs)),
            Self::Narrowed(factor) => Ok(Update::of_narrowed(factor).apply(vs)),
            Self::Compact(form) => Ok(form.update().apply(vs)),
            Self::Sparse(form) => form.solve(prior, vs),
        }
    }

    pub fn variances(&self, prior: &Gaussian<T>) -> Result<Variances<T>> {
        match self {
            Self::Factor(factor) => Ok(Update::of_factor(factor).variances(prior)),
            Self::Narrowed(factor) => Ok(Update::of_narrowed(factor).variances(prior)),
            Self::Compact(form) => Ok(form.update().variances(prior)),
            Self::Sparse(form) => form.variances(prior),
        }
    }

    /// The number of columns of [`Self::root`], without the work of finding it.
    pub fn root_width(&self, prior: &Gaussian<T>) -> usize {
        let controls = prior.covariance().rank();
        match self {
            Self::Factor(factor) => factor.cols(),
            Self::Compact(form) => controls + form.curvatures.len(),
            Self::Narrowed(_) | Self::Sparse(_) => controls,
        }
    }

    pub fn root<'a>(&'a self, prior: &'a Gaussian<T>) -> Result<Root<'a, T>> {
        let times: Box<RootProduct<T>> = match self {
            Self::Factor(factor) => Box::new(|zs| Ok(multiply(factor.view(), zs))),
            Self::Narrowed(factor) => narrowed_root(factor)?,
            Self::Compact(form) => Box::new(|zs| Ok(form.root_times(zs))),
            Self::Sparse(form) => Box::new(|zs| form.root_times(prior, zs)),
        };
        Ok(Root { width: self.root_width(prior), times })
    }
}

/// (I − F·Fᵀ)^½ = I − F·G·Fᵀ, where G = (I + (I − FᵀF)^½)⁻¹.
fn narrowed_root<T: Real>(factor: &Matrix<T>) -> Result<Box<RootProduct<'_, T>>> {
    let weight = |removed: T| (T::one() + (T::one() - removed).max(T::zero()).sqrt()).recip();
    let middle = Eigen::new(gram(factor.view()).view())?.map(weight);

    Ok(Box::new(move |zs| {
        let along = multiply_transposed(factor.view(), zs);
        let removed = multiply(factor.view(), multiply(middle.view(), along.view()).view());
        let mut product = zs.to_matrix();
        vector::add_scaled(product.as_mut_slice(), -T::one(), removed.as_slice());
        Ok(product)
    }))
}

/// P = D + W·M·Wᵀ − D·Y·Wᵀ − W·YᵀD, with M = C + YᵀDY (Byrd, Nocedal and Schnabel 1994).
pub(crate) struct CompactForm<T> {
    /// D.
    diagonal: Vec<T>,
    /// The diagonal of C: sᵀy of each pair.
    curvatures: Vec<T>,
    /// W.
    directions: Matrix<T>,
    /// W·M − D·Y.
    weighted: Matrix<T>,
    /// D·Y.
    scaled_changes: Matrix<T>,
}

impl<T: Real> CompactForm<T> {
    /// From D, C, and the three matrices W, W·M and D·Y.
    pub fn new(diagonal: Vec<T>, curvatures: Vec<T>, parts: [Matrix<T>; 3]) -> Self {
        let [directions, mut weighted, scaled_changes] = parts;
        vector::add_scaled(weighted.as_mut_slice(), -T::one(), scaled_changes.as_slice());
        Self { diagonal, curvatures, directions, weighted, scaled_changes }
    }

    fn update(&self) -> Update<'_, T> {
        let directions = self.directions.view();
        let terms = vec![
            Term { sign: T::one(), left: self.weighted.view(), right: directions },
            Term { sign: -T::one(), left: directions, right: self.scaled_changes.view() },
        ];
        Update { diagonal: self.diagonal.clone(), terms }
    }

    /// P is also (I − W·Yᵀ)·D·(I − Y·Wᵀ) + W·C·Wᵀ, so a root is [(I − W·Yᵀ)·D^½, W·C^½].
    fn root_times(&self, zs: MatrixRef<T>) -> Matrix<T> {
        let size = self.diagonal.len();
        let pairs = self.curvatures.len();
        let roots: Vec<T> = self.diagonal.iter().map(|entry| entry.sqrt()).collect();

        // Yᵀ·D^½·z = (D·Y)ᵀ·D^(−½)·z. Where D is zero, so is that row of D·Y.
        let unscaled = Matrix::from_fn(size, zs.cols(), |row, col| {
            if roots[row] > T::zero() { zs[(row, col)] / roots[row] } else { T::zero() }
        });
        let along = multiply_transposed(self.scaled_changes.view(), unscaled.view());
        let weights = Matrix::from_fn(pairs, zs.cols(), |pair, col| {
            self.curvatures[pair].sqrt() * zs[(size + pair, col)] - along[(pair, col)]
        });

        let update = multiply(self.directions.view(), weights.view());
        let entry = |row: usize, col| roots[row] * zs[(row, col)] + update[(row, col)];
        Matrix::from_fn(size, zs.cols(), entry)
    }
}

/// A diagonal plus terms of low rank.
struct Update<'a, T> {
    diagonal: Vec<T>,
    terms: Vec<Term<'a, T>>,
}

/// sign·left·rightᵀ.
struct Term<'a, T> {
    sign: T,
    left: MatrixRef<'a, T>,
    right: MatrixRef<'a, T>,
}

impl<'a, T: Real> Update<'a, T> {
    fn of_factor(factor: &'a Matrix<T>) -> Self {
        let term = Term { sign: T::one(), left: factor.view(), right: factor.view() };
        Self { diagonal: vec![T::zero(); factor.rows()], terms: vec![term] }
    }

    fn of_narrowed(factor: &'a Matrix<T>) -> Self {
        let term = Term { sign: -T::one(), left: factor.view(), right: factor.view() };
        Self { diagonal: vec![T::one(); factor.rows()], terms: vec![term] }
    }

    fn apply(&self, vs: MatrixRef<T>) -> Matrix<T> {
        let scaled = |row: usize, col| self.diagonal[row] * vs[(row, col)];
        let mut product = Matrix::from_fn(vs.rows(), vs.cols(), scaled);
        for term in &self.terms {
            let along = multiply_transposed(term.right, vs);
            let part = multiply(term.left, along.view());
            vector::add_scaled(product.as_mut_slice(), term.sign, part.as_slice());
        }
        product
    }

    fn variances(&self, prior: &Gaussian<T>) -> Variances<T> {
        let mut of_unknowns = self.variances_of_diagonal(prior);
        let mut trace: T = self.diagonal.iter().copied().sum();

        // The diagonal of S·A·BᵀSᵀ is the sum over the columns of (S·A) ∘ (S·B).
        for term in &self.terms {
            for (left, right) in term.left.blocks(WIDTH).zip(term.right.blocks(WIDTH)) {
                trace += term.sign * vector::dot(left.as_slice(), right.as_slice());
                let left = widen(prior, left);
                let right = widen(prior, right);
                for (left, right) in left.columns().zip(right.columns()) {
                    for ((variance, &left), &right) in of_unknowns.iter_mut().zip(left).zip(right) {
                        *variance += term.sign * left * right;
                    }
                }
            }
        }
        Variances { of_unknowns, trace }
    }

    /// The diagonal of S·D·Sᵀ. A constant D spares a correlated prior a product for each control.
    fn variances_of_diagonal(&self, prior: &Gaussian<T>) -> Vec<T> {
        let covariance = prior.covariance();
        let first = self.diagonal.first().copied().unwrap_or_else(T::zero);
        if self.diagonal.iter().all(|&entry| entry == first) {
            covariance.variances().into_iter().map(|variance| variance * first).collect()
        } else {
            covariance.weighted_variances(&self.diagonal)
        }
    }
}
