//! The control-variable transform x = origin + S·v, and the whitening of the misfits.

use crate::internal::scratch::Scratch;
use crate::internal::{WORTH_A_THREAD, spread, vector};
use crate::problem::Terms;
use crate::{
    Covariance, Diagonal, Gaussian, LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result,
    Shape,
};

/// The most bytes of outputs that count as a small block.
const CACHED: usize = 4 << 20;

/// What the columns of a block are. The transform is affine, and perturbations leave out its
/// constants.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Columns {
    Points,
    Perturbations,
}

/// x = origin + S·v, and the prior's residuals, which are affine in v.
pub(crate) struct Transform<'a, T> {
    pub terms: &'a Terms<T>,
    pub origin: Vec<T>,
    /// Takes the place of the prior's root, if set. A problem with no prior must set it.
    pub scales: Option<Diagonal<T>>,
    /// Which of the prior's residuals belong to unknowns that have no prior. Empty if none do.
    free_rows: Vec<bool>,
}

/// Sets each value whose flag is set to zero.
pub(crate) fn zero_where<T: Real>(flags: &[bool], values: &mut [T]) {
    for (value, &flag) in values.iter_mut().zip(flags) {
        if flag {
            *value = T::zero();
        }
    }
}

impl<'a, T: Real> Transform<'a, T> {
    pub fn new(terms: &'a Terms<T>, origin: Vec<T>, scales: Option<Diagonal<T>>) -> Self {
        // A fixed unknown has no row.
        let fixed = if terms.free.is_empty() { Vec::new() } else { terms.fixed() };
        let with_rows = (0..terms.free.len()).filter(|index| fixed.binary_search(index).is_err());
        let free_rows = with_rows.map(|index| terms.free[index]).collect();
        Self { terms, origin, scales, free_rows }
    }

    /// Which unknowns are undetermined, given which controls are.
    pub fn undetermined(&self, controls: &[bool]) -> Vec<bool> {
        if let Some(units) = self.units().as_independent() {
            return units.by_variable(controls);
        }
        if self.terms.free.is_empty() {
            // A correlated prior mixes the controls, so a flat direction may reach any unknown.
            return vec![controls.contains(&true); self.origin.len()];
        }

        // Only an unknown without a prior can be undetermined, and each has a control of its own.
        let rows = self.free_rows.iter().zip(controls);
        let mut of_free = rows.filter(|(is_free, _)| **is_free).map(|(_, &flag)| flag);
        self.terms.free.iter().map(|&is_free| is_free && of_free.next() == Some(true)).collect()
    }

    /// The covariance whose root is S.
    pub fn units(&self) -> &dyn Covariance<T> {
        match (&self.scales, &self.terms.prior) {
            (Some(scales), _) => scales,
            (None, Some(prior)) => prior.covariance(),
            (None, None) => unreachable!("a problem with no prior has scales"),
        }
    }

    /// From the controls to the residuals.
    pub fn shape(&self) -> Shape {
        let prior_rows = self.terms.prior.as_ref().map_or(0, |prior| prior.covariance().rank());
        Shape::new(self.units().rank(), self.terms.observations.size() + prior_rows)
    }

    /// x ← origin + S·v, kept inside the bounds against rounding.
    pub fn unknowns(&self, v: &[T], x: &mut [T]) {
        self.units().root(v, x);
        vector::add_scaled(x, T::one(), &self.origin);
        if let Some(bounds) = &self.terms.bounds {
            bounds.clamp(x);
        }
    }

    /// v = S⁻¹(x − origin).
    pub fn controls(&self, x: &[T]) -> Vec<T> {
        let mut v = vec![T::zero(); self.units().rank()];
        self.units().whiten(&vector::difference(x, &self.origin), &mut v);
        v
    }

    /// S times each column: directions among the controls, as directions among the unknowns.
    pub fn directions(&self, controls: &Matrix<T>) -> Matrix<T> {
        let mut unknowns = Matrix::zeros(self.origin.len(), controls.cols());
        for (v, x) in controls.columns().zip(unknowns.columns_mut()) {
            self.units().root(v, x);
        }
        unknowns
    }

    /// The prior whose whitening is still to be done, because the controls are not in its units.
    fn unwhitened_prior(&self) -> Option<&Gaussian<T>> {
        if self.scales.is_some() { self.terms.prior.as_ref() } else { None }
    }

    /// The prior's residuals B^−½(x − xb), or their change.
    fn prior_term(&self, v: &[T], x: &[T], columns: Columns, r: &mut [T]) {
        match (self.unwhitened_prior(), columns) {
            (Some(prior), Columns::Points) => {
                prior.covariance().whiten(&vector::difference(x, prior.mean()), r)
            }
            (Some(prior), Columns::Perturbations) => prior.covariance().whiten(x, r),
            (None, _) => r.copy_from_slice(&v[..r.len()]),
        }
        zero_where(&self.free_rows, r);
    }

    /// Turns a column that begins with the operator's output into residuals, or into their change.
    fn finish(&self, v: &[T], x: &[T], columns: Columns, r: &mut [T]) {
        let observations = &self.terms.observations;
        let (misfit, prior_part) = r.split_at_mut(observations.size());
        match columns {
            Columns::Points => observations.standardize(misfit),
            Columns::Perturbations => observations.whiten_in_place(misfit),
        }
        self.prior_term(v, x, columns, prior_part);
    }

    /// The residuals `r` at the one point `v`.
    pub fn residuals_at<R>(
        &self,
        v: &[T],
        r: &mut [T],
        operator: impl FnOnce(&[T], &mut [T]) -> Result<R>,
    ) -> Result<R> {
        let v = MatrixRef::from_column(v);
        let r = MatrixMut::from_column(r);
        self.residuals(v, r, Columns::Points, |x, mut y| operator(x.as_slice(), y.as_mut_slice()))
    }

    /// Takes a block of controls to the unknowns, through `operator`, and on to the residuals.
    pub fn residuals<R>(
        &self,
        vs: MatrixRef<T>,
        mut rs: MatrixMut<T>,
        columns: Columns,
        operator: impl FnOnce(MatrixRef<T>, MatrixMut<T>) -> Result<R>,
    ) -> Result<R> {
        self.shape().check_many(vs, rs.view())?;
        let observations = &self.terms.observations;
        let count = observations.size();
        let members = vs.cols();
        let threads = rs.rows() * members > WORTH_A_THREAD;

        let mut xs = Matrix::zeros(self.origin.len(), members);
        spread(vs.columns().zip(xs.columns_mut()).collect(), threads, |(v, x)| match columns {
            Columns::Points => self.unknowns(v, x),
            Columns::Perturbations => self.units().root(v, x),
        });

        // A small block's outputs go through a buffer that stays in cache.
        let is_small = members > 1 && count * members * size_of::<T>() <= CACHED;
        if is_small
            && columns == Columns::Points
            && let Some(weight) = observations.common_weight()
        {
            let mut scratch = Scratch::take();
            let mut ys = MatrixMut::new(scratch.values(count * members), count, members)?;
            let result = operator(xs.view(), ys.view_mut())?;
            let misfit = move |y, observed| (y - observed) * weight;
            for (member, r) in rs.columns_mut().enumerate() {
                vector::combine(r, ys.column(member), observations.mean(), misfit);
                self.prior_term(vs.column(member), xs.column(member), columns, &mut r[count..]);
            }
            return Ok(result);
        }

        // A large one's are written packed into the front of `rs` and then moved apart, and need no
        // second buffer.
        let packed = MatrixMut::new(&mut rs.as_mut_slice()[..count * members], count, members)?;
        let result = operator(xs.view(), packed)?;
        unpack(&mut rs, count);
        spread(rs.columns_mut().enumerate().collect(), threads, |(member, r)| {
            self.finish(vs.column(member), xs.column(member), columns, r);
        });
        Ok(result)
    }

    /// av ← Sᵀ(ax + (B^−½)ᵀ·ar), where `ar` is the prior's part of the residuals' adjoint.
    fn pull_back(&self, ar: &[T], ax: &mut [T], av: &mut [T]) {
        let mut prior_part = ar.to_vec();
        zero_where(&self.free_rows, &mut prior_part);

        if let Some(prior) = self.unwhitened_prior() {
            let mut pull = vec![T::zero(); ax.len()];
            prior.covariance().whiten_transpose(&prior_part, &mut pull);
            vector::add_scaled(ax, T::one(), &pull);
            self.units().root_transpose(ax, av);
        } else {
            // S is B^½, so the two cancel.
            self.units().root_transpose(ax, av);
            vector::add_scaled(av, T::one(), &prior_part);
        }
    }
}

/// Moves columns of `count` values, packed at the front of the storage, each to the top of its own
/// column.
fn unpack<T: Real>(matrix: &mut MatrixMut<T>, count: usize) {
    let rows = matrix.rows();
    if rows > count {
        for col in (1..matrix.cols()).rev() {
            matrix.as_mut_slice().copy_within(col * count..(col + 1) * count, col * rows);
        }
    }
}

/// The residuals' derivative by the controls: R^−½·G·S on top of B^−½·S.
pub(crate) struct Jacobian<'a, T> {
    pub transform: &'a Transform<'a, T>,
    /// G, the operator's derivative.
    pub inner: Box<dyn LinearOperator<T> + 'a>,
}

impl<T: Real> Jacobian<'_, T> {
    /// Gᵀ·(R^−½)ᵀ times the misfits' part of each column.
    fn data_adjoint(&self, ars: MatrixRef<T>, threads: bool) -> Result<Matrix<T>> {
        let observations = &self.transform.terms.observations;
        let count = observations.size();
        let mut axs = Matrix::zeros(self.transform.origin.len(), ars.cols());

        // One weight may as well be applied afterwards, to the far shorter vector.
        if ars.cols() == 1
            && let Some(weight) = observations.common_weight()
        {
            self.inner.adjoint(&ars.as_slice()[..count], axs.as_mut_slice())?;
            vector::scale(axs.as_mut_slice(), weight);
            return Ok(axs);
        }

        let mut scratch = Scratch::take();
        let mut ays = MatrixMut::new(scratch.values(count * ars.cols()), count, ars.cols())?;
        spread(ars.columns().zip(ays.columns_mut()).collect(), threads, |(ar, ay)| {
            observations.covariance().whiten_transpose(&ar[..count], ay);
        });
        self.inner.adjoint_many(ays.view(), axs.view_mut())?;
        Ok(axs)
    }
}

impl<T: Real> LinearOperator<T> for Jacobian<'_, T> {
    fn dimensions(&self) -> Shape {
        self.transform.shape()
    }

    fn tangent(&self, dv: &[T], dr: &mut [T]) -> Result<()> {
        self.tangent_many(MatrixRef::from_column(dv), MatrixMut::from_column(dr))
    }

    fn adjoint(&self, ar: &[T], av: &mut [T]) -> Result<()> {
        self.adjoint_many(MatrixRef::from_column(ar), MatrixMut::from_column(av))
    }

    fn tangent_many(&self, dvs: MatrixRef<T>, drs: MatrixMut<T>) -> Result<()> {
        self.transform.residuals(dvs, drs, Columns::Perturbations, |dxs, dys| {
            self.inner.tangent_many(dxs, dys)
        })
    }

    fn adjoint_many(&self, ars: MatrixRef<T>, mut avs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ars, avs.view())?;
        let count = self.transform.terms.observations.size();
        let threads = ars.as_slice().len() > WORTH_A_THREAD;

        let mut axs = self.data_adjoint(ars, threads)?;
        let columns = ars.columns().zip(axs.columns_mut()).zip(avs.columns_mut()).collect();
        spread(columns, threads, |((ar, ax), av)| self.transform.pull_back(&ar[count..], ax, av));
        Ok(())
    }
}
