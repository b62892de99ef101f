//! The winds, and the weights by which they move the tracer in a step.

use std::f64::consts::{PI, TAU};
use varda_core::internal::require;
use varda_core::{Real, Result};

/// The meridional wave comes round in this many steps.
const WAVE_PERIOD: usize = 40;
/// The share of a cell that diffuses through each open face in a step.
const DIFFUSION: f64 = 0.03;

/// The winds and the grid of a [`Tracer`](crate::Tracer): zonal jets and a travelling meridional
/// wave on a cylinder of equal cells.
///
/// Fluxes are upwind, with diffusion, and the poles are closed. Cell (column, row) has the index
/// `row·columns + column`.
#[derive(Clone, Copy, Debug)]
pub struct Transport {
    pub(super) columns: usize,
    rows: usize,
    lifetime: f64,
}

/// The share of a cell that leaves through each face in a step.
struct Outflows {
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

/// The weights by which a step makes each cell's new value from the old ones round it.
#[derive(Clone, Debug, Default)]
pub(super) struct Stencils<T> {
    /// For each row. The zonal wind is the same all along it, and at all times.
    pub rows: Vec<RowWeights<T>>,
    /// For each phase of the wave, and each cell.
    cells: Vec<CellWeights<T>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RowWeights<T> {
    pub west: T,
    pub east: T,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CellWeights<T> {
    pub here: T,
    pub south: T,
    pub north: T,
}

impl<T> Stencils<T> {
    /// Each cell's weights in this step.
    #[inline(always)]
    pub fn cells_at(&self, step: usize) -> &[CellWeights<T>] {
        let count = self.cells.len() / WAVE_PERIOD;
        &self.cells[step % WAVE_PERIOD * count..][..count]
    }
}

impl Transport {
    /// A grid with no decay. A step stands for 3 hours.
    pub fn new(columns: usize, rows: usize) -> Result<Self> {
        require::at_least("the number of columns and of rows", columns.min(rows), 2)?;
        Ok(Self { columns, rows, lifetime: f64::INFINITY })
    }

    /// Lets the signal fall by a factor e in this many steps.
    pub fn with_lifetime(self, steps: f64) -> Result<Self> {
        require::positive("the lifetime", steps)?;
        Ok(Self { lifetime: steps, ..self })
    }

    /// The number of cells.
    pub fn cells(&self) -> usize {
        self.columns * self.rows
    }

    fn outflows(&self, column: usize, row: usize, phase: usize) -> Outflows {
        let latitude = |row: f64| PI * (row / self.rows as f64 - 0.5);

        // In cells a step: westerly jets at 45°, and easterlies at the equator and the poles.
        let eastward = 0.4 * (2.0 * latitude(row as f64 + 0.5)).sin().powi(2) - 0.1;

        // Four waves round the globe travel east, and fade towards the poles.
        let turns = 4.0 * column as f64 / self.columns as f64 - phase as f64 / WAVE_PERIOD as f64;
        let northward = |face: usize| 0.12 * latitude(face as f64).cos() * (TAU * turns).sin();

        let upwind = |outward: f64| outward.max(0.0) + DIFFUSION;
        Outflows {
            west: upwind(-eastward),
            east: upwind(eastward),
            south: if row > 0 { upwind(-northward(row)) } else { 0.0 },
            north: if row + 1 < self.rows { upwind(northward(row + 1)) } else { 0.0 },
        }
    }

    /// The weights of what each cell receives in a step, and, for the adjoint, of what it gives.
    pub(super) fn stencils<T: Real>(&self) -> (Stencils<T>, Stencils<T>) {
        let surviving = (-1.0 / self.lifetime).exp();
        let weight = |share: f64| T::of(surviving * share);
        let mut receiving = Stencils::default();
        let mut giving = Stencils::default();

        // A cell's west neighbour sends it what the cell itself sends east.
        for row in 0..self.rows {
            let out = self.outflows(0, row, 0);
            receiving.rows.push(RowWeights { west: weight(out.east), east: weight(out.west) });
            giving.rows.push(RowWeights { west: weight(out.west), east: weight(out.east) });
        }

        for phase in 0..WAVE_PERIOD {
            for cell in 0..self.cells() {
                let row = cell / self.columns;
                let outflows = |row| self.outflows(cell % self.columns, row, phase);
                let out = outflows(row);
                let from_south = if row > 0 { outflows(row - 1).north } else { 0.0 };
                let from_north = if row + 1 < self.rows { outflows(row + 1).south } else { 0.0 };

                let here = weight(1.0 - out.west - out.east - out.south - out.north);
                let cell_weights =
                    |south, north| CellWeights { here, south: weight(south), north: weight(north) };
                receiving.cells.push(cell_weights(from_south, from_north));
                giving.cells.push(cell_weights(out.south, out.north));
            }
        }
        (receiving, giving)
    }
}
