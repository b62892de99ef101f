//! A tracer that surface sources emit and winds carry, seen by scattered soundings.

mod kernel;
mod transport;

pub use transport::Transport;

use kernel::{Pass, Run};
use transport::Stencils;
use varda_core::internal::simd::Level;
use varda_core::internal::{require, spread};
use varda_core::{Error, LinearOperator, Located, MatrixMut, MatrixRef, Position};
use varda_core::{Real, Result, Shape};

/// A measurement of the tracer in one cell, at the end of one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sounding {
    /// The step, from 0.
    pub step: usize,
    /// The cell.
    pub cell: usize,
}

impl Sounding {
    /// A sounding of `cell` after `step`.
    pub fn new(step: usize, cell: usize) -> Self {
        Self { step, cell }
    }
}

#[derive(Clone, Copy, Debug)]
struct Source<T> {
    cell: usize,
    /// What it emits in a step, with a factor of 1.
    strength: T,
}

/// A sounding, within its step.
#[derive(Clone, Copy, Debug)]
struct Sample {
    cell: usize,
    /// Its place among the outputs.
    output: usize,
}

/// A linear flux inversion: from the factors that scale surface sources to soundings of the tracer
/// that they emit. It stands in for the transport model of Bousserez et al. (2015, section 4.1).
///
/// The unknowns are each source's factor in the first period, then in the second, and so on. It is
/// matrix-free, with a hand-written adjoint, and runs a block of vectors in the SIMD lanes. A run
/// takes about ten operations for each cell and step.
///
/// ```
/// use varda_core::LinearOperator;
/// use varda_models::{Sounding, Tracer, Transport};
///
/// // One source emits 2 a step for 10 steps. Then every cell is sounded.
/// let grid = Transport::new(12, 6)?;
/// let everywhere: Vec<_> = (0..grid.cells()).map(|cell| Sounding::new(9, cell)).collect();
/// let tracer = Tracer::new(grid, vec![(30, 2.0f64)], 1, 10, &everywhere)?;
/// let mut field = vec![0.0; grid.cells()];
/// tracer.tangent(&[1.0], &mut field)?;
///
/// // The winds have spread it, and lost none.
/// assert!(field[30] < 10.0);
/// assert!((field.iter().sum::<f64>() - 20.0).abs() < 1e-12);
/// # Ok::<(), varda_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Tracer<T> {
    grid: Transport,
    /// What each cell receives in a step, for the tangent.
    receiving: Stencils<T>,
    /// What each cell gives in a step, for the adjoint.
    giving: Stencils<T>,
    sources: Vec<Source<T>>,
    periods: usize,
    period_steps: usize,
    /// The soundings of each step.
    samples: Vec<Vec<Sample>>,
    outputs: usize,
    level: Level,
}

impl<T: Real> Tracer<T> {
    /// A run of `periods` × `period_steps` steps from clean air. A source is a cell and what it
    /// emits in a step.
    ///
    /// # Errors
    /// If there is no source or no step, an emission is not finite, or a source or a sounding lies
    /// outside the run.
    pub fn new(
        grid: Transport,
        sources: Vec<(usize, T)>,
        periods: usize,
        period_steps: usize,
        soundings: &[Sounding],
    ) -> Result<Self> {
        let fewest = sources.len().min(periods).min(period_steps);
        require::at_least("the number of sources, periods and steps", fewest, 1)?;
        let sources: Vec<Source<T>> =
            sources.into_iter().map(|(cell, strength)| Source { cell, strength }).collect();
        let strengths: Vec<T> = sources.iter().map(|source| source.strength).collect();
        require::finite("the list of emissions", &strengths)?;

        let steps = periods * period_steps;
        let mut samples = vec![Vec::new(); steps];
        for (output, &Sounding { step, cell }) in soundings.iter().enumerate() {
            require_inside(step, cell, steps, grid.cells())?;
            samples[step].push(Sample { cell, output });
        }
        for source in &sources {
            require_inside(0, source.cell, steps, grid.cells())?;
        }

        let (receiving, giving) = grid.stencils();
        Ok(Self {
            grid,
            receiving,
            giving,
            sources,
            periods,
            period_steps,
            samples,
            outputs: soundings.len(),
            level: Level::best(),
        })
    }

    #[doc(hidden)]
    pub fn with_level(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// The column, row and period of each unknown, as x, y and z.
    pub fn source_positions(&self) -> Vec<Position> {
        let mut positions = Vec::with_capacity(self.periods * self.sources.len());
        for period in 0..self.periods {
            for source in &self.sources {
                positions.push(self.position(source.cell).with_z(period as f64));
            }
        }
        positions
    }

    fn position(&self, cell: usize) -> Position {
        Position::new((cell % self.grid.columns) as f64, (cell / self.grid.columns) as f64)
    }

    /// Runs the columns in blocks, a column in each SIMD lane.
    fn run(&self, pass: Pass, from: MatrixRef<T>, mut to: MatrixMut<T>) {
        let width = self.level.lanes::<T>();
        let blocks = from.blocks(width).zip(to.blocks_mut(width)).collect();
        spread(blocks, true, |(from, to)| self.level.run(Run { tracer: self, pass, from, to }));
    }
}

fn require_inside(step: usize, cell: usize, steps: usize, cells: usize) -> Result<()> {
    if step < steps && cell < cells {
        return Ok(());
    }
    Err(Error::input(
        format!("cell {cell} at step {step} is outside the run"),
        format!("The run has {steps} steps and {cells} cells, counted from zero."),
    ))
}

impl<T: Real> LinearOperator<T> for Tracer<T> {
    fn dimensions(&self) -> Shape {
        Shape::new(self.periods * self.sources.len(), self.outputs)
    }

    fn tangent(&self, dx: &[T], dy: &mut [T]) -> Result<()> {
        self.tangent_many(MatrixRef::from_column(dx), MatrixMut::from_column(dy))
    }

    fn adjoint(&self, ay: &[T], ax: &mut [T]) -> Result<()> {
        self.adjoint_many(MatrixRef::from_column(ay), MatrixMut::from_column(ax))
    }

    fn tangent_many(&self, dxs: MatrixRef<T>, dys: MatrixMut<T>) -> Result<()> {
        self.dimensions().check_many(dxs, dys.view())?;
        self.run(Pass::Tangent, dxs, dys);
        Ok(())
    }

    fn adjoint_many(&self, ays: MatrixRef<T>, axs: MatrixMut<T>) -> Result<()> {
        self.dimensions().transposed().check_many(ays, axs.view())?;
        self.run(Pass::Adjoint, ays, axs);
        Ok(())
    }
}

varda_core::linear_operator!(Tracer);

/// The column and row of each sounding.
impl<T: Real> Located for Tracer<T> {
    fn positions(&self) -> Vec<Position> {
        let mut positions = vec![Position::default(); self.outputs];
        for sample in self.samples.iter().flatten() {
            positions[sample.output] = self.position(sample.cell);
        }
        positions
    }
}
