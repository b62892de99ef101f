//! Formulas over the rows of a table, as an operator.

use crate::program::Program;
use crate::{Formula, Scope};
use std::sync::Arc;
use varda_core::internal::require;
use varda_core::internal::simd::{Kernel, Lanes, Level};
use varda_core::{Differentiable, Error, LinearOperator, Matrix, Operator, Real, Result, Shape};

#[derive(Debug)]
struct Programs {
    variables: usize,
    columns: usize,
    values: Program,
    /// For each formula, its value and then its gradient.
    gradients: Program,
}

/// Formulas that are compiled once, over named variables and the named columns of a table. Cloning
/// it is cheap.
#[derive(Clone, Debug)]
pub struct Compiled {
    programs: Arc<Programs>,
}

impl Compiled {
    /// Compiles `formulas`, and their gradients by `variables`.
    pub fn new(
        formulas: &[Formula],
        variables: &[&str],
        columns: &[&str],
        scope: &Scope,
    ) -> Result<Self> {
        let names = [variables, columns].concat();
        let (mut graph, outputs) = scope.lower(formulas, &names)?;
        let inputs: Vec<_> = (0..variables.len()).map(|index| graph.input(index)).collect();
        let mut with_gradients = Vec::new();
        for &output in &outputs {
            with_gradients.push(output);
            with_gradients.extend(graph.reverse(output, &inputs));
        }

        let compile = |outputs| Program::new(&graph, outputs, names.len(), |index| index);
        let programs = Programs {
            variables: variables.len(),
            columns: columns.len(),
            values: compile(&outputs),
            gradients: compile(&with_gradients),
        };
        Ok(Self { programs: programs.into() })
    }

    fn formulas(&self) -> usize {
        self.programs.values.outputs.len()
    }

    /// The operator from the variables to some cells. `table` holds the columns' values, row after
    /// row, and each pick names a row and a formula. The picks' rows must not go backward.
    pub fn at(&self, table: Vec<f64>, picks: Vec<(usize, usize)>) -> Result<Rows> {
        let picks: Arc<[Pick]> =
            picks.into_iter().map(|(row, formula)| Pick { row, formula }).collect();
        let rows = picks.last().map_or(0, |last| last.row.saturating_add(1));
        let needed = rows.saturating_mul(self.programs.columns);
        require::at_least("the number of values in the table", table.len(), needed)?;

        let are_known = picks.iter().all(|pick| pick.formula < self.formulas());
        if !are_known || !picks.is_sorted_by_key(|pick| pick.row) {
            return Err(Error::input(
                "a pick is out of order, or names no formula",
                "Sort the picks by row, and count from zero.",
            ));
        }
        Ok(Rows { programs: self.programs.clone(), table: table.into(), picks })
    }

    /// The operator from the variables to every formula in each of `rows` rows, row after row.
    pub fn at_all(&self, table: Vec<f64>, rows: usize) -> Result<Rows> {
        let whole_row = |row| (0..self.formulas()).map(move |formula| (row, formula));
        self.at(table, (0..rows).flat_map(whole_row).collect())
    }
}

/// One output: a formula in a row.
#[derive(Clone, Copy, Debug)]
struct Pick {
    row: usize,
    formula: usize,
}

/// Formulas over the rows of a table, as a differentiable operator. The rows run in the SIMD lanes.
#[derive(Clone, Debug)]
pub struct Rows {
    programs: Arc<Programs>,
    table: Arc<[f64]>,
    picks: Arc<[Pick]>,
}

struct Evaluate<'a, T> {
    rows: &'a Rows,
    x: &'a [T],
    y: &'a mut [T],
    jacobian: Option<&'a mut Matrix<T>>,
}

impl<T: Real> Kernel<f64> for Evaluate<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<f64>>(mut self, zero: L) {
        let Rows { programs, table, picks } = self.rows;
        let Programs { variables, columns, .. } = **programs;
        let program = if self.jacobian.is_some() { &programs.gradients } else { &programs.values };
        let outputs_a_formula = if self.jacobian.is_some() { 1 + variables } else { 1 };

        let mut registers = program.registers(zero);
        for (register, x) in registers.iter_mut().zip(self.x) {
            *register = zero.splat(x.as_f64());
        }

        let mut next = 0;
        while let Some(&Pick { row: first, .. }) = picks.get(next) {
            // The lanes take the next pick's row, and the rows that follow it.
            let rows = table[first * columns..].chunks(columns.max(1)).take(L::COUNT);
            for (lane, row) in rows.enumerate() {
                for (register, &value) in registers[variables..].iter_mut().zip(row) {
                    register.values_mut()[lane] = value;
                }
            }
            program.run(&mut registers);

            while let Some(&Pick { row, formula }) = picks.get(next)
                && row - first < L::COUNT
            {
                let read = |offset: usize| {
                    let output = program.outputs[formula * outputs_a_formula + offset];
                    T::of(registers[output].values()[row - first])
                };
                self.y[next] = read(0);
                if let Some(jacobian) = &mut self.jacobian {
                    for variable in 0..variables {
                        jacobian[(next, variable)] = read(1 + variable);
                    }
                }
                next += 1;
            }
        }
    }
}

impl Rows {
    fn evaluate<T: Real>(
        &self,
        x: &[T],
        y: &mut [T],
        jacobian: Option<&mut Matrix<T>>,
    ) -> Result<()> {
        Operator::<T>::shape(self).check(x, y)?;
        if let [first, .., last] | [first @ last] = &self.picks[..] {
            let level = if first.row == last.row { Level::SCALAR } else { Level::best() };
            level.run(Evaluate { rows: self, x, y, jacobian });
        }
        Ok(())
    }
}

impl<T: Real> Operator<T> for Rows {
    fn shape(&self) -> Shape {
        Shape::new(self.programs.variables, self.picks.len())
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.evaluate(x, y, None)
    }

    fn work(&self) -> usize {
        5 * self.programs.values.len() * self.picks.len()
    }
}

impl<T: Real> Differentiable<T> for Rows {
    fn linearize(&self, x: &[T], y: &mut [T]) -> Result<Box<dyn LinearOperator<T> + '_>> {
        let mut jacobian = Matrix::zeros(self.picks.len(), self.programs.variables);
        self.evaluate(x, y, Some(&mut jacobian))?;
        Ok(Box::new(jacobian))
    }
}
