//! Nakano's iteration, with one ensemble at a time, on the majorise-minimise driver.

use super::directions::{Directions, Perturbations};
use super::error_bars::{self, Source};
use super::ladder::runs_left;
use super::predict::{Rows, Solved};
use super::responses::{respond, subtract_from_columns};
use super::{AnyResiduals, Centre, EnVar, MOST_BARREN, Penalty, Update};
use varda_core::internal::{scratch, vector};
use varda_core::{Failures, LinearOperator, Matrix, Monitor, Real, Result, Stop};
use varda_linalg::internal::DampedSystem;
use varda_optim::internal::{Evidence, Linearized, Trials};
use varda_optim::{Candidate, MajorizeMinimize, Stopping, Surrogate, SurrogateFit};

pub(super) fn solve<T: Real>(
    settings: &EnVar,
    residuals: &AnyResiduals<T>,
    rows: Rows,
    monitor: &mut Monitor<T>,
) -> Result<Solved<T>> {
    // The weights of an ensemble that is the prior are standard normal, and have no bounds.
    let bounds = if settings.ensemble_prior { None } else { residuals.bounds() };
    let whitened = settings.ensemble_prior || residuals.is_whitened();
    let trials = Trials::start(residuals, residuals.start(), bounds)?;
    let mut surrogate = EnsembleSurrogate::new(settings, trials, rows.fitted);
    let members = surrogate.members();
    let source = Source::of(settings, members, &surrogate.trials, whitened)?;

    // With a member for each control, the last ensemble can stand in for the Hessian's runs.
    let stands_in = surrogate.directions.by_control && source == Some(Source::Hessian);
    let reserved = if stands_in { None } else { source };
    surrogate.stopping = error_bars::leaving_runs(settings, reserved, members, &surrogate.trials);
    surrogate.keeps_jacobian = stands_in && settings.stopping.max_runs().is_some();
    let driver = MajorizeMinimize::default()
        .with_ladder(settings.pilots(members))
        .with_stopping(surrogate.stopping);

    let mut errors = None;
    let estimate = residuals.minimize_with(monitor, |monitor| {
        let mut estimate = driver.minimize(&mut surrogate, monitor)?;
        if surrogate.ran_out {
            estimate = estimate.with_stop(Stop::RunLimit);
        }
        let at = &mut surrogate.trials;
        (estimate, errors) =
            error_bars::add(settings, source, estimate, members, at, rows, whitened)?;

        if errors.is_none()
            && let Some(jacobian) = surrogate.jacobian.take()
        {
            let noise = error_bars::noise(at, whitened);
            let (controls, outputs) = error_bars::from_jacobian(jacobian, rows, noise)?;
            estimate = estimate.with_uncertainty(controls);
            errors = Some(outputs);
        }
        Ok(estimate)
    })?;

    let bytes = size_of_val(surrogate.responses.as_slice());
    scratch::keep(surrogate.responses, bytes);
    Ok(Solved { estimate, residuals: surrogate.trials.residuals, errors })
}

/// ½|r + Γ·w|² + ½σ²|w|², where the residuals r hold the prior's terms too (Eqs. 29 and 59).
struct EnsembleSurrogate<'a, T> {
    settings: &'a EnVar,
    /// The settings' rules, less the runs that are kept for the error bars.
    stopping: Stopping,
    trials: Trials<'a, T>,
    /// How many of the residuals belong to observations.
    observed: usize,
    directions: Directions<'a, T>,
    /// Γ. It is kept between iterations for its storage.
    responses: Matrix<T>,
    model: Option<LinearModel<T>>,
    /// The penalties of the last proposals.
    penalties: Vec<f64>,
    keeps_jacobian: bool,
    /// The last whole Jacobian, if it is kept.
    jacobian: Option<Matrix<T>>,
    /// Whether every member failed, with no runs left to try again.
    ran_out: bool,
}

/// X, and the system for the weights. Both lack the factor 1/√N.
struct LinearModel<T> {
    perturbations: Matrix<T>,
    linearized: Linearized<T>,
}

impl<'a, T: Real> EnsembleSurrogate<'a, T> {
    fn new(settings: &'a EnVar, trials: Trials<'a, T>, observed: usize) -> Self {
        let directions =
            Directions::new(settings, trials.point.len(), trials.operator.resolution());
        Self {
            settings,
            trials,
            observed,
            directions,
            responses: Matrix::default(),
            model: None,
            penalties: Vec::new(),
            stopping: settings.stopping,
            keeps_jacobian: false,
            jacobian: None,
            ran_out: false,
        }
    }

    fn members(&self) -> usize {
        self.directions.members
    }

    fn affords_ensemble(&self) -> bool {
        let members = self.members();
        runs_left(&self.trials, self.stopping) >= members + self.settings.pilots(members)
    }

    /// Draws an ensemble and runs it. Only the members that ran are kept. `None` if all failed
    /// and no runs are left.
    fn run_ensemble(&mut self) -> Result<Option<Perturbations<T>>> {
        let mut attempts = 0;
        while attempts == 0 || self.affords_ensemble() {
            let mut perturbations = self.directions.draw(&self.trials);
            let failures = self.run_on_either_side(&mut perturbations.columns)?;
            self.directions.setbacks += usize::from(!failures.is_empty());
            attempts += 1;

            if failures.len() < self.members() || attempts == MOST_BARREN {
                failures.require_survivors(self.members(), 1)?;
                let ran = |member: usize| failures.reason(member).is_none();
                perturbations.retain(ran);
                self.responses.retain_columns(ran);
                return Ok(Some(perturbations));
            }
        }
        Ok(None)
    }

    fn run_on_either_side(&mut self, perturbations: &mut Matrix<T>) -> Result<Failures> {
        let failures = respond(&mut self.trials, perturbations, &mut self.responses)?;
        if failures.len() < perturbations.cols() || !self.affords_ensemble() {
            return Ok(failures);
        }
        // The point may lie at the edge of where the model runs: try its other side.
        vector::scale(perturbations.as_mut_slice(), -T::one());
        respond(&mut self.trials, perturbations, &mut self.responses)
    }

    /// Measures the responses from their mean (Sect. 5), and returns that mean.
    fn centre_on_members(&mut self) -> Vec<T> {
        let mean = self.responses.view().mean();
        subtract_from_columns(self.responses.view_mut(), &mean);
        mean
    }

    /// The fall with no penalty over the first `count` members. Where the others depend on those,
    /// they add only the noise in their responses, which seems to promise a fall at a minimum.
    fn fall_over(&self, count: usize, residuals: &[T]) -> Result<f64> {
        let responses = self.responses.view().column_range(0..count).to_matrix();
        let system = DampedSystem::new(&responses, residuals, vec![T::one(); count])?;
        let (_, fall) = system.solve(T::zero());
        Ok(fall.as_f64())
    }

    /// The responses over the steps of the controls.
    fn jacobian(&self, steps: &Matrix<T>) -> Matrix<T> {
        let slope = |row, control| self.responses[(row, control)] / steps[(control, control)];
        Matrix::from_fn(self.responses.rows(), self.responses.cols(), slope)
    }

    /// σ², times N to match a system without the factor 1/√N.
    fn imposed_penalty(&self) -> Option<f64> {
        match self.settings.penalty {
            Penalty::Adaptive => None,
            Penalty::Constant(value) => Some(value * self.members() as f64),
            // Eq. 70: σ² = δ²·|misfit|·tr(ΓᵀR⁻¹Γ).
            Penalty::Misfit { delta, last } => {
                let observed = self.observed;
                let misfit = &self.trials.residuals[observed.saturating_sub(last)..observed];
                let squared_length = |response: &[T]| vector::dot(&response[..observed], response);
                let trace: T = self.responses.columns().map(squared_length).sum();
                Some(delta * delta * (vector::norm(misfit) * trace).as_f64())
            }
        }
    }

    /// The system of Eq. 62, without the members whose control presses on a bound.
    fn linearize(
        &mut self,
        perturbations: &Perturbations<T>,
        residuals: &[T],
    ) -> Result<Linearized<T>> {
        let Perturbations { columns, alone } = perturbations;

        // With a member for each control, the penalty is on the controls, whatever the lengths of
        // their steps.
        let scales = if self.directions.by_control && self.settings.penalty == Penalty::Adaptive {
            columns.columns().map(vector::norm).collect()
        } else {
            vec![T::one(); columns.cols()]
        };

        let is_blocked = |member: usize, slope: T| {
            alone[member].is_some_and(|control| {
                self.trials.is_blocked(control, slope * columns[(control, member)].signum())
            })
        };
        let blocked = self.trials.bounds.map(|_| &is_blocked as &dyn Fn(usize, T) -> bool);
        Linearized::new(&mut self.responses, residuals, &scales, blocked)
    }
}

impl<T: Real> Surrogate<T> for EnsembleSurrogate<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        let Some(perturbations) = self.run_ensemble()? else {
            self.ran_out = true;
            self.model = None;
            return Ok(SurrogateFit::new(1.0, 0.0));
        };
        let size = self.trials.point.len();
        let is_whole = perturbations.columns.cols() == self.members();
        let is_plain = perturbations.alone.iter().all(Option::is_none);
        if self.keeps_jacobian && is_whole {
            self.jacobian = Some(self.jacobian(&perturbations.columns));
        }

        // The members' mean is the estimate only if none was dropped or replaced (Eq. 26). Their
        // mean response is then a bias, which promises a fall of up to ½|bias|² at the minimum.
        let is_centred = self.settings.centre == Centre::Members && is_whole && is_plain;
        let mut residuals = self.trials.residuals.clone();
        let mut floor = Evidence::whitened_floor(self.resolution());
        if is_centred {
            let bias = self.centre_on_members();
            vector::add_scaled(&mut residuals, T::one(), &bias);
            floor += vector::half_square(&bias).as_f64();
        }
        let imposed = self.imposed_penalty();
        let linearized = self.linearize(&perturbations, &residuals)?;

        let mut fit = linearized.fit();
        let independent = size.min(self.responses.cols() - usize::from(is_centred));
        if is_plain && independent < self.responses.cols() {
            fit.fall = self.fall_over(independent, &residuals)?;
        }
        // An ensemble that is never redrawn spans all that the estimate can reach.
        let spanning = !self.settings.redraws() || self.members() - usize::from(is_centred) >= size;
        fit.complete = spanning && is_whole;
        fit.floor = floor;
        fit.imposed = imposed;
        fit.gradient_norm = None;

        self.model = Some(LinearModel { perturbations: perturbations.columns, linearized });
        Ok(fit)
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>> {
        let Some(model) = &self.model else { return Ok(Vec::new()) };
        let mut steps = Vec::with_capacity(penalties.len());
        for &penalty in penalties {
            // Eqs. 62-63: the step is X·w.
            let (weights, fall) = model.linearized.solve(penalty);
            let mut step = vec![T::zero(); self.trials.point.len()];
            model.perturbations.tangent(&weights, &mut step)?;
            steps.push((step, fall));
        }
        self.penalties = penalties.to_vec();
        self.trials.try_steps(steps)
    }

    fn accept(&mut self, candidate: usize) {
        let before = self.trials.point.clone();
        self.trials.accept(candidate);
        self.directions.remember_step(vector::difference(&self.trials.point, &before));

        // Eq. 35: T = (I + ΓᵀR⁻¹Γ/σ²)^(−1/2).
        if self.settings.update == Update::Transformed
            && let Some(model) = &self.model
            && let Ok(transform) =
                model.linearized.system.shrinkage(T::of(self.penalties[candidate]))
        {
            self.directions.transform(&transform);
        }
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn runs_to_rebuild(&self) -> Option<usize> {
        Some(self.members())
    }

    fn resolution(&self) -> f64 {
        self.trials.operator.resolution()
    }
}
