//! Dates and times of day.

use jiff::civil::{Date, Time};
use varda_core::{Error, Result};

/// Which comes first in a date such as 01/02/2024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// 1 February.
    DayFirst,
    /// January 2.
    MonthFirst,
}

/// A column of times.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Times {
    /// Each row's time: the number itself, or for a date the days since 1970-01-01 (in UTC, if it has an offset).
    pub values: Vec<f64>,
    /// Whether they were dates.
    pub dates: bool,
    /// Their form, in words.
    pub form: &'static str,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A date as it was read.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub days: f64,
    pub form: &'static str,
    pub has_offset: bool,
}

/// The seconds since midnight less any offset, and whether there was one.
fn clock(text: &str) -> Option<(f64, bool)> {
    let text = text.trim().to_ascii_uppercase();
    let (time, zone) = text.split_at(text.find(['+', '-', 'Z', 'U', 'G']).unwrap_or(text.len()));
    let offset =
        match zone.trim_start_matches("UTC").trim_start_matches("GMT").replace(':', "").as_str() {
            "" | "Z" => 0,
            digits if digits.len() == 3 => digits.parse::<i32>().ok()? * 60,
            digits if digits.len() == 5 => {
                digits.parse::<i32>().ok().map(|both| both / 100 * 60 + both % 100)?
            }
            _ => return None,
        };
    let (time, half) = time.split_at(time.find(['A', 'P']).unwrap_or(time.len()));
    let mut parts = time.trim().split(':');
    let (mut hour, minute): (u8, u8) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
    let second: f64 = parts.next().map_or(Some(0.0), |part| part.replace(',', ".").parse().ok())?;
    match half.trim() {
        "" => {}
        "AM" | "PM" if (1..=12).contains(&hour) => {
            hour = hour % 12 + if half.starts_with('P') { 12 } else { 0 }
        }
        _ => return None,
    }
    let seconds = f64::from(hour) * 3600.0 + f64::from(minute) * 60.0 + second;
    let sound = parts.next().is_none()
        && minute < 60
        && (0.0..61.0).contains(&second)
        && seconds <= 86_400.0;
    sound.then_some((seconds - f64::from(offset) * 60.0, !zone.is_empty()))
}

pub(crate) fn stamp(cell: &str, order: DateOrder) -> Option<Stamp> {
    let (date, (seconds, has_offset)) = match cell.find(':') {
        Some(colon) => cell[..colon]
            .rfind([' ', 'T'])
            .and_then(|gap| Some((&cell[..gap], clock(&cell[gap + 1..])?)))?,
        None => (cell, (0.0, false)),
    };
    let parts: Vec<&str> =
        date.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let named = |part: &str| {
        MONTHS.iter().position(|month| part.len() >= 3 && month.starts_with(&part.to_lowercase()))
    };
    let (year, month, day, form) = match parts[..] {
        [all] if all.len() == 8 && all.is_ascii() => {
            (&all[..4], &all[4..6], &all[6..], "dates as YYYYMMDD")
        }
        [year, month] if year.len() == 4 && date.contains('-') => {
            (year, month, "1", "years and months")
        }
        [month, year] if named(month).is_some() => (year, month, "1", "years and months"),
        [year, month, day] if year.len() == 4 && named(year).is_none() => {
            (year, month, day, "dates with the year first")
        }
        [day, month, year] | [month, day, year] if named(month).is_some() => {
            (year, month, day, "dates with month names")
        }
        [day, month, year] if order == DateOrder::DayFirst => {
            (year, month, day, "dates with the day first")
        }
        [month, day, year] => (year, month, day, "dates with the month first"),
        _ => return None,
    };
    let month = named(month).map(|index| index as i8 + 1).or_else(|| month.parse().ok())?;
    let date =
        Date::new(year.parse().ok().filter(|_| year.len() == 4)?, month, day.parse().ok()?).ok()?;
    let days = date.duration_since(Date::constant(1970, 1, 1)).as_secs_f64() / 86_400.0;
    Some(Stamp { days: days + seconds / 86_400.0, form, has_offset })
}

pub(crate) fn is_date(cell: &str) -> bool {
    stamp(cell, DateOrder::DayFirst).or_else(|| stamp(cell, DateOrder::MonthFirst)).is_some()
}

/// The days since 1970-01-01 of one date, which must not be open to two readings.
pub fn parse_date(text: &str) -> Result<f64> {
    match [DateOrder::DayFirst, DateOrder::MonthFirst]
        .map(|order| stamp(text.trim(), order).map(|stamp| stamp.days))
    {
        [Some(a), Some(b)] if a == b => Ok(a),
        [Some(days), None] | [None, Some(days)] => Ok(days),
        _ => Err(Error::input(
            format!("\"{text}\" is not a date with one reading"),
            "Write it like 2024-02-01.",
        )),
    }
}

/// The ISO form of a number of days since 1970-01-01, to the second, and without the time at midnight.
pub fn format_date(days: f64) -> String {
    let since =
        jiff::SignedDuration::from_secs((days * 86_400.0).round().clamp(-1e15, 1e15) as i64);
    match Date::constant(1970, 1, 1).to_datetime(Time::midnight()).checked_add(since) {
        Ok(moment) if moment.time() == Time::midnight() => moment.date().to_string(),
        Ok(moment) => moment.to_string(),
        Err(_) => days.to_string(),
    }
}
