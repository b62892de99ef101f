//! The one driver of all filters.
use crate::observed::{centred, independent, predict};
use crate::{Inflation, gross_errors};
use std::ops::ControlFlow;
use varda_core::internal::{require, vector};
use varda_core::{
    Bounds, Error, ErrorKind, Failures, Filter, Gaussian, LinearOperator, Matrix, MatrixMut,
    MatrixRef, Model, Operator, Real, Result, Seed,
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

    /// Adds to each forecast a draw of the model's error, whose covariance in unit time is that of `error`.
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

    /// Takes `ensemble` through `cycles`, in place. `watch` sees each, and may stop the run. An error names its cycle.
    pub fn run<H: Operator<T>>(
        &self,
        model: &dyn Model<T>,
        filter: &mut dyn Filter<T, H>,
        mut ensemble: MatrixMut<T>,
        cycles: &[Cycle<T, H>],
        mut watch: impl FnMut(&CycleStep<T, H>) -> Result<ControlFlow<()>>,
    ) -> Result<CycleCounts> {
        varda_core::Schedule::at(self.start, cycles.iter().map(Cycle::time).collect())?;
        require::at_least("the number of members", ensemble.cols(), 1)?;
        require::finite("the first ensemble", ensemble.as_slice())?;
        require::length(
            "the model error",
            self.model_error.as_ref().map_or(ensemble.rows(), Gaussian::size),
            ensemble.rows(),
        )?;
        require::length(
            "the list of bounds",
            self.bounds.as_ref().map_or(ensemble.rows(), |b| b.lower().len()),
            ensemble.rows(),
        )?;
        let (mut counts, mut forecast, mut now) =
            (CycleCounts::default(), ensemble.view().to_matrix(), self.start);
        self.clamp(&mut ensemble);
        for (index, cycle) in cycles.iter().enumerate() {
            let outcome = (|| {
                filter.before_forecast(ensemble.view(), now, cycle.time);
                counts.failed_runs += self.forecast(
                    model,
                    &mut ensemble,
                    now,
                    cycle.time,
                    self.seed.split(2 * index),
                )?;
                forecast.as_mut_slice().copy_from_slice(ensemble.as_slice());
                let Some((operator, observations)) = cycle.observed() else { return Ok(()) };
                let observations =
                    self.screen(forecast.view(), operator, observations, &mut counts.rejected)?;
                filter.analyze(ensemble.view_mut(), operator, &observations)?;
                for (k, inflation) in self.inflations.iter().enumerate() {
                    let centre = filter.estimate(ensemble.view());
                    inflation.apply(
                        ensemble.view_mut(),
                        &centre,
                        forecast.view(),
                        self.seed.split(2 * index + 1).split(k),
                    )?;
                }
                self.clamp(&mut ensemble);
                varda_core::internal::finite_run(ensemble.as_slice())
            })();
            outcome.map_err(|error| {
                diverged(error).at(format!("cycle {}, at time {}", index + 1, cycle.time))
            })?;
            (now, counts.cycles) = (cycle.time, index + 1);
            let estimate = &filter.estimate(ensemble.view());
            if watch(&CycleStep {
                index,
                cycle,
                forecast: forecast.view(),
                analysis: ensemble.view(),
                estimate,
            })?
            .is_break()
            {
                break;
            }
        }
        Ok(counts)
    }

    fn clamp(&self, ensemble: &mut MatrixMut<T>) {
        self.bounds
            .as_ref()
            .inspect(|bounds| ensemble.columns_mut().for_each(|member| bounds.clamp(member)));
    }

    fn forecast(
        &self,
        model: &dyn Model<T>,
        ensemble: &mut MatrixMut<T>,
        from: f64,
        to: f64,
        seed: Seed,
    ) -> Result<usize> {
        let failures = model.advance_many(ensemble.view_mut(), from, to)?;
        if !failures.is_empty() {
            replace_failed(ensemble, &failures, seed.split(0))?;
            self.clamp(ensemble);
        }
        if let Some(error) = &self.model_error {
            let draws = centred(error.sample(ensemble.cols(), seed.split(1)).view()).0;
            vector::add_scaled(
                ensemble.as_mut_slice(),
                T::of((to - from).sqrt()),
                draws.as_slice(),
            );
        }
        Ok(failures.len())
    }

    /// A rejected observation keeps its place, so that the operator stays as it is, but loses all its weight.
    fn screen(
        &self,
        forecast: MatrixRef<T>,
        operator: &dyn Operator<T>,
        observations: &Gaussian<T>,
        count: &mut usize,
    ) -> Result<Gaussian<T>> {
        let Some(threshold) = self.gross_error else { return Ok(observations.clone()) };
        let (mut values, mut sd) = (
            observations.mean().to_vec(),
            independent(observations, "the gross-error check")?.to_vec(),
        );
        let predicted = predict(forecast, operator)?;
        let (mean, spread) = (predicted.view().mean(), predicted.view().spread());
        for index in gross_errors(predicted.view(), observations, threshold)? {
            (values[index], sd[index], *count) =
                (mean[index], sd[index].hypot(spread[index]) / T::epsilon(), *count + 1);
        }
        Gaussian::diagonal(values, sd)
    }
}

fn replace_failed<T: Real>(
    ensemble: &mut MatrixMut<T>,
    failures: &Failures,
    seed: Seed,
) -> Result<()> {
    failures.require_survivors(ensemble.cols(), 2)?;
    let mut survivors: Matrix<T> = ensemble.view().to_matrix();
    survivors.retain_columns(|member| failures.reason(member).is_none());
    let ((anomalies, mean), mut stream) = (centred(survivors.view()), seed.stream());
    let scale = T::of(survivors.cols() as f64 - 1.0).sqrt();
    for (member, _) in failures.iter() {
        anomalies.tangent(&stream.normals(survivors.cols()), ensemble.column_mut(member))?;
        vector::update(ensemble.column_mut(member), &mean, |draw, mean| mean + draw / scale);
    }
    Ok(())
}

fn diverged(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Run | ErrorKind::Numerical => Error::numerical(
            format!("the filter diverged: {}", error.cause()),
            "Add members, change the inflation, localise, or shorten the model's time step.",
        ),
        _ => error,
    }
}
