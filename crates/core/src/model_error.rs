//! The model's error in a weak-constraint [`Window`](crate::Window).

use crate::internal::{require, vector};
use crate::{Covariance, Real, Result};
use std::ops::Range;
use std::sync::Arc;

/// The error that the state gains on reaching one observation time: scale·S·w.
struct Term<T> {
    covariance: Arc<dyn Covariance<T>>,
    scale: f64,
    /// Where w lies among the window's inputs.
    inputs: Range<usize>,
}

/// A term for each observation time. The window's inputs are the state, and then each term's w.
pub(crate) struct ModelError<T> {
    state_size: usize,
    terms: Vec<Term<T>>,
}

impl<T: Real> ModelError<T> {
    /// No terms yet, for a state of `state_size` variables.
    pub fn new(state_size: usize) -> Self {
        Self { state_size, terms: Vec::new() }
    }

    /// Adds the next time's error, whose covariance is scale² times `covariance`.
    pub fn push(&mut self, covariance: Arc<dyn Covariance<T>>, scale: f64) -> Result<()> {
        require::length("the model error's covariance", covariance.size(), self.state_size)?;
        let first = self.inputs();
        let inputs = first..first + covariance.rank();
        self.terms.push(Term { covariance, scale, inputs });
        Ok(())
    }

    /// The number of the window's inputs.
    pub fn inputs(&self) -> usize {
        self.terms.last().map_or(self.state_size, |last| last.inputs.end)
    }

    /// state ← state + scale·S·w, for the w that the inputs `x` hold for `time`.
    pub fn add(&self, time: usize, x: &[T], state: &mut [T]) {
        let Term { covariance, scale, inputs } = &self.terms[time];
        let mut jump = vec![T::zero(); state.len()];
        covariance.root(&x[inputs.clone()], &mut jump);
        vector::add_scaled(state, T::of(*scale), &jump);
    }

    /// Writes scale·Sᵀ·`gradient` where `ax` holds the w of `time`.
    pub fn adjoint(&self, time: usize, gradient: &[T], ax: &mut [T]) {
        let Term { covariance, scale, inputs } = &self.terms[time];
        let by_error = &mut ax[inputs.clone()];
        covariance.root_transpose(gradient, by_error);
        vector::scale(by_error, T::of(*scale));
    }
}
