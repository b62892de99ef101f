mod transport;

pub use transport::Transport;

use transport::{Stencils, WAVE_PERIOD};
use varda_core::internal::simd::{Kernel, Lanes, Level, gather, scatter};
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

/// A linear flux inversion: from the factors that scale surface sources to soundings of the tracer that they emit.
///
/// It is matrix-free, with a hand-written adjoint, and runs a block of vectors in the SIMD lanes. The unknowns are
/// each source's factor in the first period, then in the second, and so on.
#[derive(Clone, Debug)]
pub struct Tracer<T> {
    grid: Transport,
    stencils: [Stencils<T>; 2],
    /// Each source's cell, and what it emits in a step.
    sources: Vec<(usize, T)>,
    periods: usize,
    period_steps: usize,
    /// For each step, the cell and the output index of its soundings.
    soundings: Vec<Vec<(usize, usize)>>,
    outputs: usize,
    level: Level,
}

impl<T: Real> Tracer<T> {
    /// A run of `periods` × `period_steps` steps from clean air. A source is a cell and what it emits in a step.
    pub fn new(
        grid: Transport,
        sources: Vec<(usize, T)>,
        periods: usize,
        period_steps: usize,
        soundings: &[Sounding],
    ) -> Result<Self> {
        require::at_least(
            "the number of sources, periods and steps",
            sources.len().min(periods).min(period_steps),
            1,
        )?;
        require::finite(
            "the list of emissions",
            &sources.iter().map(|source| source.1).collect::<Vec<_>>(),
        )?;
        let mut by_step = vec![Vec::new(); periods * period_steps];
        let places = soundings
            .iter()
            .map(|s| (s.step, s.cell))
            .chain(sources.iter().map(|source| (0, source.0)));
        if let Some((step, cell)) =
            places.into_iter().find(|&(step, cell)| step >= by_step.len() || cell >= grid.cells())
        {
            let remedy = format!(
                "The run has {} steps and {} cells, counted from zero.",
                by_step.len(),
                grid.cells()
            );
            return Err(Error::input(
                format!("cell {cell} at step {step} is outside the run"),
                remedy,
            ));
        }
        soundings
            .iter()
            .enumerate()
            .for_each(|(index, sounding)| by_step[sounding.step].push((sounding.cell, index)));
        let (stencils, outputs, level) = (grid.stencils(), soundings.len(), Level::best());
        Ok(Self {
            grid,
            stencils,
            sources,
            periods,
            period_steps,
            soundings: by_step,
            outputs,
            level,
        })
    }

    #[doc(hidden)]
    pub fn with_level(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// The column, row and period of each unknown, as x, y and z.
    pub fn source_positions(&self) -> Vec<Position> {
        let at = |period: usize| {
            self.sources.iter().map(move |source| self.position(source.0).with_z(period as f64))
        };
        (0..self.periods).flat_map(at).collect()
    }

    fn position(&self, cell: usize) -> Position {
        Position::new((cell % self.grid.columns) as f64, (cell / self.grid.columns) as f64)
    }

    fn run(&self, from: MatrixRef<T>, mut to: MatrixMut<T>, backward: bool) {
        let width = self.level.lanes::<T>();
        spread(from.blocks(width).zip(to.blocks_mut(width)).collect(), true, |(from, to)| {
            self.level.run(Run { tracer: self, from, to, backward });
        });
    }
}

struct Run<'a, 'b, T> {
    tracer: &'a Tracer<T>,
    from: MatrixRef<'a, T>,
    to: MatrixMut<'b, T>,
    backward: bool,
}

/// One step in place. `before` keeps the old values of the row below, and `line` those of the row in hand.
#[inline(always)]
fn blow<T: Real, L: Lanes<T>>(
    field: &mut [L],
    [mut before, mut line]: [&mut [L]; 2],
    rows: &[[T; 2]],
    cells: &[[T; 3]],
) {
    let columns = line.len();
    for (row, (cells, &[from_west, from_east])) in cells.chunks_exact(columns).zip(rows).enumerate()
    {
        let (new, above) = field[row * columns..].split_at_mut(columns);
        let (mut west, mut here, first) = (new[columns - 1], new[0], new[0]);
        let (from_west, from_east, last) =
            (first.splat(from_west), first.splat(from_east), columns - 1);
        let (above, below, kept) = (&above[..columns], &before[..columns], &mut line[..columns]);
        for column in 0..last {
            let (east, w) = (new[column + 1], &cells[column]);
            new[column] = mix(
                w,
                [here, below[column], above[column]],
                from_east.mul_add(east, from_west * west),
            );
            (kept[column], west, here) = (here, here, east);
        }
        (kept[last], new[last]) = (
            here,
            mix(
                &cells[last],
                [here, below[last], above[last]],
                from_east.mul_add(first, from_west * west),
            ),
        );
        std::mem::swap(&mut before, &mut line);
    }
}

#[inline(always)]
fn mix<T: Real, L: Lanes<T>>(w: &[T; 3], [here, below, above]: [L; 3], along: L) -> L {
    here.splat(w[2])
        .mul_add(above, here.splat(w[1]).mul_add(below, here.splat(w[0]).mul_add(here, along)))
}

impl<T: Real> Kernel<T> for Run<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T>>(mut self, zero: L) {
        let (tracer, cells, columns) =
            (self.tracer, self.tracer.grid.cells(), self.tracer.grid.columns);
        // A row of zeros lies beyond the last one.
        let (mut field, mut before, mut line) =
            (vec![zero; cells + columns], vec![zero; columns], vec![zero; columns]);
        let (mut input, mut output) = (vec![zero; self.from.rows()], vec![zero; self.to.rows()]);
        gather(self.from.as_slice(), &mut input);
        // Far from any source the field would sink into subnormal numbers, which are slow. This floor rounds them away.
        let floor = zero.splat(T::min_positive_value().sqrt());
        for index in 0..tracer.soundings.len() {
            let step = if self.backward { tracer.soundings.len() - 1 - index } else { index };
            let stencils = &tracer.stencils[usize::from(self.backward)];
            let first = step / tracer.period_steps * tracer.sources.len();
            if self.backward {
                for &(cell, sounding) in &tracer.soundings[step] {
                    field[cell] = field[cell] + input[sounding];
                }
                for (sum, &(cell, strength)) in output[first..].iter_mut().zip(&tracer.sources) {
                    *sum = zero.splat(strength).mul_add(field[cell], *sum);
                }
            }
            blow(
                &mut field,
                [&mut before, &mut line],
                &stencils.rows,
                &stencils.cells[step % WAVE_PERIOD * cells..][..cells],
            );
            if !self.backward {
                for (&factor, &(cell, strength)) in input[first..].iter().zip(&tracer.sources) {
                    field[cell] = zero.splat(strength).mul_add(factor, field[cell]);
                }
                for &(cell, sounding) in &tracer.soundings[step] {
                    output[sounding] = field[cell];
                }
            }
            if index % 8 == 0 {
                for value in &mut field {
                    *value = (*value + floor) - floor;
                }
            }
        }
        scatter(&output, self.to.as_mut_slice());
    }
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
        self.dimensions().check_many(dxs, dys.view()).map(|()| self.run(dxs, dys, false))
    }

    fn adjoint_many(&self, ays: MatrixRef<T>, axs: MatrixMut<T>) -> Result<()> {
        self.dimensions()
            .transposed()
            .check_many(ays, axs.view())
            .map(|()| self.run(ays, axs, true))
    }
}

varda_core::linear_operator!(Tracer);

/// The column and row of each sounding.
impl<T: Real> Located for Tracer<T> {
    fn positions(&self) -> Vec<Position> {
        let mut positions = vec![Position::default(); self.outputs];
        self.soundings
            .iter()
            .flatten()
            .for_each(|&(cell, index)| positions[index] = self.position(cell));
        positions
    }
}
