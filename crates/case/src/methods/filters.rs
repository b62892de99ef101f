//! The filters and smoothers, which take the observations one time after another.

use super::solution::Solution;
use super::{MOST_MEMBERS, Method, promised, read_inflation};
use crate::model::{CaseModel, Observer, Step, Stepping};
use crate::outcome::{Fact, Fitted, Moment, States};
use crate::read::Section;
use crate::task::{Context, Task};
use crate::{Outcome, Progress};
use varda_core::internal::vector;
use varda_core::{
    Error, ErrorKind, Estimate, Filter, Gaussian, Matrix, MatrixRef, Operator, Result, Stop,
    Uncertainty,
};
use varda_ensemble::{
    Cycle, CycleCounts, Cycling, EnKf, EnKs, IEnKs, Inflation, ParticleFilter, Scheme,
};

#[derive(Clone, Copy)]
enum Analysis {
    Kalman(Scheme),
    Smoother { lag: usize },
    Iterative { lag: usize },
    Particle,
}

pub struct Filtering {
    analysis: Analysis,
    members: usize,
    inflation: f64,
    gross_error: Option<f64>,
}

/// Reading the settings.
impl Filtering {
    pub fn kalman(section: &Section, scheme: Scheme) -> Result<Box<dyn Method>> {
        Self::read(section, Analysis::Kalman(scheme))
    }

    pub fn smoother(section: &Section) -> Result<Box<dyn Method>> {
        Self::read(section, Analysis::Smoother { lag: read_lag(section)?.unwrap_or(50) })
    }

    pub fn iterative(section: &Section) -> Result<Box<dyn Method>> {
        Self::read(section, Analysis::Iterative { lag: read_lag(section)?.unwrap_or(1) })
    }

    pub fn particle(section: &Section) -> Result<Box<dyn Method>> {
        Self::read(section, Analysis::Particle)
    }

    fn read(section: &Section, analysis: Analysis) -> Result<Box<dyn Method>> {
        let members = match analysis {
            Analysis::Particle => section.count("members", 2, 1_000_000)?.unwrap_or(5000),
            _ => section.count("members", 2, MOST_MEMBERS)?.unwrap_or(100),
        };
        let inflation = read_inflation(section)?;
        let gross_error = section.positive("gross_error")?;
        Ok(Box::new(Self { analysis, members, inflation, gross_error }))
    }
}

fn read_lag(section: &Section) -> Result<Option<usize>> {
    section.count("lag", 1, 1 << 30)
}

impl Method for Filtering {
    fn solve(&self, model: &dyn CaseModel, context: Context) -> Result<Outcome> {
        let Task { data, .. } = context.task;
        data.require_stated_errors(context.method)?;
        if data.are_correlated() {
            return Err(Error::input(
                "a filter cannot use correlated observation errors",
                "Use 4dvar, envar, mlef or esmda.",
            ));
        }
        let stepping = promised(model.dynamics())?.stepping(context.task)?;
        let run = self.run(&stepping, context)?;

        let mut outcome = outcome(&stepping, &run, context)?;
        if self.gross_error.is_some() {
            outcome.details.facts.push(Fact {
                key: "rejected",
                words: "Observations that the gross-error check rejected",
                value: run.counts.rejected as f64,
            });
        }
        Ok(outcome)
    }
}

/// The mean and the sd of an operator's outputs over the members.
struct Moments {
    mean: Vec<f64>,
    sd: Vec<f64>,
}

impl Moments {
    fn of(operator: &Observer, ensemble: MatrixRef<f64>) -> Result<Self> {
        let mut outputs = Matrix::zeros(operator.shape().outputs, ensemble.cols());
        operator.apply_many(ensemble, outputs.view_mut())?;
        Ok(Self { mean: outputs.view().mean(), sd: outputs.view().spread() })
    }
}

/// What an ensemble says at one time.
struct Summary {
    used: Moments,
    withheld: Moments,
    curves: Moments,
}

impl Summary {
    fn of(step: &Step, ensemble: MatrixRef<f64>) -> Result<Self> {
        Ok(Self {
            used: Moments::of(&step.used.observer, ensemble)?,
            withheld: Moments::of(&step.withheld.observer, ensemble)?,
            curves: Moments::of(&step.curves, ensemble)?,
        })
    }
}

/// A filter's way through all the times.
struct Run {
    forecasts: Vec<Summary>,
    analyses: Vec<Summary>,
    /// The members at the end.
    ensemble: Matrix<f64>,
    counts: CycleCounts,
}

impl Filtering {
    fn run(&self, stepping: &Stepping, context: Context) -> Result<Run> {
        let Stepping { model, steps, .. } = stepping;
        let mut cycles = Vec::new();
        for Step { time, used, .. } in steps {
            let observations = context.task.data.gaussian(used.cells)?;
            cycles.push(Cycle::new(*time, used.observer.clone(), observations));
        }
        let cycling = self.cycling(stepping, context)?;
        let mut ensemble = self.draw(stepping, context)?;

        let seed = context.seed().split(2);
        let mut smoother = None;
        let filter: &mut dyn Filter<f64, Observer> = match self.analysis {
            Analysis::Kalman(scheme) => &mut EnKf::new(scheme).with_rotations(true).with_seed(seed),
            Analysis::Smoother { lag } => smoother.insert(EnKs::new(EnKf::default(), lag)),
            Analysis::Iterative { lag } => {
                &mut IEnKs::new(&**model).with_lag(lag).with_rotations(true).with_seed(seed)
            }
            Analysis::Particle => {
                &mut ParticleFilter::default().with_threshold(1.0).with_jitter(0.5).with_seed(seed)
            }
        };

        let mut forecasts = Vec::new();
        let mut analyses = Vec::new();
        let counts = cycling.run(&**model, filter, ensemble.view_mut(), &cycles, |cycle| {
            forecasts.push(Summary::of(&steps[cycle.index], cycle.forecast)?);
            analyses.push(Summary::of(&steps[cycle.index], cycle.analysis)?);
            Ok(context.host.progress(Progress::Step { done: analyses.len(), total: steps.len() }))
        })?;
        if analyses.len() < steps.len() {
            return Err(Error::new(
                ErrorKind::Interrupted,
                "the filter was stopped",
                "Run it again.",
            ));
        }

        if let Some(mut smoother) = smoother {
            // Its first ensemble is from before the first analysis.
            for (index, (_, members)) in smoother.take_smoothed().into_iter().skip(1).enumerate() {
                analyses[index] = Summary::of(&steps[index], members.view())?;
            }
        }
        Ok(Run { forecasts, analyses, ensemble, counts })
    }

    fn cycling(&self, stepping: &Stepping, context: Context) -> Result<Cycling<f64>> {
        let mut cycling = Cycling::default()
            .with_start(stepping.start)
            .with_inflation(Inflation::Multiplicative(self.inflation))
            .with_seed(context.seed().split(1));
        if let Some(threshold) = self.gross_error {
            cycling = cycling.with_gross_error_check(threshold);
        }
        if let Some(root) = stepping.noise.clone() {
            if matches!(self.analysis, Analysis::Iterative { .. }) {
                let remedy = "Use enks, another filter, or 4dvar.";
                return Err(Error::input("ienks cannot allow for `noise`", remedy));
            }
            let mean = vec![0.0; stepping.model.size()];
            cycling = cycling.with_model_error(Gaussian::new(mean, root)?);
        }
        if let Some(bounds) = context.task.unknowns.bounds(stepping.states.len(), 0)? {
            cycling = cycling.with_bounds(bounds);
        }
        Ok(cycling)
    }

    /// The first members: draws of the controls, each after the states that it starts from.
    fn draw(&self, stepping: &Stepping, context: Context) -> Result<Matrix<f64>> {
        let unknowns = &context.task.unknowns;
        let bounds = unknowns.bounds(0, 0)?;
        let mut draws =
            unknowns.prior(context.method)?.sample(self.members, context.seed().split(0));
        let mut members = Vec::new();
        for controls in draws.columns_mut() {
            if let Some(bounds) = &bounds {
                bounds.clamp(controls);
            }
            members.push([&(stepping.initial)(controls)?[..], controls].concat());
        }
        Matrix::from_columns(&members)
    }
}

fn outcome(stepping: &Stepping, run: &Run, context: Context) -> Result<Outcome> {
    let mut used = Vec::new();
    let mut withheld = Vec::new();
    for ((step, before), after) in stepping.steps.iter().zip(&run.forecasts).zip(&run.analyses) {
        let fitted = |cells, before: &Moments, after: &Moments| {
            Fitted::list(cells, &before.mean, &after.mean, &after.sd)
        };
        used.extend(fitted(step.used.cells, &before.used, &after.used));
        withheld.extend(fitted(step.withheld.cells, &before.withheld, &after.withheld));
    }

    let Run { ensemble, counts, .. } = run;
    let first_control = stepping.states.len();
    let controls =
        Matrix::from_fn(ensemble.rows() - first_control, ensemble.cols(), |row, member| {
            ensemble[(first_control + row, member)]
        });
    let mean = controls.view().mean();
    let cost = cost(&context.task.unknowns.prior(context.method)?, &mean, &used);
    let estimate = Estimate::new(mean, cost, Stop::Finished, Vec::new())
        .with_runs(ensemble.cols(), counts.failed_runs)
        .with_uncertainty(Uncertainty::from_ensemble(controls.view())?);

    let solution = Solution { members: Some(controls), ..Solution::new(estimate) };
    let mut outcome = solution.outcome(context)?;
    outcome.details.fit.used = used;
    outcome.details.fit.withheld = withheld;
    outcome.details.states = Some(states(stepping, &run.analyses)?);
    Ok(outcome)
}

/// ½|x − xb|²_B + ½|y − the analyses|²_R.
fn cost(prior: &Gaussian<f64>, mean: &[f64], fit: &[Fitted]) -> f64 {
    let mut departures = vec![0.0; prior.covariance().rank()];
    prior.covariance().whiten(&vector::difference(mean, prior.mean()), &mut departures);
    departures.extend(fit.iter().map(Fitted::residual));
    vector::half_square(&departures)
}

fn states(stepping: &Stepping, analyses: &[Summary]) -> Result<States> {
    let moment = |step: &Step| Moment { time: step.time, is_listed: true };
    let means: Vec<_> = analyses.iter().map(|summary| &summary.curves.mean).collect();
    let sds: Vec<_> = analyses.iter().map(|summary| &summary.curves.sd).collect();
    Ok(States {
        names: stepping.states.clone(),
        moments: stepping.steps.iter().map(moment).collect(),
        values: Matrix::from_columns(&means)?,
        sds: Matrix::from_columns(&sds)?,
    })
}
