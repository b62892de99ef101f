use super::directions::Directions;
use super::{Centre, EnVar, Penalty, Update};
use varda_core::internal::simd::Level;
use varda_core::internal::{WORTH_A_THREAD, scratch, spread, vector};
use varda_core::{Failures, LinearOperator, Matrix, Real, Result};
use varda_optim::internal::{Linearized, Trials};
use varda_optim::{Candidate, Surrogate, SurrogateFit};

/// ½|r + Γ·w|² + ½σ²|w|², where the residuals r hold the prior's terms too (Eqs. 29 and 59).
pub(super) struct EnsembleSurrogate<'a, T> {
    settings: &'a EnVar,
    trials: Trials<'a, T>,
    observed: usize,
    directions: Directions<'a, T>,
    /// Kept between iterations for its storage.
    responses: Matrix<T>,
    /// X and the system, both without the factor 1/√N.
    model: Option<(Matrix<T>, Linearized<T>)>,
    penalties: Vec<f64>,
    /// How many ensembles in a row have lost every member.
    barren: usize,
}

/// Runs the point plus each perturbation. `perturbations` becomes what rounding and the bounds made of them, and
/// `responses` the changes of the residuals.
pub(super) fn respond<T: Real>(
    at: &mut Trials<T>,
    perturbations: &mut Matrix<T>,
    responses: &mut Matrix<T>,
) -> Result<Failures> {
    for member in perturbations.columns_mut() {
        vector::add_scaled(member, T::one(), &at.point);
        at.bounds.inspect(|bounds| bounds.clamp(member));
    }
    let (rows, cols) = (at.residuals.len(), perturbations.cols());
    let fits = |matrix: &Matrix<T>| (matrix.rows(), matrix.cols()) == (rows, cols);
    if !fits(responses) {
        *responses = scratch::reused().filter(fits).unwrap_or_else(|| Matrix::zeros(rows, cols));
    }
    // An operator that states its work runs in this process. A block of members then takes all its passes in cache.
    let (operator, residuals) = (at.operator, &at.residuals);
    let is_large = operator.work() < usize::MAX && responses.as_slice().len() > WORTH_A_THREAD;
    let width = if is_large { Level::best().lanes::<T>().max(4) } else { perturbations.cols() };
    let blocks = spread(
        perturbations.view().blocks(width).zip(responses.blocks_mut(width)).collect(),
        true,
        |(xs, mut ys)| {
            let failures = operator.apply_many(xs, ys.view_mut())?;
            ys.columns_mut().for_each(|column| vector::add_scaled(column, -T::one(), residuals));
            Ok((0..xs.cols())
                .map(|member| failures.reason(member).cloned().map_or(Ok(()), Err))
                .collect::<Vec<_>>())
        },
    );
    let failures = Failures::from_outcomes(
        blocks.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten(),
    )?;
    at.runs = (at.runs.0 + perturbations.cols(), at.runs.1 + failures.len());
    perturbations.columns_mut().for_each(|member| vector::add_scaled(member, -T::one(), &at.point));

    Ok(failures)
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
            barren: 0,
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

    /// σ², times N to match a system without the factor 1/√N.
    fn imposed_penalty(&self) -> Option<f64> {
        match self.settings.penalty {
            Penalty::Adaptive => None,
            Penalty::Constant(value) => Some(value * self.members() as f64),
            Penalty::Misfit { delta, last } => {
                let misfit = vector::norm(
                    &self.trials.residuals[self.observed.saturating_sub(last)..self.observed],
                );
                let trace: T = self
                    .responses
                    .columns()
                    .map(|column| vector::dot(&column[..self.observed], column))
                    .sum();
                Some(delta * delta * (misfit * trace).as_f64())
            }
        }
    }
}

impl<T: Real> Surrogate<T> for EnsembleSurrogate<'_, T> {
    fn current(&self) -> (&[T], T) {
        (&self.trials.point, self.trials.cost)
    }

    fn rebuild(&mut self) -> Result<SurrogateFit> {
        let (mut perturbations, mut alone) = self.directions.draw(&self.trials);
        let mut failures = respond(&mut self.trials, &mut perturbations, &mut self.responses)?;
        if failures.len() == alone.len() {
            // The point may lie at the edge of where the model runs: try its other side.
            vector::scale(perturbations.as_mut_slice(), -T::one());
            failures = respond(&mut self.trials, &mut perturbations, &mut self.responses)?;
        }
        self.directions.setbacks += usize::from(!failures.is_empty());
        if failures.len() == alone.len() && self.barren < 2 {
            self.barren += 1;
            return self.rebuild();
        }
        failures.require_survivors(alone.len(), 1)?;
        self.barren = 0;
        let ran = |member: usize| failures.reason(member).is_none();
        perturbations.retain_columns(ran);
        self.responses.retain_columns(ran);
        alone = alone
            .into_iter()
            .enumerate()
            .filter(|(member, _)| ran(*member))
            .map(|(_, control)| control)
            .collect();

        let mut residuals = self.trials.residuals.clone();
        if self.settings.centre == Centre::Members {
            let mean = self.responses.view().mean();
            vector::add_scaled(&mut residuals, T::one(), &mean);
            self.responses
                .columns_mut()
                .for_each(|column| vector::add_scaled(column, -T::one(), &mean));
        }
        let imposed = self.imposed_penalty();
        // With a member for each control, the penalty is on the controls, whatever the lengths of their steps.
        let by_length = self.directions.by_control && imposed.is_none();
        let scales: Vec<T> = perturbations
            .columns()
            .map(|x| if by_length { vector::norm(x) } else { T::one() })
            .collect();
        let blocked = |member: usize, slope: T| {
            alone[member].is_some_and(|k| {
                self.trials.is_blocked(k, slope * perturbations[(k, member)].signum())
            })
        };
        let blocked = self.trials.bounds.map(|_| &blocked as &dyn Fn(usize, T) -> bool);
        let linearized = Linearized::new(&mut self.responses, &residuals, &scales, blocked)?;
        let mut fit = linearized.fit();
        let spanning = !self.directions.are_redrawn() || self.members() >= self.trials.point.len();
        (fit.complete, fit.imposed, fit.gradient_norm) =
            (spanning && failures.is_empty(), imposed, None);
        self.model = Some((perturbations, linearized));
        Ok(fit)
    }

    fn propose(&mut self, penalties: &[f64]) -> Result<Vec<Candidate<T>>> {
        let Some((perturbations, linearized)) = &self.model else { return Ok(Vec::new()) };
        let step = |&penalty: &f64| {
            let ((weights, fall), mut step) =
                (linearized.solve(penalty), self.trials.point.clone());
            perturbations.tangent(&weights, &mut step).map(|()| (step, fall))
        };
        let steps = penalties.iter().map(step).collect::<Result<_>>()?;
        self.penalties = penalties.to_vec();
        self.trials.try_steps(steps)
    }

    fn accept(&mut self, candidate: usize) {
        let before = self.trials.point.clone();
        self.trials.accept(candidate);
        self.directions.remember_step(vector::difference(&self.trials.point, &before));
        if let (Update::Transformed, Some((_, linearized))) = (self.settings.update, &self.model)
            && let Ok(shrinkage) = linearized.system.shrinkage(T::of(self.penalties[candidate]))
        {
            self.directions.transform(&shrinkage);
        }
    }

    fn runs(&self) -> (usize, usize) {
        self.trials.runs
    }

    fn resolution(&self) -> f64 {
        self.trials.operator.resolution()
    }
}
