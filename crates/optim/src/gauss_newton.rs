//! The Gauss-Newton surrogate, ½|r + J·s|² + ½λ·|D·s|², with J formed or known by its products.

use crate::evidence::Evidence;
use crate::inner_loop::{MatrixFree, Step};
use crate::limited_memory::Learnt;
use crate::line_search::{Counted, Point};
use crate::linearized::Linearized;
use crate::objective::SumOfSquares;
use crate::survey::{Finding, Surveyor};
use crate::trials::Trials;
use crate::{Candidate, LevenbergMarquardt, Surrogate, SurrogateFit};
use varda_core::internal::vector;
use varda_core::{Differentiable, Error, Estimate, LinearOperator, Matrix, Real, Result, Stop};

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
    surveyor: Surveyor<'a, T>,
    first_cost: f64,
    /// Whether the latest solve saw every unknown. Conjugate gradients stop short, and a
    /// factorisation loses a column that is far shorter than the rest.
    saw_all: bool,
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
        let tolerance = settings.stopping.cost_tolerance();
        Ok(Self {
            settings,
            operator,
            inner_limit,
            scales: vec![T::zero(); size],
            model: None,
            learnt,
            surveyor: Surveyor::new(&trials.point, trials.bounds, tolerance),
            first_cost: trials.cost.as_f64(),
            saw_all: false,
            trials,
        })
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
        self.saw_all = has_comparable_columns(&jacobian, &self.scales);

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

    /// Whether a run shows a fall that the Jacobian missed.
    fn values_disagree(&mut self) -> Result<bool> {
        let cost = self.trials.cost.as_f64();
        let noise = self.operator.resolution();
        let tolerance = self.settings.stopping.cost_tolerance().unwrap_or(0.0);

        let floor = Evidence::floor_after(self.first_cost, noise) + tolerance * cost;
        self.trials.can_fall(Evidence { floor, ..Evidence::new(cost, 0.0, noise) }.excusable())
    }

    /// Judges the point by the true curvature of the cost, or moves to a lower one. JᵀJ leaves out
    /// Σ rᵢ·∇²rᵢ, so it may promise a fall at a true minimum, where J is singular or has a kink.
    fn survey(&mut self) -> Result<Option<Stop>> {
        let mut squares = SumOfSquares::new(self.operator);
        let mut objective = Counted { inner: &mut squares, calls: 0, failed: 0 };
        let x = self.trials.point.clone();
        let mut origin = Point { gradient: vec![T::zero(); x.len()], x, cost: T::infinity() };
        objective.evaluate(&mut origin)?;
        // Falls are measured from the cost that the driver holds.
        let has_gradient = origin.cost.is_finite();
        origin.cost = self.trials.cost;

        let (runs_so_far, _) = self.trials.runs;
        let identity = |_: &mut [T]| ();
        let finding = match has_gradient {
            true => self.surveyor.survey(&mut objective, &origin, &identity, runs_so_far / 2)?,
            false => Finding::Verdict(Stop::Stalled),
        };
        self.trials.count_runs(objective.runs(), objective.failed);

        let lower = match finding {
            Finding::Verdict(stop) => return Ok(Some(stop)),
            Finding::Lower(lower) => lower,
        };
        // A model that is noisy from run to run may not give the lower cost again.
        let step = vector::difference(&lower.x, &origin.x);
        if self.trials.try_steps(vec![(step, T::zero())])?[0].cost < origin.cost {
            self.trials.accept(0);
            return Ok(None);
        }
        Ok(Some(Stop::Stalled))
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

    fn review(&mut self, verdict: Stop) -> Result<Option<Stop>> {
        if verdict == Stop::Converged && self.saw_all && !self.values_disagree()? {
            return Ok(Some(Stop::Converged));
        }
        let (used, _) = self.trials.runs;
        if self.settings.stopping.runs_left(used) == 0 {
            return Ok(Some(Stop::RunLimit));
        }
        self.survey()
    }
}

/// Whether no column of J·D⁻¹ is lost in the rounding of the longest. One of zeros may be an
/// unknown that the derivative leaves out.
fn has_comparable_columns<T: Real>(jacobian: &Matrix<T>, scales: &[T]) -> bool {
    let lengths: Vec<T> = jacobian
        .columns()
        .zip(scales)
        .map(|(column, &scale)| vector::norm(column) / scale)
        .collect();
    let longest = lengths.iter().copied().fold(T::zero(), T::max);
    let least = T::of(100.0) * T::epsilon() * longest;
    lengths.iter().all(|&length| length > least)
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
