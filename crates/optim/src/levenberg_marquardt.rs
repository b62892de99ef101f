use crate::iterate::unwatched;
use crate::linearized::{Linearized, Trials};
use crate::{Candidate, LeastSquares, MajorizeMinimize, Stopping, Surrogate, SurrogateFit};
use varda_core::internal::{require, vector};
use varda_core::{
    Bounds, Differentiable, Error, Estimate, LinearOperator, Matrix, MatrixMut, MatrixRef,
};
use varda_core::{Monitor, Real, Result};
use varda_linalg::internal::{Spectral, conjugate_gradient};

/// Levenberg-Marquardt for ½|r(x)|², with bounds: the MM driver on the Gauss-Newton surrogate.
///
/// A small problem forms its Jacobian, and gets error bars from it. A large one solves each step by conjugate
/// gradients, on tangents and adjoints alone: in 4D-Var that is the incremental form.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct LevenbergMarquardt {
    undamped: bool,
    scaled: bool,
    inner_iterations: Option<usize>,
    stopping: Stopping,
}

impl LevenbergMarquardt {
    /// Gauss-Newton: the undamped step, shortened until the cost falls.
    pub fn gauss_newton() -> Self {
        Self { undamped: true, ..Self::default() }
    }

    /// Damps each unknown by the length of its column of the Jacobian (Moré 1978), so that units do not matter.
    /// Without it all are damped alike, which suits the controls of a problem. A matrix-free solve has no scaling.
    #[must_use]
    pub fn with_scaling(self, scaled: bool) -> Self {
        Self { scaled, ..self }
    }

    /// Never forms the Jacobian, and takes at most this many conjugate-gradient iterations for a step. Otherwise it
    /// is formed for up to 3,000 unknowns and 100 million entries, and a step beyond that takes at most 200.
    #[must_use]
    pub fn with_inner_iterations(self, iterations: usize) -> Self {
        Self { inner_iterations: Some(iterations), ..self }
    }

    /// Sets the stopping rules.
    #[must_use]
    pub fn with_stopping(self, stopping: Stopping) -> Self {
        Self { stopping, ..self }
    }

    /// Minimises without bounds. [`FiniteDifference`](varda_core::FiniteDifference) makes a closure differentiable.
    pub fn minimize<T: Real>(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
    ) -> Result<Estimate<T>> {
        self.minimize_squares(residuals, start, None, &mut unwatched)
    }
}

impl<T: Real> LeastSquares<T> for LevenbergMarquardt {
    fn minimize_squares(
        &self,
        residuals: &dyn Differentiable<T>,
        start: &[T],
        bounds: Option<&Bounds<T>>,
        monitor: &mut Monitor<T>,
    ) -> Result<Estimate<T>> {
        let shape = residuals.shape();
        let large = shape.inputs > 3000 || shape.inputs.saturating_mul(shape.outputs) > 100_000_000;
        let inner = self.inner_iterations.or(large.then_some(200));
        require::at_least("the number of inner iterations", inner.unwrap_or(1), 1)?;
        let (trials, scales) =
            (Trials::start(residuals, start, bounds)?, vec![T::zero(); shape.inputs]);
        let mut surrogate =
            GaussNewton { settings: self, operator: residuals, inner, trials, scales, model: None };
        let estimate = MajorizeMinimize::default()
            .with_stopping(self.stopping)
            .minimize(&mut surrogate, monitor)?;
        if inner.is_some() {
            return Ok(estimate);
        }
        let estimate = if estimate.converged() { surrogate.polish(estimate)? } else { estimate };
        let (jacobian, noise) = (surrogate.jacobian()?, residuals.derivative_resolution());
        let (runs, failed) = surrogate.runs();
        Ok(estimate
            .with_uncertainty(Spectral::uncertainty(&jacobian, noise)?)
            .with_runs(runs, failed))
    }
}

/// A step, and the fall that it promises.
type Step<T> = (Vec<T>, T);

enum Model<'a, T> {
    Dense(Linearized<T>),
    /// The Jacobian, minus the gradient, and which unknowns are free to move.
    Implicit(Box<dyn LinearOperator<T> + 'a>, Vec<T>, Vec<bool>),
}

struct GaussNewton<'a, T> {
    settings: &'a LevenbergMarquardt,
    operator: &'a dyn Differentiable<T>,
    inner: Option<usize>,
    trials: Trials<'a, T>,
    scales: Vec<T>,
    /// The surrogate, its curvature, and its undamped step with that step's fall.
    model: Option<(Model<'a, T>, f64, Step<T>)>,
}

fn not_differentiable() -> Error {
    let remedy =
        "Look for a root, logarithm or power at zero, and bound the unknowns away from there.";
    Error::numerical("the model's derivative is NaN or infinite", remedy)
}

impl<'a, T: Real> GaussNewton<'a, T> {
    fn linearize(&mut self) -> Result<Box<dyn LinearOperator<T> + 'a>> {
        self.trials.runs.0 += 1;
        self.operator.linearize(&self.trials.point, &mut self.trials.residuals.clone())
    }

    fn jacobian(&mut self) -> Result<Matrix<T>> {
        let jacobian = self.linearize()?.to_matrix()?;
        self.trials.runs.0 += jacobian.cols().min(jacobian.rows());
        if vector::all_finite(jacobian.as_slice()) {
            Ok(jacobian)
        } else {
            Err(not_differentiable())
        }
    }

    /// Near the minimum, rounding hides a fall of the cost but not of the gradient. Undamped steps that shorten the
    /// gradient gain the last digits. The cost that is reported stays the lowest that was seen.
    fn polish(&mut self, estimate: Estimate<T>) -> Result<Estimate<T>> {
        let (noise, mut best) =
            (T::epsilon() * estimate.cost(), (self.trials.point.clone(), T::infinity()));
        let is_exact = self.operator.resolution() <= T::epsilon().as_f64();
        while is_exact && self.model.as_ref().is_some_and(|model| model.2.1 > noise * T::of(1e-3)) {
            self.rebuild()?;
            let undamped = self.model.as_ref().map(|model| model.2.clone());
            let Some((step, fall)) = undamped.filter(|(_, fall)| *fall < best.1 * T::of(0.8))
            else {
                break;
            };
            best = (self.trials.point.clone(), fall);
            if !(self.trials.try_steps(vec![(step, fall)])?[0].cost
                <= estimate.cost() + noise * T::of(100.0))
            {
                break;
            }
            self.trials.accept(0);
        }
        self.trials.move_to(&best.0)?;
        Ok(estimate.with_mean(best.0))
    }

    fn solve(
        model: &Model<T>,
        penalty: f64,
        inner: usize,
        runs: &mut usize,
    ) -> Result<(Vec<T>, T)> {
        let (jacobian, downhill, free) = match model {
            Model::Dense(linearized) => return Ok(linearized.solve(penalty)),
            Model::Implicit(jacobian, downhill, free) => (jacobian, downhill, free),
        };
        let mut between = vec![T::zero(); jacobian.dimensions().outputs];
        let mut normal = |v: MatrixRef<T>, mut out: MatrixMut<T>| {
            jacobian.tangent(v.as_slice(), &mut between)?;
            jacobian.adjoint(&between, out.as_mut_slice())?;
            for ((out, &v), &free) in out.as_mut_slice().iter_mut().zip(v.as_slice()).zip(free) {
                *out = if free { *out + T::of(penalty) * v } else { T::zero() };
            }
            Ok(())
        };
        let solution = conjugate_gradient(
            &mut normal,
            None,
            MatrixRef::from_column(downhill),
            T::of(1e-2),
            inner,
        )?;
        *runs += 2 * solution.iterations;
        let fall = vector::dot(solution.x.as_slice(), downhill) * T::of(0.5);
        Ok((solution.x.into_vec(), fall))
    }
}

impl<T: Real> Surrogate<T> for GaussNewton<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        self.model = None;
        let (model, mut fit) = if self.inner.is_none() {
            let mut jacobian = self.jacobian()?;
            if self.settings.scaled {
                Linearized::update_scales(&mut self.scales, &jacobian)
            } else {
                self.scales.fill(T::one())
            }
            let blocked = |unknown, slope| self.trials.is_blocked(unknown, slope);
            let linearized = Linearized::new(
                &mut jacobian,
                &self.trials.residuals,
                &self.scales,
                Some(&blocked),
            )?;
            let fit = linearized.fit();
            (Model::Dense(linearized), fit)
        } else {
            let (jacobian, mut downhill, mut image) =
                (self.linearize()?, self.scales.clone(), self.trials.residuals.clone());
            jacobian.adjoint(&self.trials.residuals, &mut downhill)?;
            if !vector::all_finite(&downhill) {
                return Err(not_differentiable());
            }
            let free: Vec<bool> = downhill
                .iter()
                .enumerate()
                .map(|(k, &slope)| !self.trials.is_blocked(k, slope))
                .collect();
            downhill
                .iter_mut()
                .zip(&free)
                .for_each(|(g, &free)| *g = if free { -*g } else { T::zero() });
            jacobian.tangent(&downhill, &mut image)?;
            self.trials.runs.0 += 2;
            let length = vector::norm(&downhill).as_f64();
            let fit = SurrogateFit {
                gradient_norm: Some(length),
                ..SurrogateFit::new((vector::norm(&image).as_f64() / length).powi(2), 0.0)
            };
            (Model::Implicit(jacobian, downhill, free), fit)
        };
        let undamped = Self::solve(&model, 0.0, self.inner.unwrap_or(0), &mut self.trials.runs.0)?;
        fit.fall = undamped.1.as_f64();
        self.model = Some((model, fit.curvature, undamped));
        Ok(fit)
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>> {
        let Some((model, curvature, (full, fall))) = &self.model else { return Ok(Vec::new()) };
        let step = |&penalty: &f64| {
            if !self.settings.undamped {
                return Self::solve(
                    model,
                    penalty,
                    self.inner.unwrap_or(0),
                    &mut self.trials.runs.0,
                );
            }
            // The driver's first penalty, and any below it, give the whole step.
            let share = T::of((0.1 * curvature / penalty).min(1.0));
            Ok((
                full.iter().map(|&step| step * share).collect(),
                *fall * share * (T::of(2.0) - share),
            ))
        };
        let steps = penalties.iter().map(step).collect::<Result<_>>()?;
        self.trials.try_steps(steps)
    }

    fn accept(&mut self, candidate: usize) {
        self.trials.accept(candidate);
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn resolution(&self) -> f64 {
        self.operator.resolution()
    }
}
