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

/// Formulas that are compiled once, over named variables and the named columns of a table. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Compiled(Arc<Programs>);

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
        let all: Vec<_> = outputs
            .iter()
            .flat_map(|&output| [vec![output], graph.reverse(output, &inputs)].concat())
            .collect();
        let [values, gradients] = [outputs, all]
            .map(|outputs| Program::new(&graph, &outputs, names.len(), |index| index));
        Ok(Self(Arc::new(Programs {
            variables: variables.len(),
            columns: columns.len(),
            values,
            gradients,
        })))
    }

    /// The operator from the variables to some cells. `table` holds the columns' values, row after row, and each pick
    /// names a row and a formula. The picks' rows must not go backward.
    pub fn at(&self, table: Vec<f64>, picks: Vec<(usize, usize)>) -> Result<Rows> {
        let rows = picks.last().map_or(0, |last| last.0.saturating_add(1));
        require::at_least(
            "the number of values in the table",
            table.len(),
            rows.saturating_mul(self.0.columns),
        )?;
        if !picks.is_sorted_by_key(|pick| pick.0)
            || picks.iter().any(|pick| pick.1 >= self.0.values.outputs.len())
        {
            return Err(Error::input(
                "a pick is out of order, or names no formula",
                "Sort the picks by row, and count from zero.",
            ));
        }
        Ok(Rows { programs: self.0.clone(), table: table.into(), picks: picks.into() })
    }

    /// The operator from the variables to every formula in each of `rows` rows, row after row.
    pub fn at_all(&self, table: Vec<f64>, rows: usize) -> Result<Rows> {
        let count = self.0.values.outputs.len();
        self.at(
            table,
            (0..rows).flat_map(|row| (0..count).map(move |formula| (row, formula))).collect(),
        )
    }
}

/// Formulas over the rows of a table, as a differentiable operator. The rows run in the SIMD lanes.
#[derive(Clone, Debug)]
pub struct Rows {
    programs: Arc<Programs>,
    table: Arc<[f64]>,
    picks: Arc<[(usize, usize)]>,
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
        let (Programs { variables, columns, values, gradients }, picks) =
            (&*self.rows.programs, &self.rows.picks);
        let (program, stride) =
            if self.jacobian.is_some() { (gradients, variables + 1) } else { (values, 1) };
        let (mut registers, mut next) = (program.registers(zero), 0);
        for (register, x) in registers.iter_mut().zip(self.x) {
            *register = zero.splat(x.as_f64());
        }
        while let Some(&(first, _)) = picks.get(next) {
            for (lane, row) in self.rows.table[first * columns..]
                .chunks((*columns).max(1))
                .take(L::COUNT)
                .enumerate()
            {
                registers[*variables..]
                    .iter_mut()
                    .zip(row)
                    .for_each(|(register, &value)| register.values_mut()[lane] = value);
            }
            program.run(&mut registers);
            while let Some(&(row, formula)) =
                picks.get(next).filter(|pick| pick.0 - first < L::COUNT)
            {
                let read = |offset: usize| {
                    T::of(
                        registers[program.outputs[formula * stride + offset]].values()[row - first],
                    )
                };
                self.y[next] = read(0);
                if let Some(jacobian) = &mut self.jacobian {
                    (0..*variables)
                        .for_each(|variable| jacobian[(next, variable)] = read(variable + 1));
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
            let level = if first.0 == last.0 { Level::SCALAR } else { Level::best() };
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
