//! Argument checks, each with the error that a user should see.

use crate::{Error, Gaussian, Real, Result};

/// `what` has the length that the call needs.
pub fn length(what: &str, found: usize, expected: usize) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    Err(Error::input(
        format!("{what} has size {found}, not {expected}"),
        format!("Give it size {expected}."),
    ))
}

/// No value is NaN or infinite.
pub fn finite<T: Real>(what: &str, values: &[T]) -> Result<()> {
    if super::vector::all_finite(values) {
        return Ok(());
    }
    let index = values.iter().position(|v| !v.is_finite()).unwrap_or(0);
    Err(Error::input(
        format!("{what} is {} at index {index}", values[index]),
        "Leave that value out, or replace it.",
    ))
}

/// A finite number above zero.
pub fn positive(what: &str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::input(format!("{what} is {value}"), "Give a finite number above zero."))
}

/// A finite number that is zero or more.
pub fn not_negative(what: &str, value: f64) -> Result<()> {
    if value >= 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::input(format!("{what} is {value}"), "Give a finite number, zero or more."))
}

/// A count of at least `least`.
pub fn at_least(what: &str, value: usize, least: usize) -> Result<()> {
    if value >= least {
        return Ok(());
    }
    Err(Error::input(format!("{what} is {value}"), format!("Give at least {least}.")))
}

/// Observations whose errors can be whitened: no sd is 0, and their covariance has full rank.
pub fn observation_errors<T: Real>(observations: &Gaussian<T>) -> Result<()> {
    if let Some(index) = observations.certain().first() {
        return Err(Error::input(
            format!("the sd of the observation at index {index} is 0"),
            "Give it an sd above zero. Only a prior can hold a value fixed.",
        ));
    }
    let rank = observations.covariance().rank();
    length("the rank of the observations' covariance", rank, observations.size())
}
