//! The time loops of the tracer and of its adjoint, with a vector in each SIMD lane.

use super::Tracer;
use super::transport::{CellWeights, Stencils};
use varda_core::internal::simd::{Kernel, Lanes, gather, scatter};
use varda_core::{MatrixMut, MatrixRef, Real};

/// Tiny values are rounded away once in this many steps.
const FLUSH_STEPS: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Pass {
    Tangent,
    Adjoint,
}

/// One pass over as many columns as there are lanes.
pub(super) struct Run<'a, 'b, T> {
    pub tracer: &'a Tracer<T>,
    pub pass: Pass,
    pub from: MatrixRef<'a, T>,
    pub to: MatrixMut<'b, T>,
}

impl<T: Real> Kernel<T> for Run<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(mut self, zero: L) {
        let mut input = vec![zero; self.from.rows()];
        let mut output = vec![zero; self.to.rows()];
        gather(self.from.as_slice(), &mut input);
        match self.pass {
            Pass::Tangent => forward(self.tracer, &input, &mut output, zero),
            Pass::Adjoint => backward(self.tracer, &input, &mut output, zero),
        }
        scatter(&output, self.to.as_mut_slice());
    }
}

/// In each step the winds blow, the sources emit, and the soundings are read.
#[inline(always)]
fn forward<T: Real, L: Lanes<T>>(tracer: &Tracer<T>, factors: &[L], soundings: &mut [L], zero: L) {
    let mut air = Air::clean(tracer, zero);
    for (step, samples) in tracer.samples.iter().enumerate() {
        air.blow(&tracer.receiving, step);

        let first = step / tracer.period_steps * tracer.sources.len();
        for (&factor, source) in factors[first..].iter().zip(&tracer.sources) {
            let cell = &mut air.field[source.cell];
            *cell = zero.splat(source.strength).mul_add(factor, *cell);
        }
        for sample in samples {
            soundings[sample.output] = air.field[sample.cell];
        }

        if step % FLUSH_STEPS == 0 {
            air.flush(zero);
        }
    }
}

/// The transposes of the same three parts, in the opposite order.
#[inline(always)]
fn backward<T: Real, L: Lanes<T>>(tracer: &Tracer<T>, soundings: &[L], factors: &mut [L], zero: L) {
    let mut air = Air::clean(tracer, zero);
    for (done, (step, samples)) in tracer.samples.iter().enumerate().rev().enumerate() {
        for sample in samples {
            air.field[sample.cell] = air.field[sample.cell] + soundings[sample.output];
        }
        let first = step / tracer.period_steps * tracer.sources.len();
        for (factor, source) in factors[first..].iter_mut().zip(&tracer.sources) {
            *factor = zero.splat(source.strength).mul_add(air.field[source.cell], *factor);
        }

        air.blow(&tracer.giving, step);

        if done % FLUSH_STEPS == 0 {
            air.flush(zero);
        }
    }
}

/// The tracer in every cell, and the room to step it in place.
struct Air<L> {
    /// Row after row, and then a row of zeros beyond the north pole.
    field: Vec<L>,
    /// The row to the south of the one in hand, as it was before the step.
    old_south: Vec<L>,
    /// The row in hand, as it was before the step.
    old_row: Vec<L>,
}

impl<L> Air<L> {
    #[inline(always)]
    fn clean<T: Real>(tracer: &Tracer<T>, zero: L) -> Self
    where
        L: Lanes<T>,
    {
        let columns = tracer.grid.columns;
        Self {
            field: vec![zero; tracer.grid.cells() + columns],
            old_south: vec![zero; columns],
            old_row: vec![zero; columns],
        }
    }

    /// One step: each cell becomes a weighted sum of itself and its four neighbours.
    #[inline(always)]
    fn blow<T: Real>(&mut self, stencils: &Stencils<T>, step: usize)
    where
        L: Lanes<T>,
    {
        let columns = self.old_row.len();
        let last = columns - 1;
        let mut old_south = &mut self.old_south[..];
        let mut old_row = &mut self.old_row[..];

        let rows = stencils.cells_at(step).chunks_exact(columns).zip(&stencils.rows);
        for (row, (weights, zonal)) in rows.enumerate() {
            // Slices of one known length spare the inner loop its bounds checks.
            let (line, beyond) = self.field[row * columns..].split_at_mut(columns);
            let north = &beyond[..columns];
            let south = &old_south[..columns];
            let kept = &mut old_row[..columns];

            // The row is a ring: its last cell lies west of its first.
            let first = line[0];
            let of_west = first.splat(zonal.west);
            let of_east = first.splat(zonal.east);
            let mut west = line[last];
            let mut here = first;
            for column in 0..last {
                let east = line[column + 1];
                let along = of_east.mul_add(east, of_west * west);
                line[column] = mix(&weights[column], along, here, south[column], north[column]);
                kept[column] = here;
                west = here;
                here = east;
            }
            let along = of_east.mul_add(first, of_west * west);
            line[last] = mix(&weights[last], along, here, south[last], north[last]);
            kept[last] = here;

            std::mem::swap(&mut old_south, &mut old_row);
        }
    }

    /// Far from any source the field would sink into subnormal numbers, which are slow. Adding a
    /// floor and taking it off again rounds them away.
    #[inline(always)]
    fn flush<T: Real>(&mut self, zero: L)
    where
        L: Lanes<T>,
    {
        let floor = zero.splat(T::min_positive_value().sqrt());
        for value in &mut self.field {
            *value = (*value + floor) - floor;
        }
    }
}

/// Adds the shares of a cell and of its neighbours to the south and north to what came `along`.
#[inline(always)]
fn mix<T: Real, L: Lanes<T>>(weights: &CellWeights<T>, along: L, here: L, south: L, north: L) -> L {
    let sum = here.splat(weights.here).mul_add(here, along);
    let sum = here.splat(weights.south).mul_add(south, sum);
    here.splat(weights.north).mul_add(north, sum)
}
