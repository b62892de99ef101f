use crate::internal::scratch::Scratch;
use crate::internal::{WORTH_A_THREAD, spread, vector};
use crate::problem::{Terms, size_of_start};
use crate::{
    Bounds, Covariance, Diagonal, Differentiable, Estimate, Failures, Gaussian, Iteration,
    LinearOperator,
};
use crate::{
    Matrix, MatrixMut, MatrixRef, Monitor, Operator, Problem, Real, Result, Shape, Uncertainty,
};
use std::ops::ControlFlow;

/// A [`Problem`] as the least-squares problem that solvers work on: J = ½|r(v)|².
///
/// The controls v are the unknowns in units of the prior, x = xb + S·v (the control-variable transform). An unknown
/// with no prior is measured in units of its start. A correlated prior would turn bounds into slanted walls, so with
/// bounds each unknown is only scaled by its sd. The residuals are the whitened misfits, then the prior's terms.
pub struct Residuals<'a, T, G> {
    operator: &'a G,
    map: Map<'a, T>,
    start: Vec<T>,
    bounds: Option<Bounds<T>>,
}

crate::opaque_debug!(Residuals<'a, T, G>);

/// The most bytes of outputs that count as a small block.
const CACHED: usize = 4 << 20;

/// x = origin + S·v, and the prior's residuals, which are affine in v.
struct Map<'a, T> {
    terms: &'a Terms<T>,
    origin: Vec<T>,
    /// Takes the place of the prior's root, if set.
    scales: Option<Diagonal<T>>,
}

impl<T: Real> Map<'_, T> {
    fn root(&self) -> &dyn Covariance<T> {
        match (&self.scales, &self.terms.prior) {
            (Some(scales), _) => scales,
            (None, prior) => prior.as_ref().unwrap_or(&self.terms.observations).covariance(),
        }
    }

    fn prior_rows(&self) -> usize {
        self.terms.prior.as_ref().map_or(0, |prior| prior.covariance().rank())
    }

    fn drop_free(&self, r: &mut [T]) {
        r.iter_mut()
            .zip(&self.terms.free)
            .filter(|(_, free)| **free)
            .for_each(|(r, _)| *r = T::zero());
    }

    /// The prior whose whitening is still to be done, because the controls are not in its units.
    fn unwhitened(&self) -> Option<&Gaussian<T>> {
        self.terms.prior.as_ref().filter(|_| self.scales.is_some())
    }

    /// The prior's residuals if `x` is a point, or their change if it is a perturbation.
    fn prior_term(&self, v: &[T], x: &[T], is_point: bool, r: &mut [T]) {
        match self.unwhitened() {
            Some(prior) if is_point => {
                prior.covariance().whiten(&vector::difference(x, prior.mean()), r)
            }
            Some(prior) => prior.covariance().whiten(x, r),
            None => r.copy_from_slice(&v[..r.len()]),
        }
        self.drop_free(r);
    }

    fn unknowns(&self, v: &[T], x: &mut [T]) {
        self.root().root(v, x);
        vector::add_scaled(x, T::one(), &self.origin);
        if let Some(bounds) = &self.terms.bounds {
            bounds.clamp(x);
        }
    }

    fn controls(&self, x: &[T]) -> Vec<T> {
        let mut v = vec![T::zero(); self.root().rank()];
        self.root().whiten(&vector::difference(x, &self.origin), &mut v);
        v
    }

    fn shape(&self) -> Shape {
        Shape::new(self.root().rank(), self.terms.observations.size() + self.prior_rows())
    }

    /// Turns a column that begins with the operator's output into residuals, or into their change.
    fn finish(&self, v: &[T], x: &[T], is_point: bool, r: &mut [T]) {
        let (misfit, prior) = r.split_at_mut(self.terms.observations.size());
        if is_point {
            self.terms.observations.standardize(misfit);
        } else {
            self.terms.observations.whiten_in_place(misfit);
        }
        self.prior_term(v, x, is_point, prior);
    }

    /// Runs `operator` on a block and finishes each column. A small block's outputs go through a buffer that stays in
    /// cache. A large one's are written packed into the front of `rs` and then moved apart, and need no second buffer.
    fn block<R>(
        &self,
        vs: MatrixRef<T>,
        mut rs: MatrixMut<T>,
        is_point: bool,
        operator: impl FnOnce(MatrixRef<T>, MatrixMut<T>) -> Result<R>,
    ) -> Result<R> {
        self.shape().check_many(vs, rs.view())?;
        let (count, rows, members) = (self.terms.observations.size(), rs.rows(), vs.cols());
        let threads = rows * members > WORTH_A_THREAD;
        let mut xs = Matrix::zeros(self.origin.len(), members);
        spread(vs.columns().zip(xs.columns_mut()).collect(), threads, |(v, x)| match is_point {
            true => self.unknowns(v, x),
            false => self.root().root(v, x),
        });
        let weight =
            self.terms.observations.covariance().as_diagonal().and_then(Diagonal::common_weight);
        if let Some(weight) =
            weight.filter(|_| is_point && members > 1 && count * members * size_of::<T>() <= CACHED)
        {
            let mut scratch = Scratch::take();
            let mut ys = MatrixMut::new(scratch.values(count * members), count, members)?;
            let (result, observed) =
                (operator(xs.view(), ys.view_mut())?, self.terms.observations.mean());
            for (((v, x), y), r) in
                vs.columns().zip(xs.columns()).zip(ys.columns()).zip(rs.columns_mut())
            {
                vector::combine(r, y, observed, move |y, observed| (y - observed) * weight);
                self.prior_term(v, x, true, &mut r[count..]);
            }
            return Ok(result);
        }
        let result = operator(
            xs.view(),
            MatrixMut::new(&mut rs.as_mut_slice()[..count * members], count, members)?,
        )?;
        if rows > count {
            (1..members)
                .rev()
                .for_each(|k| rs.as_mut_slice().copy_within(k * count..(k + 1) * count, k * rows));
        }
        let columns = vs.columns().zip(xs.columns()).zip(rs.columns_mut()).collect();
        spread(columns, threads, |((v, x), r)| self.finish(v, x, is_point, r));
        Ok(result)
    }
}

impl<'a, T: Real, G: Operator<T>> Residuals<'a, T, G> {
    /// The problem in the prior's units.
    pub fn new(problem: &'a Problem<T, G>) -> Result<Self> {
        let (terms, start) = (&problem.terms, problem.start()?);
        let Some(prior) = &terms.prior else {
            let scales = Diagonal::new(start.iter().map(|&x| size_of_start(x)).collect())?;
            return Self::build(problem, vec![T::zero(); start.len()], Some(scales));
        };
        // With its origin at zero, an unknown without a prior keeps its relative precision however small it gets.
        let mut origin = prior.mean().to_vec();
        origin
            .iter_mut()
            .zip(&terms.free)
            .filter(|(_, free)| **free)
            .for_each(|(origin, _)| *origin = T::zero());
        let slanted = terms.bounds.is_some() && prior.covariance().as_diagonal().is_none();
        if slanted && prior.covariance().rank() < prior.size() {
            return Err(crate::Error::input(
                "a low-rank prior cannot have bounds",
                "Give a prior of full rank.",
            ));
        }
        Self::build(problem, origin, slanted.then(|| Diagonal::new(prior.sd())).transpose()?)
    }

    /// The problem with the unknowns themselves as controls.
    pub fn untransformed(problem: &'a Problem<T, G>) -> Result<Self> {
        Self::build(
            problem,
            vec![T::zero(); problem.size()],
            Some(Diagonal::isotropic(problem.size(), T::one())?),
        )
    }

    fn build(
        problem: &'a Problem<T, G>,
        origin: Vec<T>,
        scales: Option<Diagonal<T>>,
    ) -> Result<Self> {
        let map = Map { terms: &problem.terms, origin, scales };
        let bounds =
            problem.bounds().map(|b| Bounds::new(map.controls(b.lower()), map.controls(b.upper())));
        Ok(Self {
            operator: &problem.operator,
            start: map.controls(&problem.start()?),
            bounds: bounds.transpose()?,
            map,
        })
    }

    /// The controls at the problem's start.
    pub fn start(&self) -> &[T] {
        &self.start
    }

    /// The bounds on the controls.
    pub fn bounds(&self) -> Option<&Bounds<T>> {
        self.bounds.as_ref()
    }

    /// Whether the prior's residuals are the controls themselves, so that the Hessian is the identity plus the data's.
    pub fn is_whitened(&self) -> bool {
        self.map.scales.is_none() && self.map.terms.free.is_empty()
    }

    /// The unknowns x for the controls `v`.
    pub fn unknowns(&self, v: &[T]) -> Result<Vec<T>> {
        crate::internal::require::length("the list of controls", v.len(), self.start.len())?;
        let mut x = vec![T::zero(); self.map.origin.len()];
        self.map.unknowns(v, &mut x);
        Ok(x)
    }

    /// Runs a minimiser on the controls. Its monitor and its estimate, error bars included, get the unknowns.
    pub fn minimize_with(
        &self,
        monitor: &mut Monitor<T>,
        minimizer: impl FnOnce(&mut Monitor<T>) -> Result<Estimate<T>>,
    ) -> Result<Estimate<T>> {
        let mut estimate =
            minimizer(&mut |iteration: &Iteration, v: &[T]| match self.unknowns(v) {
                Ok(x) => monitor(iteration, &x),
                Err(_) => ControlFlow::Break(()),
            })?;
        estimate.mean = self.unknowns(&estimate.mean)?;
        let widen = |controls: &Matrix<T>| {
            let mut unknowns = Matrix::zeros(self.map.origin.len(), controls.cols());
            controls
                .columns()
                .zip(unknowns.columns_mut())
                .for_each(|(v, x)| self.map.root().root(v, x));
            unknowns
        };
        estimate.uncertainty = estimate.uncertainty.take().map(|old| Uncertainty {
            factor: widen(&old.factor),
            flat: widen(&old.flat),
            // A correlated prior mixes the controls, so a flat direction may reach any unknown.
            undetermined: match self.map.root().as_diagonal() {
                Some(_) => old.undetermined,
                None => vec![old.flat.cols() > 0; self.map.origin.len()],
            },
            sampled: old.sampled,
        });
        Ok(estimate)
    }
}

impl<T: Real, G: Operator<T>> Operator<T> for Residuals<'_, T, G> {
    fn shape(&self) -> Shape {
        self.map.shape()
    }

    fn apply(&self, v: &[T], r: &mut [T]) -> Result<()> {
        let (v, r) = (MatrixRef::from_column(v), MatrixMut::from_column(r));
        self.map.block(v, r, true, |x, mut y| self.operator.apply(x.as_slice(), y.as_mut_slice()))
    }

    fn apply_many(&self, vs: MatrixRef<T>, rs: MatrixMut<T>) -> Result<Failures> {
        self.map.block(vs, rs, true, |xs, ys| self.operator.apply_many(xs, ys))
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }

    fn work(&self) -> usize {
        self.operator.work()
    }
}

impl<T: Real, G: Differentiable<T>> Differentiable<T> for Residuals<'_, T, G> {
    fn linearize(&self, v: &[T], r: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        let (v, r) = (MatrixRef::from_column(v), MatrixMut::from_column(r));
        let inner = self.map.block(v, r, true, |x, mut y| {
            self.operator.linearize(x.as_slice(), y.as_mut_slice())
        })?;
        Ok(Box::new(Jacobian { map: &self.map, inner }))
    }

    fn derivative_resolution(&self) -> f64 {
        // A prior on everything determines everything, however noisy the data's part is.
        if self.is_whitened() {
            30.0 * T::epsilon().as_f64()
        } else {
            self.operator.derivative_resolution()
        }
    }
}

struct Jacobian<'a, T> {
    map: &'a Map<'a, T>,
    inner: Box<dyn LinearOperator<T> + 'a>,
}

impl<T: Real> LinearOperator<T> for Jacobian<'_, T> {
    fn dimensions(&self) -> Shape {
        self.map.shape()
    }

    fn tangent(&self, dv: &[T], dr: &mut [T]) -> Result<()> {
        self.tangent_many(MatrixRef::from_column(dv), MatrixMut::from_column(dr))
    }

    fn adjoint(&self, ar: &[T], av: &mut [T]) -> Result<()> {
        self.adjoint_many(MatrixRef::from_column(ar), MatrixMut::from_column(av))
    }

    fn tangent_many(&self, dvs: MatrixRef<T>, drs: MatrixMut<T>) -> Result<()> {
        self.map.block(dvs, drs, false, |dxs, dys| self.inner.tangent_many(dxs, dys))
    }

    fn adjoint_many(&self, ars: MatrixRef<T>, mut avs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ars, avs.view())?;
        let (map, count, mut scratch) =
            (self.map, self.map.terms.observations.size(), Scratch::take());
        let threads = ars.as_slice().len() > WORTH_A_THREAD;
        let (errors, mut axs) =
            (map.terms.observations.covariance(), Matrix::zeros(map.origin.len(), ars.cols()));
        if let Some(weight) =
            errors.as_diagonal().and_then(Diagonal::common_weight).filter(|_| ars.cols() == 1)
        {
            // One weight may as well be applied afterwards, to the far shorter vector.
            self.inner.adjoint(&ars.as_slice()[..count], axs.as_mut_slice())?;
            vector::scale(axs.as_mut_slice(), weight);
        } else {
            let mut ays = MatrixMut::new(scratch.values(count * ars.cols()), count, ars.cols())?;
            spread(ars.columns().zip(ays.columns_mut()).collect(), threads, |(ar, ay)| {
                errors.whiten_transpose(&ar[..count], ay)
            });
            self.inner.adjoint_many(ays.view(), axs.view_mut())?;
        }
        spread(
            ars.columns().zip(axs.columns_mut()).zip(avs.columns_mut()).collect(),
            threads,
            |((ar, ax), av)| {
                let mut prior_part = ar[count..].to_vec();
                map.drop_free(&mut prior_part);
                if let Some(prior) = map.unwhitened() {
                    let mut pull = vec![T::zero(); ax.len()];
                    prior
                        .covariance()
                        .whiten_transpose(&std::mem::take(&mut prior_part), &mut pull);
                    vector::add_scaled(ax, T::one(), &pull);
                }
                map.root().root_transpose(ax, av);
                vector::add_scaled(av, T::one(), &prior_part);
            },
        );
        Ok(())
    }
}
