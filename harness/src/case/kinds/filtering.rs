//! An `ode` case by a filter. A member holds the controls of the unknowns, which stay constant, beside the states.

use super::ode::OdeCase;
use crate::case::fitting::{Solution, run_once};
use crate::case::inputs::Inputs;
use crate::case::method::{Filter as Kind, Method};
use crate::case::names;
use crate::case::observations::Cell;
use crate::case::outcome::{ErrorBars, Fitted, Outcome, States, Validation};
use crate::output::progress;
use std::ops::ControlFlow;
use varda_core::internal::vector;
use varda_core::{
    Bounds, Estimate, Filter, Gaussian, Matrix, MatrixRef, Operator, Result, Stop, Uncertainty,
};
use varda_ensemble::{Cycle, Cycling, EnKf, EnKs, IEnKs, Inflation, ParticleFilter};
use varda_formula::{Formula, Ode, Rows, Scope};

/// The equations as a filter runs them.
struct Augmented {
    model: Ode,
    scope: Scope,
    variables: Vec<String>,
    logged: Vec<bool>,
}

impl Augmented {
    /// A state that starts log-normal and has no noise is carried as its logarithm, so no update makes it negative.
    fn new(case: &OdeCase) -> Result<Self> {
        let (unknowns, mut scope) = (&case.fitting.unknowns.all, case.scope.clone());
        let (mut equations, mut logged, mut parameters) =
            (case.equations.clone(), Vec::new(), Vec::new());
        for ((name, slope), &noise) in equations.iter_mut().zip(&case.noise) {
            logged.push(
                noise == 0.0 && unknowns.iter().any(|unknown| unknown.log && unknown.name == *name),
            );
            if logged.last() == Some(&true) {
                let (carried, rate) = (format!("log of {name}"), format!("rate of {name}"));
                scope = scope
                    .with(name, Formula::parse(&format!("exp(`{carried}`)"))?)
                    .with(&rate, slope.clone());
                (*slope, *name) = (Formula::parse(&format!("`{rate}` / `{name}`"))?, carried);
            }
        }
        for (index, unknown) in unknowns.iter().enumerate() {
            parameters.push(format!("control {index}"));
            if case.equations.iter().all(|equation| equation.0 != unknown.name) {
                scope = scope.with(
                    &unknown.name,
                    Formula::parse(&format!(
                        "{}(`control {index}`)",
                        if unknown.log { "exp" } else { "" }
                    ))?,
                );
            }
        }
        let model = case.model(&equations, &parameters, &scope)?;
        Ok(Self {
            model,
            scope,
            logged,
            variables: equations.into_iter().map(|equation| equation.0).chain(parameters).collect(),
        })
    }

    fn draw(&self, case: &OdeCase, method: &Method, members: usize) -> Result<Matrix<f64>> {
        let (unknowns, mut columns) = (&case.fitting.unknowns, Vec::new());
        let (initial, bounds) = (
            Inputs::new(unknowns).through(case.initial.clone(), 0),
            unknowns.bounds(unknowns.all.len())?,
        );
        for controls in
            unknowns.prior(method.name)?.sample(members, method.seed.split(0)).columns_mut()
        {
            bounds.as_ref().inspect(|bounds| bounds.clamp(controls));
            let states = run_once(&initial, controls)?
                .into_iter()
                .zip(&self.logged)
                .map(|(value, &log)| if log { value.ln() } else { value });
            columns.push(states.chain(controls.iter().copied()).collect::<Vec<_>>());
        }
        Matrix::from_columns(&columns)
    }
}

/// The mean and the sd of an operator's outputs over the members.
fn moments(operator: &Rows, ensemble: MatrixRef<f64>) -> Result<(Vec<f64>, Vec<f64>)> {
    let mut outputs = Matrix::zeros(Operator::<f64>::shape(operator).outputs, ensemble.cols());
    operator.apply_many(ensemble, outputs.view_mut())?;
    Ok((outputs.view().mean(), outputs.view().spread()))
}

pub(super) fn run(case: &OdeCase, kind: Kind, method: &Method) -> Result<Outcome> {
    let (data, unknowns, augmented) =
        (&case.fitting.data, &case.fitting.unknowns, Augmented::new(case)?);
    data.require_stated_errors(method.name)?;
    if data.are_correlated() {
        return Err(varda_core::Error::input(
            "a filter cannot use correlated observation errors",
            "Use 4dvar, envar, mlef or esmda.",
        ));
    }
    let (variables, times, count) =
        (names::borrowed(&augmented.variables), case.timeline.smooth(false), case.equations.len());
    let (used, withheld) = (
        case.observers(&data.used, &variables, &augmented.scope)?,
        case.observers(&data.withheld, &variables, &augmented.scope)?,
    );
    let curves = case.curves(&times, &variables, &augmented.scope)?;
    let cycles = times
        .iter()
        .zip(&used)
        .map(|(time, (cells, operator))| {
            Ok(Cycle::new(time.0, operator.clone(), data.gaussian(cells)?))
        })
        .collect::<Result<Vec<_>>>()?;

    let mut cycling = Cycling::default()
        .with_start(case.timeline.start)
        .with_inflation(Inflation::Multiplicative(method.inflation))
        .with_seed(method.seed.split(1));
    cycling = method.gross_error.into_iter().fold(cycling, Cycling::with_gross_error_check);
    if let Some(root) = case.noise_root(variables.len())? {
        if kind == Kind::Iterative {
            return Err(varda_core::Error::input(
                "ienks cannot allow for `noise`",
                "Use enks, another filter, or 4dvar.",
            ));
        }
        cycling = cycling.with_model_error(Gaussian::new(vec![0.0; variables.len()], root)?);
    }
    if let Some(bounds) = unknowns.bounds(unknowns.all.len())? {
        cycling = cycling.with_bounds(Bounds::new(
            [&vec![f64::NEG_INFINITY; count], bounds.lower()].concat(),
            [&vec![f64::INFINITY; count], bounds.upper()].concat(),
        )?);
    }
    let (seed, mut ensemble) = (
        method.seed.split(2),
        augmented.draw(
            case,
            method,
            method.members.unwrap_or(if kind == Kind::Particle { 5000 } else { 100 }),
        )?,
    );
    let mut smoother = EnKs::new(EnKf::default(), method.lag.unwrap_or(50));
    let filter: &mut dyn Filter<f64, Rows> = match kind {
        Kind::Kalman(scheme) => &mut EnKf::new(scheme).with_rotations(true).with_seed(seed),
        Kind::Smoother => &mut smoother,
        Kind::Iterative => &mut IEnKs::new(&augmented.model)
            .with_lag(method.lag.unwrap_or(1))
            .with_rotations(true)
            .with_seed(seed),
        Kind::Particle => {
            &mut ParticleFilter::default().with_threshold(1.0).with_jitter(0.5).with_seed(seed)
        }
    };

    // For each time: the forecast's and the analysis's moments of the used cells, of the withheld ones, and of the curves.
    let summarize = |index: usize, members: MatrixRef<f64>| {
        [&used[index].1, &withheld[index].1, &curves[index]]
            .into_iter()
            .map(|operator| moments(operator, members))
            .collect::<Result<Vec<_>>>()
    };
    let (mut before, mut after, bar) =
        (Vec::new(), Vec::new(), progress(method.name, Some(cycles.len())));
    let counts = cycling.run(&augmented.model, filter, ensemble.view_mut(), &cycles, |step| {
        before.push(summarize(step.index, step.forecast)?);
        after.push(summarize(step.index, step.analysis)?);
        bar.inc(1);
        Ok(ControlFlow::Continue(()))
    })?;
    // The smoother's first ensemble is from before the first analysis.
    for (index, (_, smoothed)) in smoother.take_smoothed().into_iter().skip(1).enumerate() {
        after[index] = summarize(index, smoothed.view())?;
    }

    let fitted = |part: usize, observers: &[(&[Cell], Rows)]| -> Vec<Fitted> {
        let each = observers.iter().zip(before.iter().zip(&after));
        each.flat_map(|((cells, _), (before, after))| {
            cells.iter().enumerate().map(move |(k, &cell)| Fitted {
                cell,
                before: before[part].0[k],
                value: after[part].0[k],
                sd: after[part].1[k],
            })
        })
        .collect()
    };
    let (fit, withheld) = (fitted(0, &used), fitted(1, &withheld));
    let controls = Matrix::from_fn(unknowns.all.len(), ensemble.cols(), |row, col| {
        ensemble[(count + row, col)]
    });
    let mean = controls.view().mean();
    let prior = unknowns.prior(method.name)?;
    let mut departures = vec![0.0; prior.covariance().rank()];
    prior.covariance().whiten(&vector::difference(&mean, prior.mean()), &mut departures);
    departures.extend(fit.iter().map(Fitted::residual));
    let cost = vector::half_square(&departures);
    let estimate = Estimate::new(mean, cost, Stop::Finished, Vec::new())
        .with_runs(ensemble.cols(), counts.failed_runs);
    let solution = Solution {
        estimate,
        errors: ErrorBars::Factor(Uncertainty::from_ensemble(controls.view())?),
        cells: Vec::new(),
    };
    let (values, sds): (Vec<_>, Vec<_>) =
        after.iter().map(|parts| (&parts[2].0, &parts[2].1)).unzip();
    let states = States {
        names: case.state_names(),
        times,
        values: Matrix::from_columns(&values)?,
        sds: Matrix::from_columns(&sds)?,
    };
    let mut outcome = Outcome {
        validation: Validation::of(&withheld),
        fit,
        withheld,
        states: Some(states),
        ..Outcome::new(unknowns, &solution)
    };
    outcome.facts.extend(method.gross_error.map(|_| {
        ("rejected", "Observations that the gross-error check rejected", counts.rejected as f64)
    }));
    Ok(outcome)
}
