//! Carries a block of states through a list of times, as many at once as there are lanes.

use super::Ode;
use crate::integrate::Integrator;
use crate::system::System;
use varda_core::internal::simd::{Kernel, Lanes, gather};
use varda_core::{MatrixMut, MatrixRef};

pub(super) struct Sweep<'a, 'b> {
    pub ode: &'a Ode,
    pub system: &'a System,
    /// Each column holds the system's y and then its fixed values. One that fails becomes NaN.
    pub lanes: MatrixMut<'b, f64>,
    pub from: f64,
    pub times: &'a [f64],
    /// Sees the columns at each of the times, with its index.
    pub visit: &'a mut dyn FnMut(usize, MatrixRef<f64>),
}

impl Kernel<f64> for Sweep<'_, '_> {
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

impl Sweep<'_, '_> {
    #[inline(always)]
    fn in_lanes<L: Lanes<f64>>(mut self, zero: L) {
        let rows = self.lanes.rows();
        let mut integrator = Integrator::new(self.system, self.ode.tolerance, zero);
        for (index, &to) in self.times.iter().enumerate() {
            for columns in self.lanes.as_mut_slice().chunks_mut(rows * L::COUNT) {
                load(&mut integrator, columns, rows);
                advance_with_drivers(&mut integrator, self.ode, rows, self.from, to);
                store(&integrator, columns, rows);
            }
            (self.visit)(index, self.lanes.view());
            self.from = to;
        }
    }
}

/// Puts a column in each lane. A spare lane counts as failed, as does a column that failed earlier.
#[inline(always)]
fn load<L: Lanes<f64>>(integrator: &mut Integrator<L>, columns: &[f64], rows: usize) {
    gather(columns, &mut integrator.registers[..rows]);
    integrator.state.copy_from_slice(&integrator.registers[..integrator.system.size()]);
    for (lane, failed) in integrator.failed.iter_mut().enumerate() {
        *failed = columns.get(lane * rows).is_none_or(|value| value.is_nan());
    }
}

/// Stops at each change of the drivers, so that no step crosses a jump. Their registers begin at
/// `first_driver`.
#[inline(always)]
fn advance_with_drivers<L: Lanes<f64>>(
    integrator: &mut Integrator<L>,
    ode: &Ode,
    first_driver: usize,
    mut now: f64,
    to: f64,
) {
    while now < to {
        let row = ode.driver_times.partition_point(|&time| time <= now).saturating_sub(1);
        let values = &ode.driver_values[row * ode.drivers..][..ode.drivers];
        for (register, &value) in integrator.registers[first_driver..].iter_mut().zip(values) {
            *register = register.splat(value);
        }

        let until = ode.driver_times.get(row + 1).map_or(to, |next| next.min(to));
        integrator.advance(now, until);
        now = until;
    }
}

#[inline(always)]
fn store<L: Lanes<f64>>(integrator: &Integrator<L>, columns: &mut [f64], rows: usize) {
    for (lane, column) in columns.chunks_mut(rows).enumerate() {
        for (value, state) in column.iter_mut().zip(&integrator.state) {
            *value = if integrator.failed[lane] { f64::NAN } else { state.values()[lane] };
        }
    }
}
