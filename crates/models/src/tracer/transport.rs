use std::f64::consts::{PI, TAU};
use varda_core::internal::require;
use varda_core::{Real, Result};

/// The meridional wave comes round in this many steps.
pub(super) const WAVE_PERIOD: usize = 40;

/// The winds and the grid of a [`Tracer`](crate::Tracer): zonal jets and a travelling meridional wave on a cylinder of equal cells.
///
/// Fluxes are upwind, with diffusion, and the poles are closed. Cell (column, row) has the index `row·columns + column`.
#[derive(Clone, Copy, Debug)]
pub struct Transport {
    pub(super) columns: usize,
    rows: usize,
    lifetime: f64,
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

    /// The share of a cell that goes west, east, south and north in a step.
    fn outflows(&self, column: usize, row: usize, phase: usize) -> [f64; 4] {
        const DIFFUSION: f64 = 0.03;
        let latitude = |row: f64| PI * (row / self.rows as f64 - 0.5);
        let zonal = 0.4 * (2.0 * latitude(row as f64 + 0.5)).sin().powi(2) - 0.1;
        let wave =
            TAU * (4.0 * column as f64 / self.columns as f64 - phase as f64 / WAVE_PERIOD as f64);
        let north = |face: usize| 0.12 * latitude(face as f64).cos() * wave.sin();
        let open = |is_open: bool, wind: f64| if is_open { wind.max(0.0) + DIFFUSION } else { 0.0 };
        [
            open(true, -zonal),
            open(true, zonal),
            open(row > 0, -north(row)),
            open(row + 1 < self.rows, north(row + 1)),
        ]
    }

    /// The weights of what each cell receives in a step, and, for the adjoint, of what it gives.
    pub(super) fn stencils<T: Real>(&self) -> [Stencils<T>; 2] {
        let (kept, mut receiving, mut giving) =
            ((-1.0 / self.lifetime).exp(), Stencils::default(), Stencils::default());
        let weight = |share: f64| T::of(kept * share);
        for (phase, cell) in
            (0..WAVE_PERIOD).flat_map(|phase| (0..self.cells()).map(move |cell| (phase, cell)))
        {
            let (column, row) = (cell % self.columns, cell / self.columns);
            let [west, east, south, north] = self.outflows(column, row, phase);
            let stays = 1.0 - west - east - south - north;
            let from_south = if row > 0 { self.outflows(column, row - 1, phase)[3] } else { 0.0 };
            let from_north =
                if row + 1 < self.rows { self.outflows(column, row + 1, phase)[2] } else { 0.0 };
            receiving.cells.push([stays, from_south, from_north].map(weight));
            giving.cells.push([stays, south, north].map(weight));
            if (phase, column) == (0, 0) {
                // The zonal wind is the same along a row, so the west neighbour sends what this cell sends east.
                receiving.rows.push([east, west].map(weight));
                giving.rows.push([west, east].map(weight));
            }
        }
        [receiving, giving]
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Stencils<T> {
    /// For each row, the weights of the west and east neighbours.
    pub(super) rows: Vec<[T; 2]>,
    /// For each phase and cell, the weights of itself and its south and north neighbours.
    pub(super) cells: Vec<[T; 3]>,
}
