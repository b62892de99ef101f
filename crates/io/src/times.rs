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
    /// Each row's time: the number itself, or for a date the days since 1970-01-01 (in UTC, if it
    /// has an offset).
    pub values: Vec<f64>,
    /// Whether they were dates.
    pub dates: bool,
    /// Their form, in words.
    pub form: &'static str,
}

const EPOCH: Date = Date::constant(1970, 1, 1);
const SECONDS_A_DAY: f64 = 86_400.0;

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

/// A time of day. The default is midnight.
#[derive(Default)]
struct Clock {
    /// Since midnight, less any offset from UTC.
    seconds: f64,
    has_offset: bool,
}

/// The minutes ahead of UTC of a zone such as Z, +02, GMT-0330 or +05:30.
fn offset_minutes(zone: &str) -> Option<i32> {
    let signed = zone.trim_start_matches("UTC").trim_start_matches("GMT").replace(':', "");
    if signed.is_empty() || signed == "Z" {
        return Some(0);
    }
    let number: i32 = signed.parse().ok()?;
    match signed.len() {
        3 => Some(number * 60),
        5 => Some(number / 100 * 60 + number % 100),
        _ => None,
    }
}

/// The seconds since midnight of a time such as 13:30, 13:30:15.5 or 1:30 PM.
fn seconds_of_day(time: &str) -> Option<f64> {
    let (digits, half_day) = time.split_at(time.find(['A', 'P']).unwrap_or(time.len()));
    let mut parts = digits.trim().split(':');
    let hour: u8 = parts.next()?.parse().ok()?;
    let minute: u8 = parts.next()?.parse().ok()?;
    let second: f64 = match parts.next() {
        Some(part) => part.replace(',', ".").parse().ok()?,
        None => 0.0,
    };
    let hour = match (half_day.trim(), hour) {
        ("", _) => hour,
        ("AM", 1..=12) => hour % 12,
        ("PM", 1..=12) => hour % 12 + 12,
        _ => return None,
    };

    // A leap second and 24:00 are both allowed.
    let seconds = f64::from(hour) * 3600.0 + f64::from(minute) * 60.0 + second;
    let is_valid = minute < 60 && (0.0..61.0).contains(&second) && seconds <= SECONDS_A_DAY;
    if is_valid && parts.next().is_none() { Some(seconds) } else { None }
}

fn clock(text: &str) -> Option<Clock> {
    let text = text.trim().to_ascii_uppercase();
    let (time, zone) = text.split_at(text.find(['+', '-', 'Z', 'U', 'G']).unwrap_or(text.len()));
    let seconds = seconds_of_day(time)? - f64::from(offset_minutes(zone)?) * 60.0;
    Some(Clock { seconds, has_offset: !zone.is_empty() })
}

/// The number, from 1, of the month whose English name begins with these three or more letters.
fn named_month(part: &str) -> Option<i8> {
    if part.len() < 3 {
        return None;
    }
    let part = part.to_lowercase();
    MONTHS.iter().position(|month| month.starts_with(&part)).map(|index| index as i8 + 1)
}

/// A date without a time, and its form in words.
fn calendar_date(text: &str, order: DateOrder) -> Option<(Date, &'static str)> {
    let parts: Vec<&str> =
        text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let is_name = |part: &str| named_month(part).is_some();
    let (year, month, day, form) = match parts[..] {
        [all] if all.len() == 8 && all.is_ascii() => {
            (&all[..4], &all[4..6], &all[6..], "dates as YYYYMMDD")
        }
        [year, month] if year.len() == 4 && text.contains('-') => {
            (year, month, "1", "years and months")
        }
        [month, year] if is_name(month) => (year, month, "1", "years and months"),
        [year, month, day] if year.len() == 4 && !is_name(year) => {
            (year, month, day, "dates with the year first")
        }
        [day, month, year] | [month, day, year] if is_name(month) => {
            (year, month, day, "dates with month names")
        }
        [day, month, year] if order == DateOrder::DayFirst => {
            (year, month, day, "dates with the day first")
        }
        [month, day, year] => (year, month, day, "dates with the month first"),
        _ => return None,
    };

    if year.len() != 4 {
        return None;
    }
    let month = named_month(month).or_else(|| month.parse().ok())?;
    let date = Date::new(year.parse().ok()?, month, day.parse().ok()?).ok()?;
    Some((date, form))
}

/// Reads a date, which a time of day may follow after a space or a T.
pub(crate) fn stamp(cell: &str, order: DateOrder) -> Option<Stamp> {
    let mut date = cell;
    let mut time = Clock::default();
    if let Some(colon) = cell.find(':') {
        let gap = cell[..colon].rfind([' ', 'T'])?;
        date = &cell[..gap];
        time = clock(&cell[gap + 1..])?;
    }

    let (date, form) = calendar_date(date, order)?;
    let whole_days = date.duration_since(EPOCH).as_secs_f64() / SECONDS_A_DAY;
    let days = whole_days + time.seconds / SECONDS_A_DAY;
    Some(Stamp { days, form, has_offset: time.has_offset })
}

pub(crate) fn is_date(cell: &str) -> bool {
    stamp(cell, DateOrder::DayFirst).or_else(|| stamp(cell, DateOrder::MonthFirst)).is_some()
}

/// The days since 1970-01-01 of one date, which must not be open to two readings.
pub fn parse_date(text: &str) -> Result<f64> {
    let days = |order| stamp(text.trim(), order).map(|stamp| stamp.days);
    match [days(DateOrder::DayFirst), days(DateOrder::MonthFirst)] {
        [Some(a), Some(b)] if a == b => Ok(a),
        [Some(days), None] | [None, Some(days)] => Ok(days),
        _ => Err(Error::input(
            format!("\"{text}\" is not a date with one reading"),
            "Write it like 2024-02-01.",
        )),
    }
}

/// The ISO form of a number of days since 1970-01-01, to the second, and without the time at
/// midnight.
pub fn format_date(days: f64) -> String {
    let seconds = (days * SECONDS_A_DAY).round().clamp(-1e15, 1e15) as i64;
    let since_epoch = jiff::SignedDuration::from_secs(seconds);
    match EPOCH.to_datetime(Time::midnight()).checked_add(since_epoch) {
        Ok(moment) if moment.time() == Time::midnight() => moment.date().to_string(),
        Ok(moment) => moment.to_string(),
        Err(_) => days.to_string(),
    }
}
