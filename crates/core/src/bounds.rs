use crate::internal::require;
use crate::{Error, Real, Result};

/// A lower and an upper limit for each unknown. Either may be infinite.
#[derive(Clone, Debug, PartialEq)]
pub struct Bounds<T> {
    lower: Vec<T>,
    upper: Vec<T>,
}

impl<T: Real> Bounds<T> {
    /// Each lower limit must lie below its upper one.
    pub fn new(lower: Vec<T>, upper: Vec<T>) -> Result<Self> {
        require::length("the list of upper bounds", upper.len(), lower.len())?;
        for (index, (low, high)) in lower.iter().zip(&upper).enumerate() {
            if !(low < high) {
                return Err(Error::input(
                    format!("the bounds at index {index} run from {low} to {high}"),
                    "The lower bound must lie below the upper one.",
                ));
            }
        }
        Ok(Self { lower, upper })
    }

    /// The lower limits.
    pub fn lower(&self) -> &[T] {
        &self.lower
    }

    /// The upper limits.
    pub fn upper(&self) -> &[T] {
        &self.upper
    }

    /// Moves `x` to the nearest point inside.
    pub fn clamp(&self, x: &mut [T]) {
        for ((x, &low), &high) in x.iter_mut().zip(&self.lower).zip(&self.upper) {
            *x = num_traits::clamp(*x, low, high);
        }
    }

    /// Whether unknown `index`, now at `value`, sits on a bound that a cost with this `slope`
    /// pushes it against.
    #[doc(hidden)]
    pub fn blocks(&self, index: usize, value: T, slope: T) -> bool {
        (value <= self.lower[index] && slope > T::zero())
            || (value >= self.upper[index] && slope < T::zero())
    }

    /// `value + step` if that is inside; otherwise a step of at most that size toward the farther
    /// bound.
    #[doc(hidden)]
    pub fn nudged(&self, index: usize, value: T, step: T) -> T {
        let low = self.lower[index];
        let high = self.upper[index];
        if (low..=high).contains(&(value + step)) {
            value + step
        } else if high - value > value - low {
            high.min(value + step.abs())
        } else {
            low.max(value - step.abs())
        }
    }
}
