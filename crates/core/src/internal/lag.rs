//! The sliding window of the smoothers that run the model again.
use crate::{Error, Matrix, MatrixRef, Model, Real, Result};
use std::collections::VecDeque;

/// The states some forecasts ago, and the times since.
#[derive(Clone, Debug, Default)]
pub struct Lag<T> {
    states: Matrix<T>,
    times: VecDeque<f64>,
}

impl<T: Real> Lag<T> {
    /// Notes a forecast. A window of one forecast starts from the driver's own states, with their
    /// inflation.
    pub fn push(&mut self, lag: usize, states: MatrixRef<T>, from: f64, to: f64) {
        if self.times.is_empty() || lag <= 1 {
            self.states = states.to_matrix();
            self.times = [from].into();
        }
        self.times.push_back(to);
    }

    /// Slides the window up to its last `lag` forecasts. Returns the states at its start, that
    /// time, and its end.
    pub fn window(
        &mut self,
        lag: usize,
        model: &dyn Model<T>,
    ) -> Result<(&mut Matrix<T>, f64, f64)> {
        super::require::at_least("the lag", lag, 1)?;
        if self.times.is_empty() {
            return Err(Error::input(
                "a smoother has seen no forecast",
                "Run it with the cycle driver.",
            ));
        }

        while self.times.len() > lag + 1 {
            let failures =
                model.advance_many(self.states.view_mut(), self.times[0], self.times[1])?;
            failures.into_result()?;
            self.times.pop_front();
        }
        Ok((&mut self.states, self.times[0], self.times[self.times.len() - 1]))
    }
}
