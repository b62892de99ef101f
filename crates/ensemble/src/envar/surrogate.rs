//! The function that one iteration minimises in the cost's place.

use super::directions::{Directions, Perturbations};
use super::responses::{respond, subtract_from_columns};
use super::{Centre, EnVar, Penalty, Update};
use varda_core::internal::{scratch, vector};
use varda_core::{Failures, LinearOperator, Matrix, Real, Result};
use varda_optim::internal::{Linearized, Trials};
use varda_optim::{Candidate, Surrogate, SurrogateFit};

/// So many ensembles in a row may lose every member before that is an error.
const MOST_BARREN: usize = 3;

/// ½|r + Γ·w|² + ½σ²|w|², where the residuals r hold the prior's terms too (Eqs. 29 and 59).
pub(super) struct EnsembleSurrogate<'a, T> {
    settings: &'a EnVar,
    trials: Trials<'a, T>,
    /// How many of the residuals belong to observations.
    observed: usize,
    directions: Directions<'a, T>,
    /// Γ. It is kept between iterations for its storage.
    responses: Matrix<T>,
    model: Option<LinearModel<T>>,
    /// The penalties of the last proposals.
    penalties: Vec<f64>,
}

/// X, and the system for the weights. Both lack the factor 1/√N.
struct LinearModel<T> {
    perturbations: Matrix<T>,
    linearized: Linearized<T>,
}

impl<'a, T: Real> EnsembleSurrogate<'a, T> {
    pub fn new(settings: &'a EnVar, trials: Trials<'a, T>, observed: usize) -> Self {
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
        }
    }

    pub fn members(&self) -> usize {
        self.directions.members
    }

    pub fn into_trials(self) -> Trials<'a, T> {
        let bytes = size_of_val(self.responses.as_slice());
        scratch::keep(self.responses, bytes);
        self.trials
    }

    /// Draws an ensemble and runs it. Only the members that ran are kept.
    fn run_ensemble(&mut self) -> Result<Perturbations<T>> {
        let mut attempts = 0;
        loop {
            let mut perturbations = self.directions.draw(&self.trials);
            let failures = self.run_on_either_side(&mut perturbations.columns)?;
            self.directions.setbacks += usize::from(!failures.is_empty());
            attempts += 1;

            if failures.len() < self.members() || attempts == MOST_BARREN {
                failures.require_survivors(self.members(), 1)?;
                let ran = |member: usize| failures.reason(member).is_none();
                perturbations.retain(ran);
                self.responses.retain_columns(ran);
                return Ok(perturbations);
            }
        }
    }

    fn run_on_either_side(&mut self, perturbations: &mut Matrix<T>) -> Result<Failures> {
        let failures = respond(&mut self.trials, perturbations, &mut self.responses)?;
        if failures.len() < perturbations.cols() {
            return Ok(failures);
        }
        // The point may lie at the edge of where the model runs: try its other side.
        vector::scale(perturbations.as_mut_slice(), -T::one());
        respond(&mut self.trials, perturbations, &mut self.responses)
    }

    /// Measures the responses from the [`Centre`], and returns the residuals there.
    fn centre(&mut self) -> Vec<T> {
        let mut residuals = self.trials.residuals.clone();
        if self.settings.centre == Centre::Members {
            let mean = self.responses.view().mean();
            vector::add_scaled(&mut residuals, T::one(), &mean);
            subtract_from_columns(self.responses.view_mut(), &mean);
        }
        residuals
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
        let perturbations = self.run_ensemble()?;
        let residuals = self.centre();
        let imposed = self.imposed_penalty();
        let linearized = self.linearize(&perturbations, &residuals)?;

        // An ensemble that is never redrawn spans all that the estimate can reach.
        let spanning = !self.settings.redraws() || self.members() >= self.trials.point.len();
        let mut fit = linearized.fit();
        fit.complete = spanning && perturbations.columns.cols() == self.members();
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

    fn resolution(&self) -> f64 {
        self.trials.operator.resolution()
    }
}
