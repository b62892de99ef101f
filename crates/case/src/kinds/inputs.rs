//! The operator from the controls to what a model takes.

use crate::read::unknowns::{Unknown, Unknowns};
use std::sync::Arc;
use varda_core::{Differentiable, LinearOperator, Operator, Result, Shape, SparseMatrix};
use varda_formula::Rows;

/// Gives the unknowns' values, or formulas of them. Further inputs, such as model errors, pass
/// through.
#[derive(Clone)]
pub struct Inputs {
    unknowns: Arc<[Unknown]>,
    formulas: Option<Rows>,
    further: usize,
}

impl Inputs {
    pub fn new(unknowns: &Unknowns) -> Self {
        Self { unknowns: unknowns.all.clone().into(), formulas: None, further: 0 }
    }

    pub fn through(self, formulas: Rows, further: usize) -> Self {
        Self { formulas: Some(formulas), further, ..self }
    }

    /// The number of outputs that come from the unknowns.
    fn own(&self) -> usize {
        match &self.formulas {
            Some(formulas) => Operator::<f64>::shape(formulas).outputs,
            None => self.unknowns.len(),
        }
    }

    fn values(&self, x: &[f64]) -> Vec<f64> {
        self.unknowns.iter().zip(x).map(|(unknown, &control)| unknown.value(control)).collect()
    }
}

impl Operator<f64> for Inputs {
    fn shape(&self) -> Shape {
        Shape::new(self.unknowns.len() + self.further, self.own() + self.further)
    }

    fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.shape().check(x, y)?;
        let (own, further) = y.split_at_mut(self.own());
        further.copy_from_slice(&x[self.unknowns.len()..]);
        match &self.formulas {
            Some(formulas) => formulas.apply(&self.values(x), own)?,
            None => own.copy_from_slice(&self.values(x)),
        }
        Ok(())
    }

    fn work(&self) -> usize {
        20 * self.shape().outputs
    }
}

impl Differentiable<f64> for Inputs {
    fn linearize(&self, x: &[f64], y: &mut [f64]) -> Result<Box<dyn LinearOperator<f64> + '_>> {
        self.apply(x, y)?;
        let count = self.unknowns.len();
        let slope = |index: usize| self.unknowns[index].slope(x[index]);

        let mut rows: Vec<Vec<(usize, f64)>> = Vec::new();
        if let Some(formulas) = &self.formulas {
            // The chain rule: by the values, times the values by the controls.
            let by_values =
                formulas.linearize(&self.values(x), &mut y[..self.own()])?.to_sparse()?;
            for row in by_values.each_row() {
                rows.push(
                    row.iter().map(|&(index, entry)| (index, entry * slope(index))).collect(),
                );
            }
        } else {
            rows.extend((0..count).map(|index| vec![(index, slope(index))]));
        }
        rows.extend((count..x.len()).map(|index| vec![(index, 1.0)]));
        Ok(Box::new(SparseMatrix::from_rows(x.len(), rows)?))
    }
}
