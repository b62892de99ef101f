//! A set of equations, and the operators that are compiled from it.

use super::timeline::Timeline;
use crate::read::names::borrowed;
use crate::read::observations::{Cell, Column, Observations};
use varda_core::Result;
use varda_formula::{Compiled, Formula, Ode, Rows, Scope};

/// Equations over a vector that holds the states, and then the parameters.
#[derive(Clone)]
pub struct System {
    pub states: Vec<String>,
    /// d/dt of each state.
    pub slopes: Vec<Formula>,
    pub parameters: Vec<String>,
    /// What the time is called.
    pub clock: &'static str,
    pub scope: Scope,
    pub tolerance: f64,
}

impl System {
    /// The names of the vector's entries.
    pub fn variables(&self) -> Vec<&str> {
        [borrowed(&self.states), borrowed(&self.parameters)].concat()
    }

    /// The names of what [`Timeline::row`] gives.
    pub fn given<'a>(&self, timeline: &'a Timeline) -> Vec<&'a str> {
        [vec![self.clock], borrowed(&timeline.drivers.names)].concat()
    }

    pub fn model(&self, timeline: &Timeline) -> Result<Ode> {
        let equations: Vec<_> =
            borrowed(&self.states).into_iter().zip(self.slopes.clone()).collect();
        let drivers = &timeline.drivers;
        Ode::new(&equations, &borrowed(&self.parameters), &borrowed(&drivers.names), &self.scope)?
            .with_tolerance(self.tolerance)?
            .with_drivers(drivers.times.clone(), drivers.values.clone())
    }

    /// For each of the timeline's times, its part of `cells` and the operator that predicts them.
    pub fn observers<'a>(
        &self,
        timeline: &Timeline,
        data: &Observations,
        mut cells: &'a [Cell],
    ) -> Result<Vec<(&'a [Cell], Rows)>> {
        let compiled = data.compile(&self.variables(), &self.given(timeline), &self.scope)?;
        let mut observers = Vec::new();
        for &time in &timeline.times {
            let count = cells.iter().take_while(|cell| data.time(cell.row) == Some(time)).count();
            let (now, later) = cells.split_at(count);
            observers.push((now, data.at_cells(&compiled, now, |_| timeline.row(time))?));
            cells = later;
        }
        Ok(observers)
    }

    /// For each of `times`, the operator that gives the named `states` and then each column. A
    /// column that needs its table's rows has no curve, and gives 0.
    pub fn curves(
        &self,
        timeline: &Timeline,
        times: &[f64],
        states: &[String],
        columns: &[Column],
    ) -> Result<Vec<Rows>> {
        let mut formulas: Vec<Formula> = states.iter().map(|name| Formula::name(name)).collect();
        for column in columns {
            let curve = column.equals.clone().filter(|_| !column.uses_table);
            formulas.push(curve.unwrap_or(Formula::number(0.0)));
        }
        let compiled =
            Compiled::new(&formulas, &self.variables(), &self.given(timeline), &self.scope)?;
        times.iter().map(|&time| compiled.at_all(timeline.row(time).collect(), 1)).collect()
    }
}
