//! The equations as a filter runs them: the parameters of the vector are the unknowns' controls.

use super::Equations;
use super::system::System;
use crate::kinds::inputs::Inputs;
use crate::model::{Dynamics, Seen, Step, Stepping};
use crate::read::unknowns::Unknown;
use crate::task::{Task, run_once};
use std::sync::Arc;
use varda_core::Result;
use varda_formula::Formula;

impl Equations {
    /// Whether each state is carried as its logarithm, so that no update makes it negative: those
    /// that start log-normal and have no noise are.
    fn logged_states(&self, unknowns: &[Unknown]) -> Vec<bool> {
        let is_log_normal =
            |state: &String| unknowns.iter().any(|unknown| unknown.log && unknown.name == *state);
        let states = self.system.states.iter().zip(&self.noise);
        states.map(|(state, &noise)| noise == 0.0 && is_log_normal(state)).collect()
    }

    /// The system over what a member holds. The case's own names become definitions.
    fn augmented(&self, unknowns: &[Unknown], logged: &[bool]) -> Result<System> {
        let mut system = self.system.clone();
        for (index, name) in self.system.states.iter().enumerate().filter(|(k, _)| logged[*k]) {
            // d(ln x)/dt = (dx/dt)/x
            let carried = format!("log of {name}");
            let rate = format!("rate of {name}");
            system.scope = system.scope.with(name, Formula::parse(&format!("exp(`{carried}`)"))?);
            system.scope = system.scope.with(&rate, self.system.slopes[index].clone());
            system.slopes[index] = Formula::parse(&format!("`{rate}` / `{name}`"))?;
            system.states[index] = carried;
        }

        system.parameters = (0..unknowns.len()).map(|index| format!("control {index}")).collect();
        for (unknown, control) in unknowns.iter().zip(&system.parameters) {
            if !self.system.states.contains(&unknown.name) {
                let function = if unknown.log { "exp" } else { "" };
                let value = Formula::parse(&format!("{function}(`{control}`)"))?;
                system.scope = system.scope.with(&unknown.name, value);
            }
        }
        Ok(system)
    }
}

impl Dynamics for Equations {
    fn stepping<'a>(&self, task: &'a Task) -> Result<Stepping<'a>> {
        let Task { unknowns, data } = task;
        let timeline = &self.timeline;
        let states = self.system.states.clone();
        let logged = self.logged_states(&unknowns.all);
        let system = self.augmented(&unknowns.all, &logged)?;

        let seen = |cells| -> Result<Vec<Seen>> {
            let observers = system.observers(timeline, data, cells)?.into_iter();
            Ok(observers.map(|(cells, rows)| Seen { cells, observer: Arc::new(rows) }).collect())
        };
        let all_seen = seen(&data.used)?.into_iter().zip(seen(&data.withheld)?);
        let curves = system.curves(timeline, &timeline.times, &states, &data.columns)?;
        let mut steps = Vec::new();
        for ((&time, (used, withheld)), curves) in timeline.times.iter().zip(all_seen).zip(curves) {
            steps.push(Step { time, used, withheld, curves: Arc::new(curves) });
        }

        let start_values = Inputs::new(unknowns).through(self.initial.clone(), 0);
        let initial = move |controls: &[f64]| {
            let values = run_once(&start_values, controls)?.into_iter().zip(&logged);
            Ok(values.map(|(value, &log)| if log { value.ln() } else { value }).collect())
        };
        Ok(Stepping {
            model: Box::new(system.model(timeline)?),
            states,
            start: timeline.start,
            initial: Box::new(initial),
            noise: self.noise_root(system.variables().len())?,
            steps,
        })
    }
}
