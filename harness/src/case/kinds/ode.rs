//! `ode` cases: typed differential equations.

use super::timeline::Timeline;
use crate::case::file::Section;
use crate::case::fitting::{Checked, Fitting, Solution};
use crate::case::inputs::Inputs;
use crate::case::method::Algorithm;
use crate::case::observations::{Cell, Needs, Observations};
use crate::case::outcome::{Outcome, States};
use crate::case::unknowns::Unknowns;
use crate::case::{Context, Job, names};
use varda_core::internal::prose_list;
use varda_core::{Chain, Growable, Matrix, Operator, Result, Schedule, Window, WindowGrowth};
use varda_formula::{Compiled, Formula, Ode, Rows, Scope};
use varda_linalg::LowRank;

type Forward = Chain<Inputs, Window<f64, Ode, Rows>>;

pub struct OdeCase {
    pub(super) fitting: Fitting,
    pub(super) equations: Vec<(String, Formula)>,
    pub(super) scope: Scope,
    pub(super) timeline: Timeline,
    /// Each state's model error, per √time.
    pub(super) noise: Vec<f64>,
    /// From the unknowns to the initial states, and then the parameters.
    pub(super) initial: Rows,
    /// The unknowns that are not initial states.
    parameters: Vec<String>,
    /// The time's name and the drivers'.
    leading: Vec<String>,
    tolerance: f64,
}

impl OdeCase {
    pub fn read(root: &Section) -> Result<Self> {
        let (model, unknowns) = (root.section("model")?, Unknowns::read(root)?);
        model.only(&[
            "kind",
            "equations",
            "constants",
            "define",
            "initial",
            "drivers",
            "noise",
            "start",
            "end",
            "tolerance",
        ])?;
        let (list, given, noise, drivers) = (
            model.section("equations")?,
            model.section("initial")?,
            model.section("noise")?,
            model.section("drivers")?,
        );
        let (equations, states): (_, Vec<&str>) = (list.formulas()?, list.keys().collect());
        if states.is_empty() {
            return model.refuse(
                "equations",
                "the model has no equations",
                "Give d/dt of each state under [model.equations].",
            );
        }
        given.only(&states).and(noise.only(&states))?;
        let parameters: Vec<&str> =
            unknowns.names().into_iter().filter(|name| !states.contains(name)).collect();
        let variables = [&states[..], &parameters].concat();
        if let Some(name) = drivers.keys().find(|name| variables.contains(name)) {
            return drivers.refuse(
                name,
                &format!("the name \"{name}\" stands for two things"),
                "Rename one of them.",
            );
        }
        let taken = [variables.clone(), drivers.keys().collect()].concat();
        let scope = names::scope(&model, &taken)?;
        let clock =
            if taken.contains(&"t") || names::defines(&scope, "t") { "the time" } else { "t" };
        let known = [&taken[..], &[clock]].concat();
        equations.iter().try_for_each(|(name, formula)| {
            names::require_known(&list, name, formula, &scope, &known)
        })?;

        root.section("observations")?.need("time", Section::text)?;
        let expected = drivers
            .keys()
            .filter_map(|name| drivers.value(name)?.as_str().map(String::from))
            .collect();
        let mut data = Observations::read(
            root,
            Needs { scope: &scope, names: Some(&known), open: false, expected },
        )?;
        let timeline = Timeline::read(&model, &mut data)?;
        let leading: Vec<String> =
            std::iter::once(clock).chain(drivers.keys()).map(String::from).collect();

        let mut at_start = given
            .formulas()?
            .into_iter()
            .fold(scope.clone(), |scope, (name, formula)| scope.with(name, formula));
        at_start = leading
            .iter()
            .zip(timeline.row(timeline.start))
            .fold(at_start, |scope, (name, value)| scope.with(name, Formula::number(value)));
        for &state in &states {
            match (given.has(state), unknowns.names().contains(&state)) {
                (true, false) => names::require_known(
                    &given,
                    state,
                    &Formula::name(state),
                    &at_start,
                    &unknowns.names(),
                )?,
                (false, true) => {}
                _ => {
                    return list.refuse(
                        state,
                        &format!("the state \"{state}\" needs one initial value"),
                        "Make it an unknown, or give it under `initial`, but not both.",
                    );
                }
            }
        }
        let initial = Compiled::new(
            &variables.iter().map(|name| Formula::name(name)).collect::<Vec<_>>(),
            &unknowns.names(),
            &[],
            &at_start,
        )?
        .at_all(Vec::new(), 1)?;
        let case = Self {
            noise: states
                .iter()
                .map(|state| Ok(noise.positive(state)?.unwrap_or(0.0)))
                .collect::<Result<_>>()?,
            equations: equations
                .into_iter()
                .map(|(name, formula)| (name.into(), formula))
                .collect(),
            parameters: parameters.into_iter().map(String::from).collect(),
            tolerance: model.positive("tolerance")?.unwrap_or(1e-8),
            fitting: Fitting { unknowns, data },
            scope,
            timeline,
            initial,
            leading,
        };
        model
            .at("tolerance", case.model(&case.equations, &case.parameters, &case.scope))
            .map(|_| case)
    }

    pub(super) fn model(
        &self,
        equations: &[(String, Formula)],
        parameters: &[String],
        scope: &Scope,
    ) -> Result<Ode> {
        let equations: Vec<_> =
            equations.iter().map(|(name, formula)| (name.as_str(), formula.clone())).collect();
        let ode = Ode::new(
            &equations,
            &names::borrowed(parameters),
            &names::borrowed(&self.timeline.drivers),
            scope,
        )?
        .with_tolerance(self.tolerance)?;
        ode.with_drivers(self.timeline.driver_times.clone(), self.timeline.driver_values.clone())
    }

    /// The root of the model error's covariance, in a state of `size`.
    pub(super) fn noise_root(&self, size: usize) -> Result<Option<LowRank<f64>>> {
        let noisy: Vec<usize> =
            (0..self.noise.len()).filter(|&state| self.noise[state] > 0.0).collect();
        (!noisy.is_empty())
            .then(|| {
                LowRank::new(Matrix::from_fn(size, noisy.len(), |row, col| {
                    if row == noisy[col] { self.noise[row] } else { 0.0 }
                }))
            })
            .transpose()
    }

    /// For each time, its cells and the operator that predicts them from `variables`.
    pub(super) fn observers<'a>(
        &self,
        mut cells: &'a [Cell],
        variables: &[&str],
        scope: &Scope,
    ) -> Result<Vec<(&'a [Cell], Rows)>> {
        let data = &self.fitting.data;
        let compiled = data.compile(variables, &names::borrowed(&self.leading), scope)?;
        let observer = |&time: &f64| {
            let now;
            (now, cells) = cells.split_at(
                cells.iter().take_while(|cell| data.time(cell.row) == Some(time)).count(),
            );
            Ok((now, data.at_cells(&compiled, now, |_| self.timeline.row(time))?))
        };
        self.timeline.times.iter().map(observer).collect()
    }

    /// For each of `times`, the operator that gives the states and then each observed column.
    pub(super) fn curves(
        &self,
        times: &[(f64, bool)],
        variables: &[&str],
        scope: &Scope,
    ) -> Result<Vec<Rows>> {
        let columns = self.fitting.data.columns.iter().map(|column| {
            column.equals.clone().filter(|_| !column.uses_table).unwrap_or(Formula::number(0.0))
        });
        let formulas: Vec<Formula> =
            self.equations.iter().map(|(name, _)| Formula::name(name)).chain(columns).collect();
        let compiled = Compiled::new(&formulas, variables, &names::borrowed(&self.leading), scope)?;
        times.iter().map(|time| compiled.at_all(self.timeline.row(time.0).collect(), 1)).collect()
    }

    pub(super) fn state_names(&self) -> Vec<String> {
        self.equations.iter().map(|equation| equation.0.clone()).collect()
    }

    fn variables(&self) -> Vec<&str> {
        self.equations
            .iter()
            .map(|equation| &equation.0)
            .chain(&self.parameters)
            .map(String::as_str)
            .collect()
    }

    fn forward(&self, times: Vec<f64>, operators: Vec<Rows>) -> Result<Forward> {
        let (size, model) =
            (self.variables().len(), self.model(&self.equations, &self.parameters, &self.scope)?);
        let window = Window::per_time(model, Schedule::at(self.timeline.start, times)?, operators)?;
        let window =
            self.noise_root(size)?.into_iter().try_fold(window, Window::with_model_error)?;
        Chain::new(
            Inputs::new(&self.fitting.unknowns)
                .through(self.initial.clone(), window.shape().inputs - size),
            window,
        )
    }

    fn predictor(&self, cells: &[Cell]) -> Result<Forward> {
        let mut operators: Vec<Rows> = self
            .observers(cells, &self.variables(), &self.scope)?
            .into_iter()
            .map(|observer| observer.1)
            .collect();
        // Model errors are unknowns at every time. Without them, the run can end at the last observation.
        let last = cells
            .last()
            .and_then(|cell| self.fitting.data.time(cell.row))
            .unwrap_or(self.timeline.start);
        let count = self.timeline.times.partition_point(|&time| time <= last || self.is_noisy());
        operators.truncate(count);
        self.forward(self.timeline.times[..count].to_vec(), operators)
    }

    fn is_noisy(&self) -> bool {
        self.noise.iter().any(|&sd| sd > 0.0)
    }

    fn states(&self, solution: &Solution) -> Result<States> {
        let times = self.timeline.smooth(!self.is_noisy());
        let (values, sds) = solution.predict(&self.forward(
            times.iter().map(|time| time.0).collect(),
            self.curves(&times, &self.variables(), &self.scope)?,
        )?)?;
        let [values, sds] = [values, sds].map(|all| {
            Matrix::from_vec(
                all,
                self.equations.len() + self.fitting.data.columns.len(),
                times.len(),
            )
        });
        Ok(States { names: self.state_names(), times, values: values?, sds: sds? })
    }
}

impl Job for OdeCase {
    fn fitting(&self) -> &Fitting {
        &self.fitting
    }

    fn describe(&self) -> Vec<String> {
        let Timeline { start, times, drivers, notes, .. } = &self.timeline;
        let when = |time: f64| {
            self.fitting
                .data
                .origin
                .map_or(time.to_string(), |origin| varda_io::format_date(origin + time))
        };
        let line = format!(
            "States: {}. Drivers: {}. The run goes from {} to {}.",
            prose_list(&self.state_names()),
            prose_list(drivers),
            when(*start),
            when(times[times.len() - 1])
        );
        [vec![line], notes.clone()].concat()
    }

    fn check(&self) -> Result<Checked> {
        self.fitting.check(&self.predictor(&self.fitting.data.used)?, true)
    }

    fn run(&mut self, Context { method, .. }: Context) -> Result<Outcome> {
        let mut outcome = match method.algorithm {
            Algorithm::Filter(filter) => super::filtering::run(self, filter, method)?,
            _ => {
                let (data, used) = (&self.fitting.data, self.predictor(&self.fitting.data.used)?);
                // With estimated errors, the cost says nothing of how good a fit is.
                let stated = data.columns.iter().all(|column| !column.estimated);
                let growth = WindowGrowth::new(method).with_fallback_above(if stated {
                    2.0 * data.used.len() as f64
                } else {
                    0.0
                });
                let may_grow = method.algorithm != Algorithm::EsMda
                    && used.stages() * used.shape().inputs <= 200_000;
                let solution =
                    self.fitting.solve(&used, method, if may_grow { &growth } else { method })?;
                Outcome {
                    states: Some(self.states(&solution)?),
                    ..self.fitting.outcome(&solution, &used, &self.predictor(&data.withheld)?)?
                }
            }
        };
        outcome.warnings.extend(self.timeline.notes.clone());
        if outcome.states.as_ref().is_some_and(|states| {
            states.values.as_slice().first().is_some_and(|value| value.is_nan())
        }) {
            outcome.warnings.push(
                "The equations blow up after the last observation, so states.csv is empty. Forecast less far.".into(),
            );
        }
        Ok(outcome)
    }
}
