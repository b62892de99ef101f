//! The operator from the controls to what a model takes.

use super::unknowns::{Unknown, Unknowns};
use std::sync::Arc;
use varda_core::{Differentiable, LinearOperator, Operator, Result, Shape, SparseMatrix};
use varda_formula::Rows;

/// Gives the unknowns' values, or formulas of them. Further inputs, such as model errors, pass through.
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
        self.formulas
            .as_ref()
            .map_or(self.unknowns.len(), |formulas| Operator::<f64>::shape(formulas).outputs)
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
        let (count, slope) = (self.unknowns.len(), |k: usize| self.unknowns[k].slope(x[k]));
        let mut rows: Vec<Vec<(usize, f64)>> = match &self.formulas {
            None => (0..count).map(|k| vec![(k, slope(k))]).collect(),
            Some(formulas) => {
                let jacobian =
                    formulas.linearize(&self.values(x), &mut y[..self.own()])?.to_sparse()?;
                jacobian
                    .each_row()
                    .map(|row| row.iter().map(|&(k, value)| (k, value * slope(k))).collect())
                    .collect()
            }
        };
        rows.extend((count..x.len()).map(|k| vec![(k, 1.0)]));
        Ok(Box::new(SparseMatrix::from_rows(x.len(), rows)?))
    }
}
