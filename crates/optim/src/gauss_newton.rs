//! The Gauss-Newton surrogate, ½|r + J·s|² + ½λ·|D·s|², with J formed or known by its products.

use crate::limited_memory::Learnt;
use crate::linearized::Linearized;
use crate::trials::Trials;
use crate::{Candidate, LevenbergMarquardt, Pairs, Surrogate, SurrogateFit};
use varda_core::internal::vector;
use varda_core::{
    Differentiable, Error, Estimate, LinearOperator, Matrix, MatrixMut, MatrixRef, Real, Result,
};
use varda_linalg::internal::{BlockMap, conjugate_gradient};

/// An inner loop ends once its residual is this share of the gradient.
const INNER_TOLERANCE: f64 = 1e-2;

/// A change of the unknowns, and the fall that it promises.
#[derive(Clone)]
struct Step<T> {
    change: Vec<T>,
    fall: T,
}

/// The equations for a step, (JᵀJ + λ·D²)·s = −Jᵀr.
enum System<'a, T> {
    Dense(Linearized<T>),
    MatrixFree(MatrixFree<'a, T>),
}

impl<T: Real> System<'_, T> {
    /// The step for one penalty. The runs that it takes are counted in `trials`. A matrix-free
    /// solve is preconditioned by what has been `learnt`, and adds to it.
    fn solve(
        &self,
        penalty: f64,
        learnt: Option<&mut Learnt<T>>,
        trials: &mut Trials<T>,
    ) -> Result<Step<T>> {
        match self {
            Self::Dense(linearized) => {
                let (change, fall) = linearized.solve(penalty);
                Ok(Step { change, fall })
            }
            Self::MatrixFree(system) => system.solve(penalty, learnt, trials),
        }
    }
}

/// The equations on tangents and adjoints alone, with D = I.
struct MatrixFree<'a, T> {
    jacobian: Box<dyn LinearOperator<T> + 'a>,
    /// −Jᵀr, and zero for the unknowns that press on a bound.
    downhill: Vec<T>,
    /// Which unknowns may move.
    free: Vec<bool>,
    most_iterations: usize,
}

impl<T: Real> MatrixFree<'_, T> {
    /// Zeroes the entries of the unknowns that press on a bound.
    fn hold_blocked(&self, v: &mut [T]) {
        for (entry, &free) in v.iter_mut().zip(&self.free) {
            *entry = if free { *entry } else { T::zero() };
        }
    }

    fn solve(
        &self,
        penalty: f64,
        learnt: Option<&mut Learnt<T>>,
        trials: &mut Trials<T>,
    ) -> Result<Step<T>> {
        let mut image = vec![T::zero(); self.jacobian.dimensions().outputs];
        let mut fresh = Pairs::default();
        let known = learnt.as_deref();

        // (JᵀJ + λ·I)·v, over the free unknowns.
        let mut hessian = |v: MatrixRef<T>, mut product: MatrixMut<T>| {
            let product = product.as_mut_slice();
            self.jacobian.tangent(v.as_slice(), &mut image)?;
            self.jacobian.adjoint(&image, product)?;
            vector::add_scaled(product, T::of(penalty), v.as_slice());
            self.hold_blocked(product);

            if let Some(known) = known {
                known.note(&mut fresh, v.as_slice(), product)?;
            }
            Ok(())
        };
        let mut precondition = known.map(|known| {
            move |v: MatrixRef<T>, mut product: MatrixMut<T>| -> Result<()> {
                let product = product.as_mut_slice();
                product.copy_from_slice(v.as_slice());
                known.apply(product)?;
                self.hold_blocked(product);
                Ok(())
            }
        });

        let solution = conjugate_gradient(
            &mut hessian,
            precondition.as_mut().map(|map| map as &mut BlockMap<T>),
            MatrixRef::from_column(&self.downhill),
            T::of(INNER_TOLERANCE),
            self.most_iterations,
        )?;
        trials.count_runs(2 * solution.iterations, 0);
        if let Some(learnt) = learnt {
            learnt.absorb(fresh)?;
        }

        // The surrogate falls by −½gᵀs.
        let change = solution.x.into_vec();
        let fall = vector::dot(&change, &self.downhill) * T::of(0.5);
        Ok(Step { change, fall })
    }
}

/// The surrogate at one point.
struct Model<'a, T> {
    system: System<'a, T>,
    curvature: f64,
    /// The step with no penalty.
    undamped: Step<T>,
}

impl<T: Real> Model<'_, T> {
    /// Gauss-Newton's answer to a penalty: a share t of the undamped step, which keeps t·(2 − t)
    /// of its fall. The driver's first penalty, and any below it, give the whole step.
    fn shortened(&self, penalty: f64) -> Step<T> {
        let share = T::of((0.1 * self.curvature / penalty).min(1.0));
        Step {
            change: self.undamped.change.iter().map(|&change| change * share).collect(),
            fall: self.undamped.fall * share * (T::of(2.0) - share),
        }
    }
}

/// A run of [`LevenbergMarquardt`], as the MM driver sees it.
pub(crate) struct GaussNewton<'a, T> {
    settings: &'a LevenbergMarquardt,
    operator: &'a dyn Differentiable<T>,
    /// The limit of conjugate-gradient iterations for a step, or `None` to form the Jacobian.
    inner_limit: Option<usize>,
    trials: Trials<'a, T>,
    /// The diagonal of D.
    scales: Vec<T>,
    model: Option<Model<'a, T>>,
    learnt: Option<Learnt<T>>,
}

impl<'a, T: Real> GaussNewton<'a, T> {
    pub fn new(
        settings: &'a LevenbergMarquardt,
        operator: &'a dyn Differentiable<T>,
        trials: Trials<'a, T>,
        inner_limit: Option<usize>,
    ) -> Result<Self> {
        let size = trials.point.len();
        let learnt = settings.preconditioner.map(|memory| Learnt::new(memory, size)).transpose()?;
        let scales = vec![T::zero(); size];
        Ok(Self { settings, operator, inner_limit, trials, scales, model: None, learnt })
    }

    fn linearize(&mut self) -> Result<Box<dyn LinearOperator<T> + 'a>> {
        self.trials.count_runs(1, 0);
        self.operator.linearize(&self.trials.point, &mut self.trials.residuals.clone())
    }

    /// J at the current point, as a matrix.
    pub fn jacobian(&mut self) -> Result<Matrix<T>> {
        let jacobian = self.linearize()?.to_matrix()?;
        self.trials.count_runs(jacobian.cols().min(jacobian.rows()), 0);
        require_finite_derivative(jacobian.as_slice())?;
        Ok(jacobian)
    }

    fn dense_system(&mut self) -> Result<(System<'a, T>, SurrogateFit)> {
        let mut jacobian = self.jacobian()?;
        if self.settings.scaled {
            Linearized::update_scales(&mut self.scales, &jacobian);
        } else {
            self.scales.fill(T::one());
        }

        let blocked = |unknown, slope| self.trials.is_blocked(unknown, slope);
        let linearized =
            Linearized::new(&mut jacobian, &self.trials.residuals, &self.scales, Some(&blocked))?;
        let fit = linearized.fit();
        Ok((System::Dense(linearized), fit))
    }

    fn matrix_free_system(
        &mut self,
        most_iterations: usize,
    ) -> Result<(System<'a, T>, SurrogateFit)> {
        let jacobian = self.linearize()?;
        let size = self.trials.point.len();

        let mut gradient = vec![T::zero(); size];
        jacobian.adjoint(&self.trials.residuals, &mut gradient)?;
        require_finite_derivative(&gradient)?;

        let free: Vec<bool> = (0..size).map(|k| !self.trials.is_blocked(k, gradient[k])).collect();
        let downhill: Vec<T> =
            (0..size).map(|k| if free[k] { -gradient[k] } else { T::zero() }).collect();

        // The curvature along the gradient is |J·g|²/|g|².
        let mut image = vec![T::zero(); self.trials.residuals.len()];
        jacobian.tangent(&downhill, &mut image)?;
        self.trials.count_runs(2, 0);
        let length = vector::norm(&downhill).as_f64();
        let curvature = (vector::norm(&image).as_f64() / length).powi(2);

        let fit = SurrogateFit { gradient_norm: Some(length), ..SurrogateFit::new(curvature, 0.0) };
        Ok((System::MatrixFree(MatrixFree { jacobian, downhill, free, most_iterations }), fit))
    }

    /// Near the minimum, rounding hides a fall of the cost but not of the gradient. Undamped steps
    /// that shorten the gradient gain the last digits. The cost that is reported stays the lowest
    /// that was seen.
    pub fn polish(&mut self, estimate: Estimate<T>) -> Result<Estimate<T>> {
        let is_exact = self.operator.resolution() <= T::epsilon().as_f64();
        let rounding = T::epsilon() * estimate.cost();
        let negligible_fall = rounding * T::of(1e-3);
        let highest_cost = estimate.cost() + rounding * T::of(100.0);

        // The best point is the one from which the surrogate has the least left to fall.
        let mut best = self.trials.point.clone();
        let mut least_fall = T::infinity();

        while is_exact && self.model.as_ref().is_some_and(|m| m.undamped.fall > negligible_fall) {
            self.rebuild()?;
            let Some(model) = &self.model else { break };
            let Step { change, fall } = model.undamped.clone();
            if !(fall < least_fall * T::of(0.8)) {
                break;
            }
            best.copy_from_slice(&self.trials.point);
            least_fall = fall;

            let candidates = self.trials.try_steps(vec![(change, fall)])?;
            if !(candidates[0].cost <= highest_cost) {
                break;
            }
            self.trials.accept(0);
        }

        self.trials.move_to(&best)?;
        Ok(estimate.with_mean(best))
    }
}

impl<T: Real> Surrogate<T> for GaussNewton<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        // The old Jacobian goes first, so that two are never in memory.
        self.model = None;
        let (system, fit) = match self.inner_limit {
            None => self.dense_system()?,
            Some(most_iterations) => self.matrix_free_system(most_iterations)?,
        };

        let undamped = system.solve(0.0, self.learnt.as_mut(), &mut self.trials)?;
        let fall = undamped.fall.as_f64();
        self.model = Some(Model { system, curvature: fit.curvature, undamped });
        Ok(SurrogateFit { fall, ..fit })
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>> {
        let Some(model) = &self.model else { return Ok(Vec::new()) };

        let mut steps = Vec::with_capacity(penalties.len());
        for &penalty in penalties {
            let Step { change, fall } = if self.settings.undamped {
                model.shortened(penalty)
            } else {
                model.system.solve(penalty, None, &mut self.trials)?
            };
            steps.push((change, fall));
        }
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

fn require_finite_derivative<T: Real>(values: &[T]) -> Result<()> {
    if vector::all_finite(values) {
        return Ok(());
    }
    Err(Error::numerical(
        "the model's derivative is NaN or infinite",
        "Look for a root, logarithm or power at zero, and bound the unknowns away from there.",
    ))
}
