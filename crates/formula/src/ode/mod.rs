//! Differential equations as a model with a tangent and an adjoint.

#[cfg(test)]
mod stiff_tests;
mod sweep;

use crate::derivative::Change;
use crate::graph::{Graph, Id};
use crate::integrate::MOST_STEPS;
use crate::system::System;
use crate::{Formula, Scope};
use std::sync::Arc;
use sweep::Sweep;
use varda_core::internal::scratch::Scratch;
use varda_core::internal::simd::Level;
use varda_core::internal::{require, vector};
use varda_core::{
    AdjointModel, Error, Matrix, MatrixMut, MatrixRef, Model, Real, Result, Schedule,
};

/// Typed differential equations as a model, with the integration error under control and with exact
/// derivatives.
///
/// The model's state is the equations' variables followed by the parameters, which stay constant.
/// Stiff systems are detected and handled. The derivatives come from integrating the sensitivity
/// equations beside the state; they do not see the movement of a jump whose time depends on the
/// unknowns.
#[derive(Clone, Debug)]
pub struct Ode {
    layout: Layout,
    drivers: usize,
    plain: Arc<System>,
    /// The equations with their sensitivities.
    sensitive: Arc<System>,
    driver_times: Arc<[f64]>,
    /// A row of drivers for each of those times.
    driver_values: Arc<[f64]>,
    tolerance: f64,
}

/// The order of the registers of the equations with their sensitivities: the variables, their
/// changes, the parameters, their changes, the drivers and the time. What moves comes first.
#[derive(Clone, Copy, Debug)]
struct Layout {
    variables: usize,
    parameters: usize,
}

impl Layout {
    /// The size of the model's state.
    fn size(self) -> usize {
        self.variables + self.parameters
    }

    /// The register of an input of the plain equations: a variable, parameter, driver or the time.
    fn value(self, input: usize) -> usize {
        if input < self.variables {
            input
        } else if input < self.size() {
            input + self.variables
        } else {
            input + self.size()
        }
    }

    /// The register of the change of a variable or parameter.
    fn change(self, input: usize) -> usize {
        if input < self.variables { input + self.variables } else { input + self.size() }
    }

    /// dy/dt = f together with d(δy)/dt = (∂f/∂y)·δy + (∂f/∂p)·δp. The graph has `inputs` inputs.
    fn with_sensitivities(self, mut graph: Graph, mut slopes: Vec<Id>, inputs: usize) -> System {
        let changes: Vec<Change> = (0..self.size())
            .map(|k| Change { input: graph.input(k), by: graph.input(inputs + k) })
            .collect();
        slopes.extend(graph.forward(&slopes, &changes));

        let mut places: Vec<usize> = (0..inputs).map(|input| self.value(input)).collect();
        places.extend((0..self.size()).map(|input| self.change(input)));
        System::new(graph, slopes, places, self.variables)
    }
}

impl Ode {
    /// `equations` gives d/dt of each variable, in terms of the variables, `parameters`, `drivers`,
    /// `scope`, and the time `t` unless that name is taken.
    pub fn new(
        equations: &[(&str, Formula)],
        parameters: &[&str],
        drivers: &[&str],
        scope: &Scope,
    ) -> Result<Self> {
        require::at_least("the number of equations", equations.len(), 1)?;
        let (variables, formulas): (Vec<&str>, Vec<Formula>) = equations.iter().cloned().unzip();
        let layout = Layout { variables: variables.len(), parameters: parameters.len() };

        let mut names = [&variables, parameters, drivers].concat();
        let t_is_taken = names.contains(&"t") || scope.free_names(&Formula::name("t")) != ["t"];
        names.push(if t_is_taken { "the time" } else { "t" });
        let (graph, slopes) = scope.lower(&formulas, &names)?;

        let in_order = (0..names.len()).collect();
        let plain = System::new(graph.clone(), slopes.clone(), in_order, layout.variables);
        Ok(Self {
            layout,
            drivers: drivers.len(),
            plain: plain.into(),
            sensitive: layout.with_sensitivities(graph, slopes, names.len()).into(),
            driver_times: [].into(),
            driver_values: [].into(),
            tolerance: 1e-8,
        })
    }

    /// Gives the drivers: `values` has a row for each of the rising `times`. A row holds until the
    /// next, and the first also holds before its time.
    pub fn with_drivers(self, times: Vec<f64>, values: Vec<f64>) -> Result<Self> {
        require::length("the table of drivers", values.len(), times.len() * self.drivers)?;
        require::finite("the table of drivers", &values)?;
        // A schedule checks that its times are finite and rise.
        Schedule::at(times.first().copied().unwrap_or(0.0), times.clone())?;
        Ok(Self { driver_times: times.into(), driver_values: values.into(), ..self })
    }

    /// Sets the relative error that a step may make. The default is 1e-8.
    pub fn with_tolerance(self, tolerance: f64) -> Result<Self> {
        if !(1e-13..=1e-2).contains(&tolerance) {
            return Err(Error::input(
                format!("the integration tolerance is {tolerance}"),
                "Give a number from 1e-13 to 0.01.",
            ));
        }
        Ok(Self { tolerance, ..self })
    }

    /// Integrates each column of `lanes`, which holds the system's y and then its fixed values,
    /// through `times`.
    fn integrate(
        &self,
        system: &System,
        lanes: MatrixMut<f64>,
        from: f64,
        times: &[f64],
        visit: &mut dyn FnMut(usize, MatrixRef<f64>),
    ) -> Result<()> {
        Schedule::at(from, times.to_vec())?;
        if self.drivers > 0 && self.driver_times.is_empty() {
            return Err(Error::input(
                "the equations have drivers with no values",
                "Call `with_drivers`.",
            ));
        }

        let level = if lanes.cols() == 1 { Level::SCALAR } else { Level::best() };
        level.run(Sweep { ode: self, system, lanes, from, times, visit });
        Ok(())
    }

    /// The columns of the recorded matrix: the variables' response to each entry of the state.
    fn responses<'a, T>(&self, tape: &'a [T], vector: &[T]) -> Result<std::slice::Chunks<'a, T>> {
        require::length("the state", vector.len(), self.layout.size())?;
        require::length("the tape", tape.len(), self.layout.variables * vector.len())?;
        Ok(tape.chunks(self.layout.variables))
    }
}

fn survived<T: Real>(values: &[T], from: f64, to: f64) -> Result<()> {
    if vector::all_finite(values) {
        return Ok(());
    }
    Err(Error::run(format!(
        "from time {from} to {to} the equations blow up, give NaN, or need over {MOST_STEPS} steps"
    )))
}

impl<T: Real> Model<T> for Ode {
    fn size(&self) -> usize {
        self.layout.size()
    }

    fn advance(&self, state: &mut [T], from: f64, to: f64) -> Result<()> {
        self.advance_block(MatrixMut::from_column(state), from, &[to], &mut |_, _| ())?;
        survived(state, from, to)
    }

    fn block_size(&self) -> usize {
        8
    }

    fn advance_block(
        &self,
        mut states: MatrixMut<T>,
        from: f64,
        times: &[f64],
        visit: &mut dyn FnMut(usize, MatrixRef<T>),
    ) -> Result<()> {
        require::length("the state", states.rows(), self.layout.size())?;

        // The equations are integrated in `f64` for either precision.
        let mut wide = vector::cast(states.as_slice());
        let lanes = MatrixMut::new(&mut wide, states.rows(), states.cols())?;
        self.integrate(&self.plain, lanes, from, times, &mut |index, lanes| {
            for (value, &wide) in states.as_mut_slice().iter_mut().zip(lanes.as_slice()) {
                *value = T::of(wide);
            }
            visit(index, states.view());
        })
    }

    fn resolution(&self) -> f64 {
        self.tolerance.max(T::epsilon().as_f64())
    }

    fn work(&self, _: f64, _: f64) -> usize {
        1000 * (self.plain.program.len() + self.driver_times.len())
    }
}

/// The tape holds the matrix M = ∂y(to)/∂(y(from), p), so the adjoint is exactly the transpose of
/// the tangent, whichever steps the integration took.
impl<T: Real> AdjointModel<T> for Ode {
    fn record(&self, state: &mut [T], from: f64, to: f64, tape: &mut Vec<T>) -> Result<()> {
        let layout = self.layout;
        require::length("the state", state.len(), layout.size())?;

        // Every lane carries the state, and a unit change of one of its entries.
        let mut lanes = Matrix::zeros(2 * layout.size(), layout.size());
        for (changed, lane) in lanes.columns_mut().enumerate() {
            for (input, value) in state.iter().enumerate() {
                lane[layout.value(input)] = value.as_f64();
            }
            lane[layout.change(changed)] = 1.0;
        }
        self.integrate(&self.sensitive, lanes.view_mut(), from, &[to], &mut |_, _| ())?;

        for (value, &wide) in state[..layout.variables].iter_mut().zip(lanes.column(0)) {
            *value = T::of(wide);
        }
        let start = tape.len();
        for lane in lanes.columns() {
            let response = &lane[layout.variables..2 * layout.variables];
            tape.extend(response.iter().map(|&slope| T::of(slope)));
        }
        survived(&tape[start..], from, to)
    }

    fn tangent(&self, tape: &[T], _: f64, _: f64, perturbation: &mut [T]) -> Result<()> {
        // δy ← M·(δy, δp), and δp stays.
        let mut scratch = Scratch::take();
        let moved = scratch.values::<T>(self.layout.variables);
        moved.fill(T::zero());
        for (response, &weight) in self.responses(tape, perturbation)?.zip(&*perturbation) {
            for (sum, &slope) in moved.iter_mut().zip(response) {
                *sum += slope * weight;
            }
        }
        perturbation[..self.layout.variables].copy_from_slice(moved);
        Ok(())
    }

    fn adjoint(&self, tape: &[T], _: f64, _: f64, gradient: &mut [T]) -> Result<()> {
        // (g_y, g_p) ← Mᵀ·g_y + (0, g_p).
        let responses = self.responses(tape, gradient)?;
        let later = gradient[..self.layout.variables].to_vec();
        gradient[..self.layout.variables].fill(T::zero());
        for (value, response) in gradient.iter_mut().zip(responses) {
            *value += vector::dot(response, &later);
        }
        Ok(())
    }
}
