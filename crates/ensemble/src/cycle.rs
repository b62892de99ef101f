//! The one driver of all filters.

use crate::observed::{centred, independent, predict, require_variables, summing_to_zero};
use crate::{Inflation, gross_errors};
use std::ops::ControlFlow;
use varda_core::internal::{finite_run, require, vector};
use varda_core::{
    Bounds, Error, ErrorKind, Failures, Filter, Gaussian, LinearOperator, Matrix, MatrixMut,
    MatrixRef, Model, Operator, Real, Result, Schedule, Seed,
};

/// A time, and what is observed then, if anything.
#[derive(Clone)]
pub struct Cycle<T, H> {
    time: f64,
    observed: Option<(H, Gaussian<T>)>,
}

varda_core::opaque_debug!(Cycle<T, H>);

impl<T: Real, H> Cycle<T, H> {
    /// A cycle with observations. An empty list of them makes it a forecast.
    pub fn new(time: f64, operator: H, observations: Gaussian<T>) -> Self {
        Self { time, observed: (observations.size() > 0).then_some((operator, observations)) }
    }

    /// A cycle with no analysis.
    pub fn forecast(time: f64) -> Self {
        Self { time, observed: None }
    }

    /// The time.
    pub fn time(&self) -> f64 {
        self.time
    }

    /// The operator and the observations.
    pub fn observed(&self) -> Option<(&H, &Gaussian<T>)> {
        self.observed.as_ref().map(|(operator, observations)| (operator, observations))
    }
}

/// A cycle that has just ended.
#[non_exhaustive]
pub struct CycleStep<'a, T, H> {
    /// Its number, from 0.
    pub index: usize,
    /// Its time and observations.
    pub cycle: &'a Cycle<T, H>,
    /// The ensemble before the analysis.
    pub forecast: MatrixRef<'a, T>,
    /// The ensemble after the analysis and any inflation.
    pub analysis: MatrixRef<'a, T>,
    /// The filter's estimate of the state.
    pub estimate: &'a [T],
}

varda_core::opaque_debug!(CycleStep<'a, T, H>);

/// What a run of [`Cycling`] met on its way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CycleCounts {
    /// The cycles that were run.
    pub cycles: usize,
    /// The forecasts of members that failed. Each was replaced by a draw from the others.
    pub failed_runs: usize,
    /// The observations that the gross-error check rejected.
    pub rejected: usize,
}

/// Runs any filter through any cycles: a forecast, an analysis, and inflation.
///
/// A cycle runs the model once for each member. The driver keeps one copy of the ensemble.
///
/// # Example
///
/// A level wanders at random, and is read at uneven times. One reading is a blunder.
///
/// ```
/// use std::ops::ControlFlow::Continue;
/// use varda_ensemble::varda_core::{FnModel, Gaussian, Identity};
/// use varda_ensemble::{Cycle, Cycling, EnKf};
///
/// let persistence = FnModel::new(1, 1.0, |_: &mut [f64], _, _| ())?;
/// let mut cycles = Vec::new();
/// for (time, level) in [(1.0, 10.2), (1.5, 10.4), (3.0, 99.9), (4.0, 10.9)] {
///     cycles.push(Cycle::new(time, Identity::new(1), Gaussian::isotropic(vec![level], 0.1)?));
/// }
/// let cycling = Cycling::default()
///     .with_model_error(Gaussian::isotropic(vec![0.0], 0.3)?)
///     .with_gross_error_check(5.0);
///
/// let mut ensemble = Gaussian::isotropic(vec![10.0], 1.0)?.sample(50, 1);
/// let mut filter = EnKf::default();
/// let mut levels = Vec::new();
/// let counts = cycling.run(&persistence, &mut filter, ensemble.view_mut(), &cycles, |step| {
///     levels.push(step.estimate[0]);
///     Ok(Continue(()))
/// })?;
///
/// assert_eq!(counts.rejected, 1);
/// assert!((levels[2] - 10.4).abs() < 0.1);
/// assert!((levels[3] - 10.9).abs() < 0.1);
/// # Ok::<(), varda_ensemble::varda_core::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cycling<T: Real> {
    start: f64,
    inflations: Vec<Inflation<T>>,
    model_error: Option<Gaussian<T>>,
    gross_error: Option<f64>,
    bounds: Option<Bounds<T>>,
    seed: Seed,
}

impl<T: Real> Cycling<T> {
    /// Sets the time of the first ensemble. The default is 0.
    #[must_use]
    pub fn with_start(self, start: f64) -> Self {
        Self { start, ..self }
    }

    /// Adds an inflation. Several act in the order given.
    #[must_use]
    pub fn with_inflation(mut self, inflation: Inflation<T>) -> Self {
        self.inflations.push(inflation);
        self
    }

    /// Adds to each forecast a draw of the model's error, whose covariance in unit time is that of
    /// `error`.
    #[must_use]
    pub fn with_model_error(self, error: Gaussian<T>) -> Self {
        Self { model_error: Some(error), ..self }
    }

    /// Rejects the observations that [`gross_errors`] finds at this threshold.
    #[must_use]
    pub fn with_gross_error_check(self, threshold: f64) -> Self {
        Self { gross_error: Some(threshold), ..self }
    }

    /// Moves the members inside these bounds at the start, and after each analysis.
    #[must_use]
    pub fn with_bounds(self, bounds: Bounds<T>) -> Self {
        Self { bounds: Some(bounds), ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: impl Into<Seed>) -> Self {
        Self { seed: seed.into(), ..self }
    }

    /// Takes `ensemble` through `cycles`, in place. `watch` sees each, and may stop the run.
    ///
    /// # Errors
    ///
    /// It fails if the times go back, sizes do not fit, or the first ensemble is empty or not
    /// finite; if fewer than two members survive a forecast; or if an analysis fails or diverges.
    /// An error names its cycle.
    pub fn run<H: Operator<T>>(
        &self,
        model: &dyn Model<T>,
        filter: &mut dyn Filter<T, H>,
        mut ensemble: MatrixMut<T>,
        cycles: &[Cycle<T, H>],
        mut watch: impl FnMut(&CycleStep<T, H>) -> Result<ControlFlow<()>>,
    ) -> Result<CycleCounts> {
        self.check(ensemble.view(), cycles)?;
        let mut run = Run {
            settings: self,
            model,
            filter,
            forecast: ensemble.view().to_matrix(),
            ensemble: ensemble.view_mut(),
            time: self.start,
            counts: CycleCounts::default(),
        };
        run.clamp();

        for (index, cycle) in cycles.iter().enumerate() {
            run.take_cycle(index, cycle).map_err(|error| {
                diverged(error).at(format!("cycle {}, at time {}", index + 1, cycle.time))
            })?;

            let forecast = run.forecast.view();
            let analysis = run.ensemble.view();
            let estimate = &run.filter.estimate(analysis);
            if watch(&CycleStep { index, cycle, forecast, analysis, estimate })?.is_break() {
                break;
            }
        }
        Ok(run.counts)
    }

    fn check<H>(&self, ensemble: MatrixRef<T>, cycles: &[Cycle<T, H>]) -> Result<()> {
        Schedule::at(self.start, cycles.iter().map(Cycle::time).collect())?;
        require_variables(ensemble)?;
        require::at_least("the number of members", ensemble.cols(), 1)?;
        require::finite("the first ensemble", ensemble.as_slice())?;
        if let Some(error) = &self.model_error {
            require::length("the model error", error.size(), ensemble.rows())?;
        }
        if let Some(bounds) = &self.bounds {
            require::length("the list of bounds", bounds.lower().len(), ensemble.rows())?;
        }
        Ok(())
    }
}

/// A run of [`Cycling`] under way.
struct Run<'a, T: Real, H> {
    settings: &'a Cycling<T>,
    model: &'a dyn Model<T>,
    filter: &'a mut dyn Filter<T, H>,
    ensemble: MatrixMut<'a, T>,
    /// The ensemble before the latest analysis.
    forecast: Matrix<T>,
    time: f64,
    counts: CycleCounts,
}

impl<T: Real, H: Operator<T>> Run<'_, T, H> {
    fn take_cycle(&mut self, index: usize, cycle: &Cycle<T, H>) -> Result<()> {
        let seed = self.settings.seed;
        self.advance(cycle.time, seed.split(2 * index))?;
        if let Some((operator, observations)) = cycle.observed() {
            let observations = self.screen(operator, observations)?;
            self.filter.analyze(self.ensemble.view_mut(), operator, &observations)?;
            self.inflate(seed.split(2 * index + 1))?;
            self.clamp();
            finite_run(self.ensemble.as_slice())?;
        }
        self.counts.cycles += 1;
        Ok(())
    }

    /// The forecast: x ← M(x) + √Δt·q, where q is a draw of the model's error.
    fn advance(&mut self, to: f64, seed: Seed) -> Result<()> {
        let from = self.time;
        self.filter.before_forecast(self.ensemble.view(), from, to);
        let failures = self.model.advance_many(self.ensemble.view_mut(), from, to)?;
        if !failures.is_empty() {
            replace_failed(self.ensemble.view_mut(), &failures, seed.split(0))?;
            self.clamp();
            self.counts.failed_runs += failures.len();
        }

        if let Some(error) = &self.settings.model_error {
            let draws = summing_to_zero(error.sample(self.ensemble.cols(), seed.split(1)));
            let scale = T::of((to - from).sqrt());
            vector::add_scaled(self.ensemble.as_mut_slice(), scale, draws.as_slice());
        }

        self.forecast.as_mut_slice().copy_from_slice(self.ensemble.as_slice());
        self.time = to;
        Ok(())
    }

    /// The observations after the gross-error check. A rejected one keeps its place, so that the
    /// operator stays as it is, but loses all its weight.
    fn screen(&mut self, operator: &H, observations: &Gaussian<T>) -> Result<Gaussian<T>> {
        let Some(threshold) = self.settings.gross_error else { return Ok(observations.clone()) };
        let mut values = observations.mean().to_vec();
        let mut sd = independent(observations, "the gross-error check")?.to_vec();

        let predicted = predict(self.forecast.view(), operator)?;
        let mean = predicted.view().mean();
        let spread = predicted.view().spread();
        for index in gross_errors(predicted.view(), observations, threshold)? {
            values[index] = mean[index];
            sd[index] = sd[index].hypot(spread[index]) / T::epsilon();
            self.counts.rejected += 1;
        }
        Gaussian::diagonal(values, sd)
    }

    fn inflate(&mut self, seed: Seed) -> Result<()> {
        for (k, inflation) in self.settings.inflations.iter().enumerate() {
            let centre = self.filter.estimate(self.ensemble.view());
            let analysis = self.ensemble.view_mut();
            inflation.apply(analysis, &centre, self.forecast.view(), seed.split(k))?;
        }
        Ok(())
    }

    fn clamp(&mut self) {
        if let Some(bounds) = &self.settings.bounds {
            for member in self.ensemble.columns_mut() {
                bounds.clamp(member);
            }
        }
    }
}

/// Draws each failed member anew from the N survivors, as x̄ + X·z/√(N − 1) with z standard normal.
fn replace_failed<T: Real>(
    mut ensemble: MatrixMut<T>,
    failures: &Failures,
    seed: Seed,
) -> Result<()> {
    failures.require_survivors(ensemble.cols(), 2)?;
    let mut survivors = ensemble.view().to_matrix();
    survivors.retain_columns(|member| failures.reason(member).is_none());
    let (anomalies, mean) = centred(survivors.view());
    let scale = T::of(survivors.cols() as f64 - 1.0).sqrt();

    let mut stream = seed.stream();
    for (failed, _) in failures.iter() {
        let member = ensemble.column_mut(failed);
        anomalies.tangent(&stream.normals(survivors.cols()), member)?;
        vector::update(member, &mean, |draw, mean| mean + draw / scale);
    }
    Ok(())
}

/// Within a cycle, a failed run or a numerical breakdown means that the filter has diverged.
fn diverged(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Run | ErrorKind::Numerical => Error::numerical(
            format!("the filter diverged: {}", error.cause()),
            "Add members, change the inflation, localise, or shorten the model's time step.",
        ),
        _ => error,
    }
}
