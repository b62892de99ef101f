use crate::integrate::{Integrator, MOST_STEPS, System};
use crate::{Formula, Scope};
use std::sync::Arc;
use varda_core::internal::simd::{Kernel, Lanes, Level};
use varda_core::internal::{require, vector};
use varda_core::{AdjointModel, Error, MatrixMut, MatrixRef, Model, Real, Result};

/// Typed differential equations as a model, with the integration error under control and with exact derivatives.
///
/// The model's state is the equations' variables followed by the parameters, which stay constant. Stiff systems are
/// detected and handled. The derivatives come from integrating the sensitivity equations beside the state; they do
/// not see the movement of a jump whose time depends on the unknowns.
#[derive(Clone, Debug)]
pub struct Ode {
    states: usize,
    parameters: usize,
    drivers: usize,
    plain: Arc<System>,
    sensitive: Arc<System>,
    driver_times: Arc<[f64]>,
    driver_values: Arc<[f64]>,
    tolerance: f64,
}

impl Ode {
    /// `equations` gives d/dt of each variable, in terms of the variables, `parameters`, `drivers`, `scope`, and the
    /// time `t` unless that name is taken.
    pub fn new(
        equations: &[(&str, Formula)],
        parameters: &[&str],
        drivers: &[&str],
        scope: &Scope,
    ) -> Result<Self> {
        require::at_least("the number of equations", equations.len(), 1)?;
        let (variables, formulas): (Vec<&str>, Vec<Formula>) = equations.iter().cloned().unzip();
        let (states, size) = (variables.len(), variables.len() + parameters.len());
        let mut names = [&variables, parameters, drivers].concat();
        names.push(if names.contains(&"t") || scope.free_names(&Formula::name("t")) != ["t"] {
            "the time"
        } else {
            "t"
        });
        let (mut graph, slopes) = scope.lower(&formulas, &names)?;
        let plain = System::new(graph.clone(), slopes.clone(), (0..names.len()).collect(), states);

        // The registers: states, their changes, parameters, their changes, drivers, time.
        let changes: Vec<_> =
            (0..size).map(|k| (graph.input(k), graph.input(names.len() + k))).collect();
        let both = [slopes.clone(), graph.forward(&slopes, &changes)].concat();
        let place = |k: usize| {
            if k < states {
                k
            } else if k < size {
                k + states
            } else {
                k + size
            }
        };
        let change_place = |k: usize| if k < states { k + states } else { k + size };
        let sensitive = System::new(
            graph,
            both,
            (0..names.len()).map(place).chain((0..size).map(change_place)).collect(),
            states,
        );
        Ok(Self {
            states,
            parameters: parameters.len(),
            drivers: drivers.len(),
            plain: plain.into(),
            sensitive: sensitive.into(),
            driver_times: [].into(),
            driver_values: [].into(),
            tolerance: 1e-8,
        })
    }

    /// Gives the drivers: `values` has a row for each of the rising `times`. A row holds until the next, and the first
    /// also holds before its time.
    pub fn with_drivers(self, times: Vec<f64>, values: Vec<f64>) -> Result<Self> {
        require::length("the table of drivers", values.len(), times.len() * self.drivers)?;
        require::finite("the table of drivers", &values)?;
        varda_core::Schedule::at(times.first().copied().unwrap_or(0.0), times.clone())?;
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

    /// Integrates each column of `lanes`, which holds the system's y and then its fixed values, through `times`.
    fn integrate(
        &self,
        system: &System,
        lanes: MatrixMut<f64>,
        from: f64,
        times: &[f64],
        visit: &mut dyn FnMut(usize, MatrixRef<f64>),
    ) -> Result<()> {
        varda_core::Schedule::at(from, times.to_vec())?;
        if self.drivers > 0 && self.driver_times.is_empty() {
            return Err(Error::input(
                "the equations have drivers with no values",
                "Call `with_drivers`.",
            ));
        }
        let level = if lanes.cols() == 1 { Level::SCALAR } else { Level::best() };
        level.run(Integrate { ode: self, system, lanes, from, times, visit });
        Ok(())
    }

    fn size_fits<T>(&self, state: &[T]) -> Result<()> {
        require::length("the state", state.len(), self.states + self.parameters)
    }

    /// The columns of the recorded matrix: the variables' response to each entry of the state.
    fn columns<'a, T>(&self, tape: &'a [T], vector: &[T]) -> Result<std::slice::Chunks<'a, T>> {
        self.size_fits(vector)?;
        require::length("the tape", tape.len(), self.states * vector.len())?;
        Ok(tape.chunks(self.states))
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

struct Integrate<'a, 'b> {
    ode: &'a Ode,
    system: &'a System,
    lanes: MatrixMut<'b, f64>,
    from: f64,
    times: &'a [f64],
    visit: &'a mut dyn FnMut(usize, MatrixRef<f64>),
}

impl Kernel<f64> for Integrate<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<f64>>(self, zero: L) {
        if L::COUNT > 1 && self.lanes.cols() > L::COUNT {
            self.in_lanes(zero.pair())
        } else {
            self.in_lanes(zero)
        }
    }
}

impl Integrate<'_, '_> {
    #[inline(always)]
    fn in_lanes<L: Lanes<f64>>(mut self, zero: L) {
        let (ode, rows, size) = (self.ode, self.lanes.rows(), self.system.size());
        let mut integrator = Integrator::new(self.system, ode.tolerance, zero);
        for (index, &to) in self.times.iter().enumerate() {
            for columns in self.lanes.as_mut_slice().chunks_mut(rows * L::COUNT) {
                varda_core::internal::simd::gather(columns, &mut integrator.registers[..rows]);
                integrator.state.copy_from_slice(&integrator.registers[..size]);
                for (lane, failed) in integrator.failed.iter_mut().enumerate() {
                    *failed = columns.get(lane * rows).is_none_or(|value| value.is_nan());
                }
                let mut now = self.from;
                while now < to {
                    let row = ode.driver_times.partition_point(|&time| time <= now).max(1) - 1;
                    for (register, &value) in integrator.registers[rows..]
                        .iter_mut()
                        .zip(&ode.driver_values[row * ode.drivers..][..ode.drivers])
                    {
                        *register = zero.splat(value);
                    }
                    let until = ode.driver_times.get(row + 1).map_or(to, |next| next.min(to));
                    integrator.advance(now, until);
                    now = until;
                }
                for (lane, column) in columns.chunks_mut(rows).enumerate() {
                    for (value, state) in column.iter_mut().zip(&integrator.state) {
                        *value =
                            if integrator.failed[lane] { f64::NAN } else { state.values()[lane] };
                    }
                }
            }
            (self.visit)(index, self.lanes.view());
            self.from = to;
        }
    }
}

impl<T: Real> Model<T> for Ode {
    fn size(&self) -> usize {
        self.states + self.parameters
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
        require::length("the state", states.rows(), self.states + self.parameters)?;
        let mut wide = vector::cast(states.as_slice());
        self.integrate(
            &self.plain,
            MatrixMut::new(&mut wide, states.rows(), states.cols())?,
            from,
            times,
            &mut |index, wide| {
                states
                    .as_mut_slice()
                    .iter_mut()
                    .zip(wide.as_slice())
                    .for_each(|(value, &wide)| *value = T::of(wide));
                visit(index, states.view());
            },
        )
    }

    fn resolution(&self) -> f64 {
        self.tolerance.max(T::epsilon().as_f64())
    }

    fn work(&self, _: f64, _: f64) -> usize {
        1000 * (self.plain.program.len() + self.driver_times.len())
    }
}

impl<T: Real> AdjointModel<T> for Ode {
    fn record(&self, state: &mut [T], from: f64, to: f64, tape: &mut Vec<T>) -> Result<()> {
        self.size_fits(state)?;
        let (states, size, start) = (self.states, state.len(), tape.len());
        let mut lanes = varda_core::Matrix::zeros(2 * size, size);
        for (direction, lane) in lanes.columns_mut().enumerate() {
            state.iter().enumerate().for_each(|(k, value)| {
                lane[if k < states { k } else { k + states }] = value.as_f64()
            });
            lane[direction + if direction < states { states } else { size }] = 1.0;
        }
        self.integrate(&self.sensitive, lanes.view_mut(), from, &[to], &mut |_, _| ())?;
        state[..states]
            .iter_mut()
            .zip(lanes.column(0))
            .for_each(|(value, &wide)| *value = T::of(wide));
        tape.extend(
            lanes.columns().flat_map(|lane| &lane[states..2 * states]).map(|&slope| T::of(slope)),
        );
        survived(&tape[start..], from, to)
    }

    fn tangent(&self, tape: &[T], _: f64, _: f64, perturbation: &mut [T]) -> Result<()> {
        let mut scratch = varda_core::internal::scratch::Scratch::take();
        let sum = scratch.values::<T>(self.states);
        sum.fill(T::zero());
        for (column, &weight) in self.columns(tape, perturbation)?.zip(&*perturbation) {
            sum.iter_mut().zip(column).for_each(|(sum, &slope)| *sum += slope * weight);
        }
        perturbation[..self.states].copy_from_slice(sum);
        Ok(())
    }

    fn adjoint(&self, tape: &[T], _: f64, _: f64, gradient: &mut [T]) -> Result<()> {
        let columns = self.columns(tape, gradient)?;
        let later: Vec<T> = gradient[..self.states].iter_mut().map(std::mem::take).collect();
        gradient
            .iter_mut()
            .zip(columns)
            .for_each(|(value, column)| *value += vector::dot(column, &later));
        Ok(())
    }
}
