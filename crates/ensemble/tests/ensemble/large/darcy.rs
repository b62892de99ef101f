//! Steady groundwater flow, in which every head depends on the whole field of conductivities.

use super::twin;
use varda_core::internal::vector;
use varda_core::{Gaussian, Operator, Position, Problem, Result, Shape};
use varda_linalg::{Correlation, Geometry, Spatial};

const WEST_HEAD: f64 = 10.0;
const RECHARGE: f64 = 0.01;

/// From ln K in a square of cells to the heads in some of them, printed with limited digits. The
/// head is fixed on the west and east sides.
pub struct Darcy {
    pub side: usize,
    pub cells: Vec<usize>,
    pub digits: i32,
}

impl Darcy {
    /// With a well in every fifth row and column.
    pub fn at_wells(side: usize) -> Self {
        Self { side, cells: lattice(side, 2, 2, 5), digits: 10 }
    }

    /// The wells, and then some places between them.
    pub fn extended(&self) -> Self {
        Self { cells: [self.cells.clone(), lattice(self.side, 4, 5, 10)].concat(), ..*self }
    }

    pub fn prior(&self) -> Gaussian<f64> {
        let size = self.side * self.side;
        let at = |cell: usize| Position::new((cell % self.side) as f64, (cell / self.side) as f64);
        let cells: Vec<Position> = (0..size).map(at).collect();
        let sd = vec![1.0; size];
        let covariance = Spatial::new(Correlation::Exponential, 10.0, Geometry::Plane, &cells, sd);
        Gaussian::new(vec![0.0; size], covariance.unwrap()).unwrap()
    }

    /// A problem whose data come from a draw of the prior.
    pub fn problem(&self, seed: u64) -> Problem<f64, &Self> {
        let prior = self.prior();
        twin(self, prior.sample(1, seed).as_slice(), 0.05, seed).with_prior(prior).unwrap()
    }

    fn heads(&self, log_k: &[f64]) -> Vec<f64> {
        let side = self.side;
        let size = log_k.len();
        let resistance: Vec<f64> = log_k.iter().map(|value| 0.5 * (-value).exp()).collect();

        // Row p of the matrix, from its diagonal on, begins at p·width.
        let width = side + 1;
        let mut rows = vec![0.0; (size + side) * width];
        let mut heads = vec![RECHARGE; size + side];
        for cell in 0..size {
            let column = cell % side;
            for (offset, exists) in [(1, column + 1 < side), (side, cell + side < size)] {
                if exists {
                    let conductance = 1.0 / (resistance[cell] + resistance[cell + offset]);
                    rows[cell * width] += conductance;
                    rows[(cell + offset) * width] += conductance;
                    rows[cell * width + offset] = -conductance;
                }
            }
            if column == 0 || column + 1 == side {
                rows[cell * width] += 1.0 / resistance[cell];
                heads[cell] += if column == 0 { WEST_HEAD / resistance[cell] } else { 0.0 };
            }
        }

        // Eliminate downward, and substitute upward.
        for cell in 0..size {
            let (pivot, below) = rows[cell * width..].split_at_mut(width);
            for (offset, row) in (1..width).zip(below.chunks_mut(width)) {
                let factor = pivot[offset] / pivot[0];
                for (entry, above) in row.iter_mut().zip(&pivot[offset..]) {
                    *entry -= factor * above;
                }
                heads[cell + offset] -= factor * heads[cell];
            }
        }
        for cell in (0..size).rev() {
            let row = &rows[cell * width..][..width];
            heads[cell] = (heads[cell] - vector::dot(&row[1..], &heads[cell + 1..])) / row[0];
        }
        heads
    }
}

fn lattice(side: usize, first_row: usize, first_column: usize, spacing: usize) -> Vec<usize> {
    let in_row = |row| (first_column..side).step_by(spacing).map(move |column| row * side + column);
    (first_row..side).step_by(spacing).flat_map(in_row).collect()
}

impl Operator<f64> for Darcy {
    fn shape(&self) -> Shape {
        Shape::new(self.side * self.side, self.cells.len())
    }

    fn apply(&self, log_k: &[f64], outputs: &mut [f64]) -> Result<()> {
        let heads = self.heads(log_k);
        let scale = 10f64.powi(self.digits - 1);
        for (output, &cell) in outputs.iter_mut().zip(&self.cells) {
            *output = (heads[cell] * scale).round() / scale;
        }
        Ok(())
    }

    fn resolution(&self) -> f64 {
        10f64.powi(-self.digits)
    }
}
